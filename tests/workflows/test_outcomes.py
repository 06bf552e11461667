"""NTCP, LET and normalisation, from the command."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest

import pipeline
from dicom_io import Dose, read_dose, read_patient
from tests import dicom_files, phantom, validator
from tests.photon_files import write_cube
from tests.solids import GRID, dose_from
from tests.workflows.test_deliverable import FIELDS
from tests.workflows.test_photons import COARSE, GOALS, run
from tests.workflows.test_priors import GOALS as TARGET
from tests.workflows.test_priors import planned

EXAMPLE = Path(__file__).parents[2] / "example_patient"
LKB = '[ntcp.bleeding]\nmodel = "lkb"\nstructure = "{}"\ntd50 = "{} Gy"\nm = {}\nn = {}\n'
LOGISTIC = """[ntcp.dysphagia]
model = "logistic"
intercept = -4.05
terms = [
  {{ structure = "{0}", metric = "Dmean", coefficient = 0.3, power = 0.5 }},
  {{ structure = "{0}", metric = "V{2}Gy", coefficient = 0.02 }},
  {{ structure = "{1}", metric = "D10%", coefficient = 0.01 }},
]
"""


def normal(t):
    return (1 + math.erf(t / math.sqrt(2))) / 2


def test_probabilities_agree_with_worked_values(tmp_path):
    """The box reaches from x = 0 to 40 mm, so its doses are even from 40 to 80 Gy, or half that."""
    dicom_files.write_structure_set(tmp_path / "rs.dcm", {"Box": dicom_files.BOX})
    for name, share in (("a", 1), ("b", 0.5)):
        dose_gy = share * dose_from(lambda x, y, z: (40 + x).clip(0) + 0 * y + 0 * z)
        dicom_files.write_dose(tmp_path / f"{name}.dcm", dose_gy, GRID.origin_xyz_mm)
    lkb = LKB.format("Box", 76.9, 0.13, 0.09)
    text = f"fractions = 30\n{lkb}{lkb.replace('bleeding', 'in_eqd2')}alpha_beta = 3\n"
    first, second = planned(tmp_path, text + LOGISTIC.format("Box", "Box", 70), "compare")["plans"]
    a = 1 / 0.09
    eud_gy = ((80 ** (a + 1) - 40 ** (a + 1)) / (a + 1) / 40) ** 0.09
    doses_gy = np.linspace(40, 80, 100_001)
    eqd2_gy = np.mean((doses_gy * (doses_gy / 30 + 3) / 5) ** a) ** 0.09
    expected = {
        "bleeding": normal((eud_gy - 76.9) / (0.13 * 76.9)),
        "in_eqd2": normal((eqd2_gy - 76.9) / (0.13 * 76.9)),
        "dysphagia": 1 / (1 + math.exp(4.05 - 0.3 * 60**0.5 - 0.02 * 25 - 0.01 * 76)),
    }
    assert first["ntcp"] == pytest.approx(expected, abs=2e-4)
    lower = 1 / (1 + math.exp(4.05 - 0.3 * 30**0.5 - 0.01 * 38))
    assert second["ntcp"]["dysphagia"] == pytest.approx(lower, abs=2e-4)
    with (tmp_path / "results/tables/ntcp.csv").open(encoding="utf-8") as file:
        difference = float(list(csv.DictReader(file))[-1]["minus_first_plan"])
    assert difference == pytest.approx(lower - expected["dysphagia"], abs=4e-4)


MODELS = [LKB.format("Organ", 12, 0.4, 0.2), LOGISTIC.format("Organ", "Body", 5)]


@pytest.mark.parametrize("model", MODELS, ids=["lkb", "logistic"])
def test_a_goal_on_a_probability_is_met(patient, model):
    (free,) = planned(patient, TARGET + model)["plans"][0]["ntcp"].values()
    limit = round(85 * free, 2)
    plan = planned(patient, f'{TARGET}{model}limit = "{limit}%"\npriority = 1\n')["plans"][0]
    (held,), goal = plan["ntcp"].values(), plan["goals"][-1]
    assert 100 * held == pytest.approx(goal["achieved"]) and goal["achieved"] <= limit
    assert (goal["unit"], goal["priority"]) == ("%", 1)


def test_a_probability_out_of_reach_has_a_value_at_which_it_would_hold(patient):
    model = LKB.format("Target", 60, 0.2, 1)
    record = planned(patient, f'{TARGET}{model}limit = "2%"\n', "plan", "--tighten", status=3)
    (hold,) = (g["would_hold_at"] for g in record["conflicts"][0] if g["goal"].startswith("NTCP"))
    assert normal((47.5 - 60) / 12) < hold / 100 < normal((57 - 60) / 12)
    planned(patient, f'{TARGET}{model}limit = "{hold}%"\n')


def test_a_cohort_tests_the_difference_of_probabilities(tmp_path):
    folders = [phantom.write_patient(tmp_path / name) for name in "ab"]
    for folder in folders:
        dicom_files.write_dose(folder / "clinic.dcm", dicom_files.base_dose_gy())
        (folder / "prescription.toml").write_text(TARGET + MODELS[0], encoding="utf-8")
    assert run("cohort", *folders, "--out", tmp_path / "study") == 0
    with (tmp_path / "study/cohort.csv").open(encoding="utf-8") as file:
        assert [row["unit"] for row in csv.DictReader(file) if row["kind"] == "ntcp"] == ["%"] * 4
    page = (tmp_path / "study/cohort.html").read_text(encoding="utf-8")
    assert "NTCP(bleeding)" in page.partition('id="differences"')[2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LKB.format("Rectum", 76.9, 0.13, 0.09), 'there is no ROI "Rectum"'),
        (LKB.format("Organ", 76.9, 0.13, 0), "n is 0"),
        (LKB.format("Organ", 76.9, 0.13, 1) + "limit = 0.05", "Give a probability in %"),
        (LKB.format("Organ", 76.9, 0.5, 1) + 'limit = "1%"', "2.28% with no dose at all"),
        ('[ntcp.a]\nmodel = "lkb"\nstructure = "Organ"', "it lacks td50 and m and n"),
        ('[ntcp.a]\nmodel = "poisson"', 'Give model = "lkb"'),
        ('Organ = ["Dmax <= 9 Gy LET(0.04)"]', "these beamlets have none"),
        ('Organ = ["Dmax <= 9 Gy LET"]', 'Write "Dmax <= 9 Gy LET(0.04)"'),
        ('Organ = ["Dmax <= 9 Gy EQD2(2) LET(0.04)"]', "has LET with EQD2"),
    ],
)
def test_a_bad_model_or_let_goal_gets_one_message(patient, capsys, text, words):
    planned(patient, TARGET + text, status=2)
    assert words in capsys.readouterr().err and not (patient / "results").exists()


def test_photons_have_no_let(tmp_path, capsys):
    text = f"{COARSE}{GOALS.replace('15 Gy', '15 Gy LET(0.04)')}{FIELDS}"
    planned(write_cube(tmp_path), text, status=2)
    assert "needs the LET of protons, but these are photons" in capsys.readouterr().err


def test_an_let_goal_moves_high_let_out_of_the_brainstem(tmp_path):
    usual = (EXAMPLE / "prescription.toml").read_text(encoding="utf-8")

    def weighted_gy(out):
        """From the two files alone."""
        dose, let = read_dose(out / "rtdose.dcm"), read_dose(out / "let.dcm", relative_dose_gy=1)
        values = dose.dose_gy * (1 + 0.04 * let.dose_gy)
        patient = read_patient(EXAMPLE)
        found = pipeline.compare(
            patient, {"": Dose(dose.grid, values)}, {"BrainStem": ["D0.03cc <= 1 Gy"]}
        )
        return found.goals[""][0].achieved

    assert run(EXAMPLE, "--out", tmp_path / "free") == 0
    limit = round(0.97 * weighted_gy(tmp_path / "free") - 0.01, 2)
    asked, out = tmp_path / "let.toml", tmp_path / "held"
    goal = f'"V40Gy <= 15%", "D0.03cc <= {limit} Gy LET(0.04)"'
    asked.write_text(usual.replace('"V40Gy <= 15%"', goal), encoding="utf-8")
    assert run(EXAMPLE, "--prescription", asked, "--out", out) == 0
    ours, reference = phantom.record(out)["plans"]
    assert ours["goals"][7]["achieved"] == pytest.approx(weighted_gy(out), abs=0.01)
    assert reference["goals"][7]["achieved"] is reference["goals"][7]["met"] is None
    assert (
        2 < ours["structures"]["CTV"]["LETd"] < 5 and "LETd" not in reference["structures"]["CTV"]
    )

    given = "--prescription", asked, "--out", tmp_path / "compared"
    assert run("compare", EXAMPLE, out / "rtdose.dcm", out / "let.dcm", *given) == 0
    (again,) = phantom.record(tmp_path / "compared")["plans"]
    assert again["goals"][7]["achieved"] == pytest.approx(ours["goals"][7]["achieved"])
    assert run("compare", EXAMPLE, *given) == 2
    assert validator.errors_in(out / "let.dcm") == []


def test_let_and_totals_hold_in_every_scenario_of_stored_beamlets(tmp_path):
    folder = write_cube(tmp_path / "cube")
    place = (-80, -80, -80), (10, 10, 10)
    dicom_files.write_dose(folder / "old.dcm", np.full((17, 17, 17), 20.0), *place)
    words = "--target", "PTV", "--gantry", 0, 90, "--spot-spacing", 7, "--voxel", 5, 5, 5
    assert run("beamlets", folder, *words, "--setup-error", 0, "--range-error", 3) == 0
    cord = '"Dmax <= 30 Gy LET(0.04)", { goal = "Dmax <= 50 Gy", total = true }'
    text = (
        f'rbe = 1.1\n[goals]\nPTV = ["D95% >= 50 Gy", "Dmean <= 99 Gy LET(0.04)"]\nCord = [{cord}]'
    )
    plan = planned(folder, text + '\n[[prior]]\ndose = "old.dcm"', "plan", "--robust")["plans"][0]
    own, weighted = plan["structures"]["PTV"], plan["scenarios"][0]["goals"][1]["achieved"]
    assert weighted == pytest.approx(own["Dmean"] / 1.1 * (1 + 0.04 * own["LETd"]), rel=1e-4)
    for each in plan["scenarios"]:
        assert each["goals"][3]["achieved"] == pytest.approx(
            20 + each["structures"]["Cord"]["Dmax"], abs=0.01
        )


def test_normalising_scales_the_weights_and_the_verdicts_come_after(patient):
    free = pipeline.plan(patient)
    text = f'normalise = "Target: Dmean = 45 Gy"\n{phantom.PRESCRIPTION}'
    record = planned(patient, text, status=3)
    assert record["plans"][0]["structures"]["Target"]["Dmean"] == pytest.approx(45, abs=0.001)
    factor = record["normalised_by"]
    assert phantom.weights(patient / "results") == pytest.approx(factor * free.weights)
    assert record["plans"][0]["goals"][0]["achieved"] == pytest.approx(
        factor * free.goals[0].achieved
    )
    assert any("lost goals that the solver had met: Target: D95%" in w for w in record["warnings"])
    assert not record["bounds"][0]["held"]


def test_normalising_scales_the_mu_and_meets_a_goal_of_the_same_value(tmp_path):
    text, folder = f"fractions = 25\n{COARSE}{GOALS}{FIELDS}", write_cube(tmp_path)
    words = "plan", "--algorithm", "pencil"
    free = planned(folder, text, *words)["plans"][0]
    record = planned(folder, f'normalise = "PTV: D95% = 100%"\n{text}', *words)
    plan = record["plans"][0]
    assert 50 <= plan["goals"][0]["achieved"] < 50.002
    expected = free["delivery"]["mu"] * 50 / free["goals"][0]["achieved"]
    assert plan["delivery"]["mu"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("value", ["D95% = 60 Gy", "Target: D95% >= 60 Gy", "Target: GI = 3", 60])
def test_a_bad_normalisation_shows_how_to_write_one(patient, capsys, value):
    planned(patient, f"normalise = {value!r}\n{TARGET}", status=2)
    assert 'normalise = "PTV: D95% = 60 Gy"' in capsys.readouterr().err
