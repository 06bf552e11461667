"""Scores and indices of a dose that is known in closed form, and indices as goals."""

import numpy as np
import pytest

from dicom_io import Grid
from tests import dicom_files, phantom
from tests.prescription.test_scorecards import write_workbook
from tests.solids import circle, dose_from, prism, rectangle
from tests.workflows.test_photons import run

GRID = Grid((-70, -40, -30), (1, 1, 1), (61, 81, 141))
LESIONS = {"GTV left": (-35, 8), "GTV right": (35, 6)}


def sphere(x_mm, radius_mm):
    planes_mm = np.arange(0.25 - radius_mm, radius_mm, 0.5)
    return [(z, circle(np.sqrt(radius_mm**2 - z**2), (x_mm, 0), 60)) for z in planes_mm]


@pytest.fixture
def lesions(tmp_path):
    """Round each lesion the dose falls by 1 Gy in 0.5 mm, and is 20 Gy at a radius of 9 mm."""
    rois = {name: sphere(*each) for name, each in LESIONS.items()}
    rois["Body"] = prism([rectangle(-65, 65, -35, 35)], np.arange(-25.25, 25.5, 0.5))
    dicom_files.write_structure_set(tmp_path / "rs.dcm", rois, kinds={"Body": "EXTERNAL"})

    def dose_gy(x, y, z):
        return (38 - 2 * np.sqrt((abs(x) - 35) ** 2 + y**2 + z**2)).clip(0)

    place = GRID.origin_xyz_mm, GRID.spacing_xyz_mm
    dicom_files.write_dose(tmp_path / "dose.dcm", dose_from(dose_gy, GRID), *place)
    return tmp_path


def test_each_lesion_has_indices_of_its_own_and_points_rise_between_the_levels(lesions):
    (lesions / "prescription.toml").write_text(
        """prescribed = { "GTV left" = "20 Gy", "GTV right" = "20 Gy" }
        [goals]
        "GTV left" = [{ goal = "Paddick >= 0.8", acceptable = "0.6", points = 10 }, "GI <= 4"]
        "GTV right" = [{ goal = "Dmin >= 25 Gy", points = 3 }, { goal = "HI <= 0.1", points = 2 }]
        """,
        encoding="utf-8",
    )
    assert run("compare", lesions) == 0
    plan = phantom.record(lesions / "results")["plans"][0]
    for name, (_, radius_mm) in LESIONS.items():
        own = plan["indices"]["targets"][name]
        expected = [(radius_mm / 9) ** 3, (14 / 9) ** 3]
        assert [own["conformity"], own["gradient"]] == pytest.approx(expected, rel=0.02)
    paddick, gradient, least, homogeneity = plan["goals"]
    assert (paddick["achieved"], gradient["met"]) == (pytest.approx((8 / 9) ** 3, abs=0.01), True)
    hot_gy, cold_gy, median_gy = (38 - 12 * share ** (1 / 3) for share in (0.02, 0.98, 0.5))
    assert homogeneity["achieved"] == pytest.approx((hot_gy - cold_gy) / median_gy, abs=0.01)
    points = 10 * (paddick["achieved"] - 0.6) / 0.2
    assert [each["points"] for each in (paddick, least, homogeneity)] == pytest.approx(
        [points, 3, 0]
    )
    assert plan["score"] == pytest.approx({"points": points + 3, "of": 15})
    assert (lesions / "results" / "tables" / "points.csv").exists()


def test_rtogs_indices_leave_out_the_other_lesion_unless_they_state_a_dose(lesions):
    (lesions / "prescription.toml").write_text(
        """prescribed = { "GTV left" = "20 Gy", "GTV right" = "20 Gy" }
        [goals]
        "GTV left" = ["CI <= 1.5", "R50% <= 6", "D2cm <= 10%", "CI20Gy <= 1.5"]
        """,
        encoding="utf-8",
    )
    assert run("compare", lesions) == 0
    goals = phantom.record(lesions / "results")["plans"][0]["goals"]
    expected = [(9 / 8) ** 3, (14 / 8) ** 3, 0, 2 * (9 / 8) ** 3]
    assert [each["achieved"] for each in goals] == pytest.approx(expected, rel=0.02, abs=0.01)


@pytest.mark.parametrize(("last", "status"), [("D2% <= 200%", 2), ("D2% <= 40 Gy", 0)])
def test_a_target_spelt_in_two_ways_never_gets_the_wrong_dose_silently(
    lesions, capsys, last, status
):
    goals = f'[goals]\n"gtv left" = ["D95% >= 20 Gy"]\n"GTV left" = ["D99% >= 18 Gy", "{last}"]\n'
    (lesions / "prescription.toml").write_text(goals, encoding="utf-8")
    assert run("compare", lesions) == status
    assert "come out as 20 and 18 Gy" in " ".join("".join(capsys.readouterr()).split())


@pytest.mark.parametrize(("name", "status"), [("GTV L", 0), ("GTV", 2)])
def test_a_competitions_name_stands_for_the_one_roi_that_starts_so(lesions, capsys, name, status):
    card = write_workbook(lesions / "card.xlsx", {"A": [(name, "V20Gy[%]", "min", 99, 95, 7)]})
    assert run("compare", lesions, "--prescription", card) == status
    said = capsys.readouterr().err
    assert "GTV left" in said and ("GTV right" in said) == bool(status)


@pytest.mark.parametrize("goal", ["Paddick >= 0.89", "GI <= 3.1", "HI <= 0.04"])
def test_the_solver_meets_an_index_that_a_plan_without_that_goal_misses(patient, goal):
    key = {"P": "conformity", "G": "gradient", "H": "homogeneity"}[goal[0]]
    values = []
    for more in ("", f', "{goal}"'):
        text = f'prescribed = "50 Gy"\n[goals]\nTarget = ["D95% >= 50 Gy"{more}]\n'
        (patient / "prescription.toml").write_text(text, encoding="utf-8")
        assert run(patient) == 0
        plan = phantom.record(patient / "results")["plans"][0]
        values.append(plan["indices"]["targets"]["Target"][key])
    assert min(values) <= float(goal.split()[-1]) <= max(values)
    assert plan["goals"][1]["achieved"] == pytest.approx(values[1], rel=0.005)
