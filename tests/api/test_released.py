"""What users' scripts rely on. Adding to it is free; changing it breaks them."""

import dataclasses
import inspect
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import dicom_io
import pipeline
from tests import dicom_files, phantom

ROOT = Path(__file__).parents[2]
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
NEWER = dict.fromkeys(["from_plan", "beam_model", "delivery", "start_from", "start"])
NEWER |= dict.fromkeys(["callback", "weights", "algorithm", "sheet", "registration"])
NEWER |= {"explain": True}
FIELDS = {
    "Result": "status goals weights dose_gy grid stop cycles conflicts warnings",
    "GoalResult": "structure goal achieved unit met",
}


def test_the_public_names():
    assert {"Grid", "InputError"} <= set(dicom_io.__all__)
    names = {"Beamlets", "GoalResult", "Grid", "InputError", "Result", "__version__"}
    assert {*names, "plan", "solve"} <= set(pipeline.__all__)
    assert all(hasattr(pipeline, name) for name in pipeline.__all__)
    assert (pipeline.Grid, pipeline.InputError) == (dicom_io.Grid, dicom_io.InputError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    parameters = list(inspect.signature(getattr(pipeline, name)).parameters.values())
    while parameters[-1].name in NEWER:
        added = parameters.pop()
        assert (added.kind, added.default) == (added.KEYWORD_ONLY, NEWER[added.name])
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert str(bare) == SIGNATURES[name]


@pytest.mark.parametrize("name", FIELDS)
def test_result_fields(name):
    fields = dataclasses.fields(getattr(pipeline, name))
    assert [field.name for field in fields if field.name[0] != "_"] == FIELDS[name].split()


@pytest.mark.slow
def test_a_script_that_uses_every_argument_of_plan(patient, tmp_path):
    grid = pipeline.Grid(
        origin_xyz_mm=(-33, -27, -12), spacing_xyz_mm=(3, 3, 4), shape_zyx=(7, 19, 23)
    )
    shares = phantom.blobs().sum(axis=0) / 5
    reference = dicom_files.write_dose(
        tmp_path / "ref.dcm", shares, grid.origin_xyz_mm, grid.spacing_xyz_mm, DoseUnits="RELATIVE"
    )
    result = pipeline.plan(
        patient_dir=str(patient),
        prescription={"goals": {"Target": ["D95% >= 50 Gy"], "Organ": ["Dmean <= 10 Gy"]}},
        beamlets=pipeline.Beamlets(matrix=phantom.matrix(), grid=grid),
        structures=patient / "rs.dcm",
        ct_series_uid=dicom_files.CT_SERIES_UID,
        references=[reference],
        goals_from_reference=True,
        relative_dose_gy=50,
        equal_coverage=True,
        anonymous=True,
        robust=False,
        beam_doses=True,
        out=tmp_path / "out",
        solver="accelerated",
        cycles=40,
        time_limit_s=600,
        tighten=True,
        min_weight=0.5,
        threads=1,
    )
    assert isinstance(result, pipeline.Result) and isinstance(result.goals[0], pipeline.GoalResult)
    assert (result.grid, result.dose_gy.shape) == (grid, grid.shape_zyx)
    assert result.weights[result.weights > 0].min() >= 0.5 and result.cycles <= 40
    record = phantom.record(tmp_path / "out")
    assert (result.status, result.stop) == (record["status"], record["solver"]["stop"])
    assert [dataclasses.astuple(goal) for goal in result.goals] == [
        tuple(goal[key] for key in FIELDS["GoalResult"].split())
        for goal in record["plans"][0]["goals"]
    ]
    assert list(result.warnings) == record["warnings"] != []
    assert record["versions"]["dvsf-pipeline"] == pipeline.__version__
    assert "Scaled by" in record["plans"][1]["notes"][-1]
    with pytest.raises(pipeline.InputError, match="needs scenarios"):
        pipeline.plan(patient, robust=True)


@pytest.mark.slow
def test_a_script_that_uses_every_argument_of_solve():
    result = pipeline.solve(
        matrix=scipy.sparse.csr_array([[1.0], [0.5]]),
        structures={"Target": [0], "Organ": np.array([False, True])},
        goals={"Target": [{"goal": "D1cc >= 60 Gy", "priority": 1}], "Organ": ["Dmax <= 20 Gy"]},
        voxel_cc=2,
        solver="accelerated",
        cycles=5000,
        time_limit_s=600,
        tighten=True,
        min_weight=1,
        threads=1,
    )
    assert (result.status, result.grid, result.stop) == ("missed", None, "stalled")
    assert result.dose_gy == pytest.approx([60, 30], abs=0.2)
    assert result.conflicts == (result.goals[::-1],)
