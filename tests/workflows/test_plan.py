import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pydicom
import pytest

import pipeline
from pipeline.__main__ import main
from tests import dicom_files, phantom
from tests.solids import circle, prism
from tests.workflows.test_references import Case


def run(*words):
    return main([str(word) for word in words])


def test_the_exported_dose_is_the_matrix_times_the_weights(patient, capsys):
    before = phantom.snapshot(patient)
    status = run(patient, "--solver", "published", "--cycles", 3)
    out = patient / "results"
    record = phantom.record(out)
    assert (status, record["status"], record["solver"]["stop"]) == (3, "missed", "cycle_limit")
    assert "MISSED" in capsys.readouterr().out
    assert {path.relative_to(out).as_posix() for path in out.rglob("*.*")} == {
        "result.json",
        *record["files"],
    }
    assert before.items() <= phantom.snapshot(patient).items()

    dose = pydicom.dcmread(out / "rtdose.dcm")
    expected_gy = np.tensordot(phantom.weights(out), phantom.blobs(), 1)
    found_gy = dose.pixel_array * float(dose.DoseGridScaling)
    assert np.abs(found_gy - expected_gy).max() < 1e-5 * expected_gy.max()
    assert dose.ImagePositionPatient == list(phantom.GRID.origin_xyz_mm)
    plan_uid = pydicom.dcmread(out / "rtplan.dcm").SOPInstanceUID
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan_uid


def test_figures_agree_with_an_independent_judge(patient):
    judge = dicom_files.real_data("nelms").parents[1] / "tools" / "judge.py"
    run(patient, "--cycles", 20)
    files = patient / "rs.dcm", patient / "results/rtdose.dcm", patient / "prescription.toml"
    lines = subprocess.run([sys.executable, judge, *files], capture_output=True, text=True).stdout
    theirs = [float(line.split()[-4]) for line in lines.splitlines()]
    ours = [goal["achieved"] for goal in phantom.record(patient / "results")["plans"][0]["goals"]]
    assert ours == pytest.approx(theirs, abs=0.05)


@pytest.mark.parametrize("out", ["results", "elsewhere", "."])
def test_earlier_output_is_not_taken_for_input(patient, capsys, out):
    for _ in range(2):
        assert run(patient, "--cycles", 1, "--out", patient / out) == 3
    capsys.readouterr()
    assert run("inspect", patient) == 0
    assert "Reference dose: none" in capsys.readouterr().out


def goals(text):
    return lambda folder: (folder / "prescription.toml").write_text(
        f"[goals]\n{text}", encoding="utf-8"
    )


def beamlets(change):
    def spoil(folder):
        grids = phantom.blobs()
        change(grids)
        phantom.write_matrad(folder / "beamlets/dij.mat", grids)

    return spoil


