import csv
import shutil
import subprocess
import sys
import time

import psutil
import pytest

import pipeline
from pipeline.__main__ import main
from tests import dicom_files, phantom

PROTOCOL = """
optional = ["Organ"]
[aliases]
Target = ["absent", "Tumeur"]
[goals]
Target = ["D95% >= 50 Gy"]
Organ = ["Dmean <= 10 Gy"]
"""


@pytest.fixture
def study(tmp_path):
    """Two folders of one name. The second calls its target otherwise, and has no organ."""
    folders = [phantom.write_patient(tmp_path / site / "pâtient 1") for site in ("a", "b")]
    rois = {"Body": phantom.ROIS["Body"], "Tumeur": phantom.ROIS["Target"]}
    dicom_files.write_structure_set(folders[1] / "rs.dcm", rois)
    (tmp_path / "protocol.toml").write_text(PROTOCOL, encoding="utf-8")
    return folders


def words(study, out, *more):
    protocol = study[0].parents[1] / "protocol.toml"
    return [
        str(word) for word in ("cohort", *study, "--prescription", protocol, "--out", out, *more)
    ]


def written(out):
    return {path.parent.name: path.stat().st_mtime_ns for path in out.glob("*/result.json")}


def table(out):
    with (out / "cohort.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def planners(process):
    found = []
    for child in psutil.Process(process.pid).children(recursive=True):
        try:
            found += [child] * any("spawn_main" in word for word in child.cmdline())
        except psutil.Error:
            continue
    return found


def wait_for(condition):
    deadline_s = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
    return found


def test_aliases_and_optional_structures(study):
    protocol = study[0].parents[1] / "protocol.toml"
    result = pipeline.plan(study[1], prescription=protocol, cycles=1)
    assert [goal.structure for goal in result.goals] == ["Target"]
    assert any("has no Organ" in warning for warning in result.warnings)
    assert phantom.record(study[1] / "results")["names"] == {"Target": "Tumeur"}


def test_a_bad_patient_costs_only_itself_and_a_rerun_plans_only_what_changed(study, tmp_path):
    out = tmp_path / "out"
    shutil.move(study[0] / "rs.dcm", tmp_path / "rs.dcm")
    assert main(words(study, out)) == 4
    assert "no RTSTRUCT" in (out / "cohort.html").read_text(encoding="utf-8")
    first = written(out)
    assert len(first) == 1

    shutil.move(tmp_path / "rs.dcm", study[0] / "rs.dcm")
    assert main(words(study[::-1], out)) == 0
    second = written(out)
    assert len(second) == 2
    assert first.items() <= second.items()
    assert {row["patient"] for row in table(out) if row["structure"] == "Target"} == set(second)

    assert main(words(study, out, "--cycles", 1)) in (0, 3)
    assert not written(out).items() & second.items()


@pytest.mark.parametrize(
    ("more", "message"),
    [(["--jobs", 0], "jobs is 0"), (["--prescription", "absent.toml"], "absent.toml")],
)
def test_a_fault_that_concerns_all_is_said_once(study, tmp_path, capsys, more, message):
    assert main(words(study, tmp_path / "out", *more)) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_results_never_land_in_the_patients_own_folders(study, capsys):
    assert main(words(study[:1], study[0].parent)) == 2
    assert "would replace this input" in capsys.readouterr().err


def start(study, out):
    command = [sys.executable, "-m", "pipeline", *words(study, out, "--jobs", 1)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def test_a_killed_worker_costs_one_patient(study, tmp_path):
    process = start(study, tmp_path / "out")
    wait_for(lambda: planners(process))[-1].kill()
    assert process.wait(120) == 4
    assert len(written(tmp_path / "out")) == 1


def test_after_a_kill_nothing_is_half_written_and_the_next_run_completes(study, tmp_path):
    out = tmp_path / "out"
    process = start(study, out)
    wait_for(lambda: written(out))
    wait_for(lambda: list(out.glob(".dvsf-partial-*/new/rtdose.dcm")))  # in the midst of writing
    children = planners(process)
    process.kill()
    process.wait()
    wait_for(
        lambda: all(not c.is_running() or c.status() == psutil.STATUS_ZOMBIE for c in children)
    )
    for folder in out.glob("[!.]*"):
        assert all((folder / name).is_file() for name in phantom.record(folder)["files"])
    first = written(out)
    assert main(words(study, out)) == 0
    assert first.items() <= written(out).items()
    assert (len(written(out)), list(out.glob(".*"))) == (2, [])


def test_a_dask_cluster_gives_the_local_results(study, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the extra `cluster`")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        local_directory=tmp_path / "dask",
    ) as cluster:
        assert main(words(study, tmp_path / "far", "--scheduler", cluster.scheduler_address)) == 0
        assert cluster.scheduler.n_tasks == 2
    assert main(words(study, tmp_path / "near")) == 0
    assert table(tmp_path / "far") == table(tmp_path / "near") != []
