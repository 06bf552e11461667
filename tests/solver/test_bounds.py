"""The paper's β, and what tightening may not touch."""

import numpy as np
import pytest
import scipy.sparse
from scipy.ndimage import map_coordinates

import pipeline
from dicom_io import InputError, read_dose
from pipeline.__main__ import main
from pipeline.core import Matrix, Progress, Workers
from pipeline.prescription import prescription_from, prescription_text, read_prescription
from pipeline.solver import Problem, SolverOptions, find_weights
from pipeline.solver.bounds import bounds_of
from pipeline.structures import VoxelRegion
from tests import phantom

# Each of 20 target rows has a beamlet of its own. Only the first also reaches the organ.
SEPARATE = scipy.sparse.csr_array(np.vstack([np.eye(20), np.eye(1, 20)]))
ROWS = {"T": np.arange(20), "O": [20]}


def bounds(goals):
    regions = {name: VoxelRegion(np.arange(1000, dtype=np.int32), 0.1) for name in goals}
    matrix = Matrix.of_scipy(scipy.sparse.eye_array(1000, format="csr"))
    problem = Problem(matrix, prescription_from({"goals": goals}, "test"), regions, 0.1)
    return [str(bound) for bound in bounds_of(problem)]


@pytest.mark.parametrize(
    ("goals", "expected"),
    [
        (["D95% >= 60 Gy"], ["T: Dmin >= 57 Gy", "(anywhere): Dmax <= 66 Gy"]),
        (["D50% >= 60 Gy", "V50Gy >= 99%"], ["T: Dmin >= 47.5 Gy", "(anywhere): Dmax <= 66 Gy"]),
        (
            ["D95% >= 60 Gy", "Dmin >= 40 Gy", "D2% <= 70 Gy"],
            ["T: Dmax <= 73.5 Gy", "(anywhere): Dmax <= 73.5 Gy"],
        ),
        (
            [{"goal": "D95% >= 60 Gy", "beta": 0.1}],
            ["T: Dmin >= 54 Gy", "(anywhere): Dmax <= 66 Gy"],
        ),
        ([{"goal": "D95% >= 60 Gy", "beta": False}], ["(anywhere): Dmax <= 66 Gy"]),
        (["D0.1cc <= 40 Gy"], ["T: Dmax <= 42 Gy"]),
        (["V20Gy <= 30%", "D10cc <= 30 Gy", "Dmean <= 5 Gy"], []),
        ([{"goal": "V20Gy <= 30%", "beta": 0.5}], ["T: Dmax <= 30 Gy"]),
    ],
)
def test_which_goals_have_a_bound(goals, expected):
    assert bounds({"T": goals}) == expected


@pytest.mark.parametrize("beta", [5, -0.1, "5%", True])
def test_a_beta_that_is_no_share_is_refused(beta):
    with pytest.raises(InputError, match="a share from 0 to 1"):
        bounds({"T": [{"goal": "D95% >= 60 Gy", "beta": beta}]})


def test_beta_is_read_from_a_sheet_and_written_back(tmp_path):
    sheet, text = tmp_path / "goals.csv", tmp_path / "goals.toml"
    sheet.write_text(
        "Structure;Goal;Beta\nA;D95% >= 6 Gy;2,5 %\nB;D95% >= 6 Gy;0.125\nC;D95% >= 6 Gy;no\n"
        "D;D95% >= 6 Gy;\n",
        encoding="utf-8",
    )
    text.write_text(prescription_text(read_prescription(sheet), ""), encoding="utf-8")
    assert [goal.beta for goal in read_prescription(text).goals] == [0.025, 0.125, np.inf, None]


def test_a_bound_gives_way_only_as_far_as_a_goal_needs():
    result = pipeline.solve(SEPARATE, ROWS, {"T": ["D90% >= 60 Gy"], "O": ["Dmax <= 40 Gy"]})
    assert result.status == "met"
    assert 39.5 < result.dose_gy[0] <= 40 and result.dose_gy[1:20].min() >= 57
    assert "It gave way to O: Dmax &lt;= 40 Gy" in result._repr_html_()


def test_a_hopeless_point_does_not_excuse_the_others():
    matrix = SEPARATE.toarray()
    matrix[5] = 0
    goals = {"T": ["D50% >= 60 Gy"], "O": ["Dmean <= 58 Gy"]}
    result = pipeline.solve(scipy.sparse.csr_array(matrix), ROWS, goals)
    assert result.status == "met" and np.delete(result.dose_gy[:20], 5).min() >= 57


