"""What users' scripts rely on. Adding to it is free; changing it breaks them."""

import dataclasses
import inspect
from pathlib import Path

import pytest

import dicom_io
import pipeline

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
FIELDS = {
    "Result": "status goals weights dose_gy grid stop cycles conflicts warnings",
    "GoalResult": "structure goal achieved unit met",
}


def test_the_public_names():
    assert sorted(dicom_io.__all__) == ["Grid", "InputError"]
    names = ["Beamlets", "GoalResult", "Grid", "InputError", "Result", "__version__"]
    assert sorted(pipeline.__all__) == [*names, "plan", "solve"]
    assert all(hasattr(pipeline, name) for name in pipeline.__all__)
    assert (pipeline.Grid, pipeline.InputError) == (dicom_io.Grid, dicom_io.InputError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    parameters = inspect.signature(getattr(pipeline, name)).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert str(bare) == SIGNATURES[name]


@pytest.mark.parametrize("name", FIELDS)
def test_result_fields(name):
    fields = dataclasses.fields(getattr(pipeline, name))
    assert [field.name for field in fields] == FIELDS[name].split()
