"""What users' scripts rely on. Adding to it is free; changing it breaks them."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dicom_io
import pipeline
from pipeline.__main__ import main

ROOT = Path(__file__).parents[1]
SOLVING = (
    "solver='accelerated', cycles=None, time_limit_s=None, tighten=False, min_weight=0.0, "
    "threads=None"
)
SIGNATURES = {
    "plan": "(patient_dir, *, prescription=None, beamlets=None, structures=None, "
    "ct_series_uid=None, references=(), goals_from_reference=False, relative_dose_gy=None, "
    f"equal_coverage=False, anonymous=False, robust=False, beam_doses=False, out=None, {SOLVING})",
    "solve": f"(matrix, structures, goals, *, voxel_cc=None, {SOLVING})",
    "Beamlets": "(matrix, grid)",
    "Grid": "(origin_xyz_mm, spacing_xyz_mm, shape_zyx)",
}
FIELDS = {
    "Result": "status goals weights dose_gy grid stop cycles conflicts warnings",
    "GoalResult": "structure goal achieved unit met",
}
PATIENT = "--structures --ct-series"
REPORT = f"{PATIENT} --prescription --out --equal-coverage --relative-dose --anonymous --threads"
FLAGS = {
    "plan": f"{REPORT} --beamlets --reference --goals-from-reference --tighten --min-weight "
    "--robust --beam-doses --solver --cycles --time-limit",
    "compare": REPORT,
    "inspect": PATIENT,
    "beamlets": f"{PATIENT} --target --gantry --couch --from-plan --spot-spacing --layer-spacing "
    "--margin --range-shifter --no-range-shifter --voxel --beam-model --ct-curve --stopping-power "
    "--scenarios --setup-error --range-error --grids --out --threads",
    "example": "",
}
FLAGS["cohort"] = f"{FLAGS['plan']} --jobs --scheduler"


def test_the_public_names():
    assert sorted(dicom_io.__all__) == ["Grid", "InputError"]
    names = ["Beamlets", "GoalResult", "Grid", "InputError", "Result", "__version__"]
    assert sorted(pipeline.__all__) == [*names, "plan", "solve"]
    assert all(hasattr(pipeline, name) for name in pipeline.__all__)
    assert (pipeline.Grid, pipeline.InputError) == (dicom_io.Grid, dicom_io.InputError)


@pytest.mark.parametrize("package", ["pipeline", "dicom_io"])
def test_every_module_is_private(package):
    modules = [*(ROOT / package).glob("*.py"), *(ROOT / package).glob("*/__init__.py")]
    assert {path.relative_to(ROOT).parts[1][0] for path in modules} == {"_"}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    parameters = inspect.signature(getattr(pipeline, name)).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert str(bare) == SIGNATURES[name]


@pytest.mark.parametrize("name", FIELDS)
def test_result_fields(name):
    fields = dataclasses.fields(getattr(pipeline, name))
    assert [field.name for field in fields] == FIELDS[name].split()


@pytest.mark.parametrize("command", FLAGS)
def test_each_command_keeps_its_flags_and_shows_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    usage = text.split("\n\n")[0]
    assert set(FLAGS[command].split()) <= set(re.findall(r"--[a-z-]+", usage))
    assert re.search(r"examples?:\n +dvsf ", text)


@pytest.mark.parametrize("words", [["--help"], ["plan", "--help"]])
def test_help_imports_nothing_slow(words):
    command = [sys.executable, "-X", "importtime", "-m", "pipeline", *words]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    imported = set(re.findall(rb"\| +(\w+)", run.stderr))
    assert b"argparse" in imported
    assert not imported & {b"scipy", b"numba", b"matplotlib"}