def structure_set(name, **options):
    return lambda folder: dicom_files.write_structure_set(folder / name, phantom.ROIS, **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "rs.dcm").unlink(), "no RTSTRUCT"),
        (structure_set("second.dcm"), "several RTSTRUCTs"),
        (structure_set("rs.dcm", frame_uid="1.2.3"), "frame of reference"),
        (goals('Targte = ["Dmin >= 1 Gy"]'), 'Did you mean "Target"'),
        (goals('Target = ["hot"]'), "cannot read the goal"),
        (goals('Target = ["D500cc <= 1 Gy"]'), "undefined"),
        (goals(""), "no goals"),
        (lambda folder: (folder / "prescription.toml").unlink(), "cannot read the prescription"),
        (lambda folder: (folder / "beamlets/dij.mat").write_bytes(b"MATLAB 5"), "dij.mat"),
        (beamlets(lambda grids: grids[4].fill(np.nan)), "beamlet 5 has the dose nan"),
        (beamlets(lambda grids: grids[4].fill(-1)), "beamlet 5 has the dose -1"),
        (beamlets(lambda grids: grids[..., 5:].fill(0)), "no beamlet reaches the target Target"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(patient, capsys, spoil, message):
    spoil(patient)
    before = phantom.snapshot(patient)
    assert run(patient) == 2
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert last_line.startswith("error: ")
    assert message in last_line
    assert phantom.snapshot(patient) == before


def test_results_never_replace_an_input(patient, capsys):
    dicom_files.write_dose(patient / "rtdose.dcm", dicom_files.base_dose_gy())
    assert run(patient, "--out", patient) == 2
    assert "would replace this input" in capsys.readouterr().err


@pytest.mark.parametrize("fault", [KeyboardInterrupt, PermissionError])
@pytest.mark.parametrize("failing_move", [1, 5, 10])
def test_a_failed_run_leaves_earlier_results(patient, monkeypatch, fault, failing_move):
    run(patient, "--cycles", 1)
    before, replace, moves = phantom.snapshot(patient), Path.replace, iter(range(1, 99))

    def failing_replace(source, destination):
        if next(moves) == failing_move:
            raise fault
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", failing_replace)
    assert run(patient, "--cycles", 2) == (130 if fault is KeyboardInterrupt else 2)
    if fault is PermissionError:
        assert phantom.record(patient / "results_new")["options"]["cycles"] == 2
        shutil.rmtree(patient / "results_new")
    assert phantom.snapshot(patient) == before


def test_a_structure_partly_outside_the_grid_gets_its_share(patient):
    edge = prism([circle(5, (34.5, 0))])
    dicom_files.write_structure_set(patient / "rs.dcm", {**phantom.ROIS, "Edge": edge})
    warnings = pipeline.plan(patient, cycles=1).warnings
    assert any(warning.startswith("50.0% of Edge is outside") for warning in warnings)


def test_the_starter_prescription_is_usable(patient, capsys):
    (patient / "prescription.toml").unlink()
    assert run("inspect", patient) == 0
    listing = capsys.readouterr().out
    assert "Missing or unusable" in listing
    assert "73.216 cc" in listing  # 64 x 52 x 22 mm
    starter = tomllib.loads(listing[listing.index("# Starter") :])
    result = pipeline.plan(patient, prescription=starter, cycles=1)
    assert {goal.structure for goal in result.goals} == {"Body", "Target"}


def test_a_matrix_in_memory_gives_the_plan_of_its_file(patient):
    from_file = pipeline.plan(patient, cycles=3)
    in_memory = pipeline.Beamlets(phantom.matrix().tocsr(), phantom.GRID)
    assert pipeline.plan(patient, beamlets=in_memory, cycles=3).goals == from_file.goals


def test_inspect_shows_how_each_goal_is_read(patient, tmp_path, capsys):
    text = (
        'prescribed = "50 Gy"\n[goals]\ntarget = "V95% >= 98%"\nBody = { goal = "Dmax < 5500 cGy", '
        "priority = 4 }"
    )
    (tmp_path / "other.toml").write_text(text, encoding="utf-8")
    assert run("inspect", patient, "--prescription", tmp_path / "other.toml") == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "target: V95% >= 98% Target 3.129 cc V47.5Gy >= 98% 2" in lines
    assert "Body: Dmax < 5500 cGy Body 73.216 cc Dmax <= 55 Gy 1" in lines


def test_the_starter_prescription_follows_the_plan(patient, capsys):
    Case(patient).plan(fractions=(20, 8))
    with dicom_files.edited(patient / "plan.dcm") as plan:
        plan.DoseReferenceSequence = [
            dicom_files.item(TargetPrescriptionDose=56, ReferencedROINumber=3)
        ]
    assert run("inspect", patient) == 0
    listing = capsys.readouterr().out
    starter = tomllib.loads(listing[listing.index("# Starter") :])
    assert starter["prescribed"] == {"Organ": "56 Gy"}
    assert "fractions" not in starter and "# fractions = 28  # if its groups follow" in listing
    assert starter["goals"]["Organ"][0] == "D95% >= 53.2 Gy" and "Target" not in starter["goals"]


@pytest.mark.parametrize(
    ("goal_gy", "stated", "warned"),
    [(57, {}, True), (60, {}, False), (57, {"prescribed": "57 Gy"}, False)],
)
def test_an_implied_dose_that_is_not_the_plans_is_said(patient, goal_gy, stated, warned):
    Case(patient).plan(fractions=(20,))
    with dicom_files.edited(patient / "plan.dcm") as plan:
        plan.DoseReferenceSequence = [
            dicom_files.item(TargetPrescriptionDose=60, ReferencedROINumber=2)
        ]
    prescription = {"goals": {"Target": [f"D95% >= {goal_gy} Gy"]}, **stated}
    warnings = pipeline.plan(patient, prescription=prescription, cycles=1).warnings
    assert any("prescribes 60 Gy, but the goals imply" in each for each in warnings) == warned


def test_a_minimum_weight_that_no_spot_can_use_is_refused(patient, capsys):
    assert run(patient, "--min-weight", 1000) == 2
    assert "no spot can use" in capsys.readouterr().err
    assert not (patient / "results").exists()


def test_goals_without_beamlets_or_beams_get_the_lines_that_choose_some(patient, capsys):
    shutil.rmtree(patient / "beamlets")
    before = phantom.snapshot(patient)
    assert run(patient) == 2
    _, message = capsys.readouterr().err.split("error: ")
    cause, lines = message.split("\n\n")
    assert "no beamlets" in cause and phantom.snapshot(patient) == before
    assert tomllib.loads(lines)["beams"][0]["arc"] == "auto"
