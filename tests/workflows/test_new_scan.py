"""A plan or a dose from an earlier scan, on a later one whose move is known."""

import numpy as np
import pytest
from scipy.ndimage import affine_transform

from dicom_io import CtVolume, Grid
from pipeline.workflows.example.anatomy import build_head
from pipeline.workflows.example.hounsfield import scan
from pipeline.workflows.priors.rigid import registered
from tests import dicom_files, phantom
from tests.dicom_files import FRAME_UID
from tests.registrations import EARLIER_UID, move, write_registration
from tests.solids import circle, prism, rectangle
from tests.workflows.test_photons import COARSE, run

MOVE = move((12, -9, 0), (0, 0, 5))
GOALS = """fractions = 25
[goals]
PTV = ["D95% >= 50 Gy", "D2% <= 56 Gy"]
Cord = ["Dmax <= 25 Gy"]
"""
BEAMS = {
    "protons": "[[beams]]\ngantry = 0\n[[beams]]\ngantry = 90\n",
    "photons": "".join(
        f'[[beams]]\nradiation = "photons"\nenergy = 6\ngantry = {each}\ncollimator = 10\n'
        for each in (0, 72, 144, 216, 288)
    ),
}


def test_two_cts_of_other_lengths_are_registered():
    own, matrix = scan(build_head()), move((8, -9, 9), (3, -3, 2.7))
    grid = Grid((-100, -115, -30), (1.2, 1.2, 3), (30, 190, 170))
    steps = matrix[:3, :3] * grid.spacing_xyz_mm / np.array(own.grid.spacing_xyz_mm)[:, None]
    first = (
        (matrix @ (*grid.origin_xyz_mm, 1))[:3] - own.grid.origin_xyz_mm
    ) / own.grid.spacing_xyz_mm
    values = affine_transform(
        own.hounsfield, steps[::-1, ::-1], first[::-1], grid.shape_zyx, order=1, cval=-1000
    )
    far_mm = np.array([300, 0, -800])  # as another scanner's table would have it
    earlier = Grid(tuple(grid.origin_xyz_mm + far_mm), grid.spacing_xyz_mm, grid.shape_zyx)
    rigid, correlation = registered(CtVolume(earlier, values), own)
    assert rigid.moved(far_mm) == pytest.approx(matrix[:3, 3], abs=0.3) and correlation > 0.95
    assert rigid.angles_xyz_deg == pytest.approx([3, -3, 2.7], abs=0.2)


def write_scan(folder, frame_uid, matrix, grown_mm=0):
    def moved(polygon, planes):
        return prism([polygon @ matrix[:2, :2].T + matrix[:2, 3]], planes)

    rois = {
        "Body": moved(rectangle(-70, 70, -70, 70), range(-40, 41, 4)),
        "PTV": moved(rectangle(-12, 28 + grown_mm, -8, 8), range(-8, 9, 4)),
        "Cord": moved(circle(5, (-32, 0), 20), range(-20, 21, 4)),
    }
    kinds = {"Body": "EXTERNAL", "PTV": "PTV", "Cord": "ORGAN"}
    dicom_files.write_structure_set(folder / "rs.dcm", rois, kinds=kinds, frame_uid=frame_uid)
    (folder / "prescription.toml").write_text(GOALS + COARSE.replace("4", "3"), encoding="utf-8")
    return folder


@pytest.fixture(scope="module", params=BEAMS)
def earlier(request, tmp_path_factory):
    folder = write_scan(tmp_path_factory.mktemp("scan") / "earlier", EARLIER_UID, np.eye(4))
    with (folder / "prescription.toml").open("a", encoding="utf-8") as file:
        file.write(BEAMS[request.param])
    assert run(folder) == 0
    write_registration(folder.with_name("REG.dcm"), {EARLIER_UID: [MOVE]})
    return folder / "results"


def figures(out):
    return [goal["achieved"] for goal in phantom.record(out)["plans"][0]["goals"]]


def test_a_plan_follows_a_patient_who_only_moved(earlier, tmp_path, capsys):
    later, plan = write_scan(tmp_path / "later", FRAME_UID, MOVE), earlier / "rtplan.dcm"
    assert run("recompute", later, "--from-plan", plan) == 2
    assert "give --registration" in capsys.readouterr().err
    registration = earlier.parents[1] / "REG.dcm"
    assert run("recompute", later, "--from-plan", plan, "--registration", registration) == 0
    # The dose grids lie differently in the two patients.
    assert figures(later / "results") == pytest.approx(figures(earlier), abs=0.9)
    before = phantom.record(later / "results")["earlier_scan"]["goals"]
    assert [goal["achieved"] for goal in before] == pytest.approx(figures(earlier))


def test_goals_that_no_longer_hold_are_named_and_a_start_wins_them_back(earlier, tmp_path, capsys):
    later = write_scan(tmp_path / "later", FRAME_UID, MOVE, grown_mm=5)
    given = "--registration", earlier.parents[1] / "REG.dcm"
    assert run("recompute", later, "--from-plan", earlier / "rtplan.dcm", *given) == 0
    (line,) = (e for e in capsys.readouterr().out.splitlines() if e.startswith("PTV: D95%"))
    assert "On the earlier scan it held" in line
    assert "held before" in (later / "results/report.html").read_text(encoding="utf-8")
    assert run(later, "--start-from", earlier, *given, "--out", tmp_path / "adapted") == 0
    assert "with their isocentre moved" in capsys.readouterr().out
