"""The RTSTRUCT of missed goals, read back and compared with analytic answers."""

import math
import shutil
import subprocess
import sys

import numpy as np
import pydicom
import pytest

from dicom_io import find_dicom
from dicom_io.reading.structure_set import read_structure_set
from pipeline.core import CourseDose, Prescription, Workers
from pipeline.evaluation import Assessor, Findings
from pipeline.export import write_missed_regions
from pipeline.prescription import parse_goal
from pipeline.structures import Case, read_anatomy
from pipeline.structures.structure import build_structures
from tests import dicom_files
from tests.solids import GRID, circle, dose_from, prism, rectangle

pytestmark = pytest.mark.usefixtures("opencv")
BOX = prism([rectangle(0, 40, -30, 10)])
RAMP = dose_from(lambda x, y, z: 40 + 0.5 * x)
CONE = dose_from(lambda x, y, z: np.maximum(60 - np.hypot(x - 20, y + 10), 0))


def write(folder, goals, dose_gy, *, outline=BOX, name="Box", targets_gy=(), position="HFS"):
    """The patient and the warnings. With no position there is no CT."""
    warnings = []
    source = folder / "patient"
    source.mkdir()
    ct = dicom_files.write_ct(source / "ct", position=position) if position else ()
    dicom_files.write_structure_set(source / "rs.dcm", {"Box": outline}, ct=ct)
    patient = read_anatomy(source, find_dicom(source, (), print), print)
    named = {name: patient.structures[0]}
    parsed = [parse_goal(name, text) for text in goals]
    case = Case(patient, Prescription("", tuple(parsed)), named)
    with Workers(1) as workers:
        plan = Assessor(case, workers, print).score(CourseDose("DVSF", GRID, dose_gy, False))
    targets = {f"T{place}": level_gy for place, level_gy in enumerate(targets_gy)}
    findings = Findings(patient.study, patient.structures, named, targets, None, (plan,), None, {})
    write_missed_regions(folder, patient, findings, warnings.append)
    return patient, warnings


def read_back(folder, patient):
    found = read_structure_set(folder / "rtstruct.dcm", pytest.fail)
    assert found.study.frame_uid == patient.study.frame_uid
    return {each.name: each for each in build_structures(found, patient.ct, print)}


@pytest.mark.parametrize("position", ["HFS", "FFP", None])
def test_regions_have_the_right_size_and_place(tmp_path, position):
    goals = ["D95% >= 45 Gy", "Dmax <= 70 Gy", "V55Gy <= 5%", "Dmean <= 48 Gy"]
    patient, warnings = write(tmp_path, goals, RAMP, targets_gy=(60, 60), position=position)
    found = read_back(tmp_path, patient)
    expected_mm = {
        "Miss1 Box D95%>=45Gy": [(0, -30, -1), (10, 10, 9)],
        "Miss2 Box V55Gy<=5%": [(30, -30, -1), (40, 10, 9)],
        "Miss3 Box Dmean<=48Gy": [(16, -30, -1), (40, 10, 9)],
        "Iso 60Gy": [(40, -64, -21), (64, 64, 21)],
    }
    assert (list(found), warnings) == (list(expected_mm), [])
    for name, box_mm in expected_mm.items():
        assert found[name].shape.bounds_xyz_mm == pytest.approx(np.array(box_mm), abs=0.26)
        volume_cc = np.diff(box_mm, axis=0).prod() / 1000
        assert found[name].volume_cc == pytest.approx(volume_cc, rel=0.015)


def test_holes_survive_as_keyholes(tmp_path):
    patient, _ = write(tmp_path, ["Dmin >= 45 Gy"], CONE, targets_gy=(50,))
    cold, isodose = read_back(tmp_path, patient).values()
    assert len(cold.roi.contours) == 5
    assert cold.volume_cc == pytest.approx(16 - math.pi * 15**2 / 100, rel=0.02)
    assert isodose.volume_cc == pytest.approx(math.pi * 10**2 * 42 / 1000, rel=0.02)


def test_an_island_in_a_hole_survives(tmp_path):
    rings = prism([circle(20), circle(15), circle(5)])
    patient, _ = write(tmp_path, ["Dmax <= 1 Gy"], RAMP, outline=rings)
    (hot,) = read_back(tmp_path, patient).values()
    assert hot.volume_cc == pytest.approx(math.pi * (400 - 225 + 25) / 100, rel=0.015)


def test_a_miss_at_one_corner_is_marked(tmp_path):
    dose_gy = dose_from(lambda x, y, z: 40 + 0.1 * (x + y + z))
    patient, _ = write(tmp_path, ["Dmax <= 45.89 Gy", "Dmin >= 36.91 Gy"], dose_gy)
    found = read_back(tmp_path, patient)
    centres_mm = {name: each.shape.bounds_xyz_mm.mean(axis=0) for name, each in found.items()}
    assert centres_mm["Mark1 Box Dmax<=45.89Gy"] == pytest.approx((40, 10, 8), abs=0.01)
    assert centres_mm["Mark2 Box Dmin>=36.91Gy"] == pytest.approx((0, -30, 0), abs=0.01)


def test_the_part_outside_the_dose_grid_is_cold(tmp_path):
    outline = prism([rectangle(54, 74, 0, 10)])
    patient, warnings = write(tmp_path, ["D95% >= 9 Gy"], RAMP, outline=outline, targets_gy=(99,))
    (cold,) = read_back(tmp_path, patient).values()
    assert cold.shape.bounds_xyz_mm[:, 0] == pytest.approx((64, 74), abs=0.1)
    assert "no 99 Gy isodose" in warnings[0]


@pytest.mark.parametrize(("goal", "warned"), [("Dmax <= 70 Gy", 0), ("Dmax <= 50 Gy", 1)])
def test_opencv_is_needed_only_for_a_miss(tmp_path, monkeypatch, goal, warned):
    monkeypatch.delitem(sys.modules, "pipeline.export.tracing", raising=False)
    monkeypatch.setitem(sys.modules, "cv2", None)
    _, warnings = write(tmp_path, [goal], RAMP, targets_gy=(50,))
    assert ["opencv-python-headless" in warning for warning in warnings] == [True] * warned
    assert not (tmp_path / "rtstruct.dcm").exists()


def test_long_names_stay_unique_and_keep_the_goal(tmp_path):
    write(tmp_path, ["Dmax <= 50 Gy"] * 2, RAMP, name="脳幹\\" * 30)
    rois = pydicom.dcmread(tmp_path / "rtstruct.dcm").StructureSetROISequence
    assert len({roi.ROIName[:16] for roi in rois}) == 2
    assert all(len(roi.ROIName.encode()) <= 64 for roi in rois)
    assert all(roi.ROIName.endswith("Dmax<=50Gy") for roi in rois)


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy is not installed")
@pytest.mark.parametrize("position", ["HFS", None])
def test_dciodvfy_finds_no_error(tmp_path, position):
    write(tmp_path, ["Dmin >= 45 Gy"], CONE, targets_gy=(50,), position=position)
    done = subprocess.run(["dciodvfy", tmp_path / "rtstruct.dcm"], capture_output=True, text=True)
    lines = done.stderr.splitlines()
    assert "RTStructureSet" in lines
    assert [line for line in lines if "Error" in line] == []