def test_the_run_says_where_a_bound_gave_way_and_to_what(patient, capsys):
    (patient / "prescription.toml").write_text(
        '[goals]\nTarget = ["D50% >= 50 Gy"]\nOrgan = ["Dmean <= 0.3 Gy"]', encoding="utf-8"
    )
    assert main([str(patient)]) == 0
    record = phantom.record(patient / "results")
    (cold,) = (each for each in record["bounds"] if each["goal"] == "Dmin >= 47.5 Gy")
    assert cold["gave_way_to"] == {"structure": "Organ", "goal": "Dmean <= 0.3 Gy"}
    assert cold["passed_gy"] == pytest.approx(record["plans"][0]["structures"]["Target"]["Dmin"])
    dose = read_dose(patient / "results/rtdose.dcm")
    index_xyz = (np.array(cold["at_xyz_mm"]) - dose.grid.origin_xyz_mm) / dose.grid.spacing_xyz_mm
    there_gy = map_coordinates(dose.dose_gy, index_xyz[::-1, None], order=1)[0]
    assert there_gy == pytest.approx(cold["passed_gy"], abs=0.3)
    page = (patient / "results/report.html").read_text(encoding="utf-8")
    assert all("It gave way to Organ" in text for text in (page, capsys.readouterr().out))


def test_tightening_holds_the_target_and_raises_no_organ():
    # Three beamlets serve the target alike: through the organ, through its hot spot, or elsewhere.
    matrix = scipy.sparse.csr_array([[1.0, 1, 1], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]])
    rows = {"T": [0], "first": [1, 2], "second": [3]}
    goals = {"T": ["D50% >= 60 Gy"], "second": ["Dmean <= 40 Gy"]}
    goals["first"] = [{"goal": "Dmax <= 40 Gy", "priority": 1}]
    before, after = (pipeline.solve(matrix, rows, goals, tighten=t).dose_gy for t in (False, True))
    assert after[0] == pytest.approx(before[0], abs=0.3) and after[3] <= before[3] + 0.1


def test_tightening_lowers_the_hot_end_of_a_serial_organ():
    # Either beamlet gives the organ one mean, so only its hot spot tells them apart.
    matrix = scipy.sparse.csr_array([[1.0, 1], [0.8, 0.4], [0, 0.4]])
    goals = {"T": ["Dmin >= 50 Gy"], "O": ["Dmax <= 45 Gy"]}
    result = pipeline.solve(matrix, {"T": [0], "O": [1, 2]}, goals, tighten=True)
    assert result.dose_gy[1] == pytest.approx(20, abs=0.5)


def test_tightening_draws_no_streak_through_the_tissue_round_an_organ():
    # One beamlet crosses the organ, and the other only tissue.
    matrix = Matrix.of_scipy(scipy.sparse.csr_array([[1.0, 1], [0.8, 0], [0, 0.8]]))
    target, organ, tissue = (VoxelRegion(np.array([row], np.int32), 1.0) for row in range(3))
    goals = prescription_from({"goals": {"T": ["Dmin >= 60 Gy"], "O": ["Dmean <= 40 Gy"]}}, "test")
    problem = Problem(matrix, goals, {"T": target, "O": organ}, 1.0, surroundings={"far": tissue})
    with Workers(1) as workers:
        found = find_weights(problem, SolverOptions(tighten=True), workers, Progress())
    assert 0.8 * (found.weights[1] - found.untightened[1]) == pytest.approx(0.05 * 60, abs=0.2)


def test_tightening_reports_all_that_moved(patient, monkeypatch):
    # The far tissue gets 0.03 Gy here: at the usual threshold, rounding decides if it is listed.
    monkeypatch.setattr("pipeline.evaluation.gains._SHOWN_GY", 1e-6)
    assert main([str(patient), "--tighten"]) == 0
    gains = phantom.record(patient / "results")["tightening"]
    far = "Tissue over 20 mm from the targets"
    moved = {(g["structure"], g["metric"]): g["after_gy"] - g["before_gy"] for g in gains}
    assert {name for name, _ in moved} == {"Target", "Organ", "Body", far}
    shown = {name for (name, _), change_gy in moved.items() if abs(change_gy) >= 0.005}
    assert shown >= {"Target", "Organ", "Body"}
    assert all(moved.get(("Target", metric), 0) > -0.5 for metric in ("D99.9%", "D98%"))
    assert moved.get(("Target", "D2%"), 0) < 0.5 and moved.get(("Body", "Dmean"), 0) < 0.1
