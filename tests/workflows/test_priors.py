"""Earlier courses: totals against sums that are made here, point by point."""

import shutil

import numpy as np
import pydicom
import pytest
from scipy.interpolate import RegularGridInterpolator

import pipeline
from dicom_io import Grid, read_dose
from tests import dicom_files, phantom, validator
from tests.dicom_files import FRAME_UID, item
from tests.photon_files import write_cube
from tests.registrations import EARLIER_UID, move, write_registration
from tests.solids import dose_from
from tests.workflows.test_photons import COARSE, run

PRIOR_GRID = Grid((-40.3, -35.1, -15.7), (1.3, 1.7, 1.5), (22, 42, 62))
GOALS = 'fractions = 5\n[goals]\nTarget = ["D95% >= 50 Gy", "D2% <= 57 Gy"]\n'
PRIOR = '[[prior]]\ndose = "course1/dose.dcm"\nfractions = 25\n'


def prior_gy(x, y, z):
    """It peaks in the organ, between the voxels of the new plan's grid."""
    return 45 * np.exp(-((x + 11.3) ** 2 + (y - 2.6) ** 2 + (z - 1.9) ** 2) / 200)


def write_prior(folder, formula=prior_gy, grid=PRIOR_GRID, **attributes):
    place = grid.origin_xyz_mm, grid.spacing_xyz_mm
    path = folder / "course1" / "dose.dcm"
    return dicom_files.write_dose(path, dose_from(formula, grid), *place, **attributes)


def planned(folder, text, *words, status=0):
    (folder / "prescription.toml").write_text(text, encoding="utf-8")
    assert run(*words[:1], folder, *words[1:]) == status
    return phantom.record(folder / "results") if status != 2 else None


def total(goal, more=""):
    return f'{{ goal = "{goal}", total = true{more} }}'


def in_organ(path):
    """The dose at a million random points of the organ: a cylinder of 5 mm by 14 mm."""
    dose, random = read_dose(path), np.random.default_rng(0)
    radius_mm, turn = 4.98 * random.random(10**6) ** 0.5, 2 * np.pi * random.random(10**6)
    x, y = -14 + radius_mm * np.cos(turn), 2 + radius_mm * np.sin(turn)
    axes = [dose.grid.centres_mm(axis) for axis in (2, 1, 0)]
    return RegularGridInterpolator(axes, dose.dose_gy)((random.uniform(-7, 7, 10**6), y, x))


def eqd2(dose_gy, fractions, alpha_beta_gy=2):
    return dose_gy * (dose_gy / fractions + alpha_beta_gy) / (2 + alpha_beta_gy)


def test_totals_agree_with_a_sum_made_point_by_point(patient):
    path = write_prior(patient)
    asked = ["D0.03cc <= 200 Gy EQD2(2)", "D50% <= 200 Gy BED(2)", "Dmean <= 200 Gy EQD2(2)"]
    asked += ["Dmax <= 200 Gy EQD2(2)", "D0.03cc <= 200 Gy", "Dmean <= 200 Gy"]
    text = f"{GOALS}Organ = [{', '.join(map(total, asked))}]\n{PRIOR}recovery = {{ organ = 0.25 }}"
    record = planned(patient, text)
    new_gy, old_gy = in_organ(patient / "results/rtdose.dcm"), in_organ(path)
    summed, plain = eqd2(new_gy, 5) + 0.75 * eqd2(old_gy, 25), new_gy + old_gy
    hot = 1 - 0.03 / record["plans"][0]["structures"]["Organ"]["volume_cc"]
    expected = [np.quantile(summed, hot), 2 * np.median(summed), summed.mean(), summed.max()]
    expected += [np.quantile(plain, hot), plain.mean()]
    found = [goal["achieved"] for goal in record["plans"][0]["goals"][2:]]
    assert np.delete(found, 3) == pytest.approx(np.delete(expected, 3), abs=0.1)
    assert 0 <= found[3] - expected[3] < 1  # random points miss the very corner
    assert len(record["plans"]) == 1  # the prior dose is no reference

    shown = record["priors"]["total"]["structures"]["Organ"]
    assert [shown["D0.03cc"], shown["Dmean"]] == pytest.approx(expected[4:], abs=0.1)
    page = (patient / "results/report.html").read_text(encoding="utf-8")
    assert "With the prior courses" in page and "forgives 25% in Organ" in page

    shutil.copy(patient / "results/rtdose.dcm", patient.parent / "new.dcm")
    again = planned(patient, text, "compare", patient.parent / "new.dcm")
    assert [goal["achieved"] for goal in again["plans"][0]["goals"][2:]] == pytest.approx(found)


@pytest.mark.parametrize("metric", ["D0.03cc", "Dmax", "Dmean", "gEUD(6)"])
@pytest.mark.parametrize("unit", ["Gy", "Gy EQD2(2)"])
def test_a_plan_meets_a_total_that_a_plan_without_it_breaks(patient, metric, unit):
    write_prior(patient)

    def figures(limit):
        record = planned(
            patient, f"{GOALS}Organ = [{total(f'{metric} <= {limit} {unit}')}]\n{PRIOR}"
        )
        return record["priors"]["prior"]["goals"][0]["achieved"], record["plans"][0]["goals"][2]

    alone, free = figures(200)
    limit = round(alone + 0.8 * (free["achieved"] - alone), 2)
    held = figures(limit)[1]
    assert held["met"] and held["total"] and held["achieved"] <= limit < free["achieved"]


def test_a_boost_makes_up_what_an_uneven_base_plan_lacks(patient):
    write_prior(patient, lambda x, y, z: 40 + 0.8 * (x - 6) + 0 * y + 0 * z + 30 * (x < -38))
    goals = f"Target = [{total('D95% >= 66.5 Gy')}, {total('D2% <= 73 Gy')}]"
    record = planned(patient, f"fractions = 10\n[goals]\n{goals}\n{PRIOR}")
    summed = record["priors"]["total"]["structures"]["Target"]
    assert 63 < summed["Dmin"] < summed["Dmax"] < 77
    # The base plan's D95% is 40 Gy less 0.8 Gy/mm over 8.05 mm.
    assert record["prescribed_gy"]["Target"] == pytest.approx(66.5 - 33.56, abs=0.1)


def test_a_prior_dose_that_breaks_a_goal_is_a_proof_with_a_place(patient, capsys):
    write_prior(patient)
    record = planned(patient, f"{GOALS}Organ = [{total('Dmax <= 40 Gy')}]\n{PRIOR}", status=3)
    said = capsys.readouterr().err
    assert said.index("the prior dose alone gives 44.") < said.index("Solving")
    note, ((goal,),) = record["conflict_notes"][0], record["conflicts"]
    assert note["finding"] == "impossible" and "highest at x -1" in note["proof"]
    assert goal["bound"] == pytest.approx(45, abs=0.3)
    assert [each["met"] for each in record["plans"][0]["goals"]] == [True, True, False]


def test_prior_dose_beyond_the_new_grid_counts_and_what_its_own_grid_lacks_is_told(patient):
    rois = {**phantom.ROIS, "Cord": [(z, phantom.ROIS["Organ"][0][1]) for z in range(-20, 21, 2)]}
    dicom_files.write_structure_set(patient / "rs.dcm", rois, kinds={"Body": "EXTERNAL"})
    grid = Grid((-40, -30, 1), (2, 2, 2), (12, 31, 41))
    write_prior(patient, lambda x, y, z: 2 * z + 0 * x + 0 * y, grid)
    record = planned(patient, f"{GOALS}Cord = [{total('Dmax <= 50 Gy')}]\n{PRIOR}")
    assert record["plans"][0]["goals"][2]["achieved"] == pytest.approx(42, abs=0.01)
    assert record["priors"]["courses"][0]["uncovered_percent"]["Cord"] == pytest.approx(50, abs=0.5)
    assert any("50.0% of Cord" in each for each in record["warnings"])
    assert read_dose(patient / "results/rtdose_total.dcm").grid.centres_mm(2)[-1] >= 20


def test_a_reg_brings_back_a_course_that_was_moved(patient):
    goals = f"{GOALS}Organ = [{total('Dmean <= 99 Gy')}]\n{PRIOR}"
    write_prior(patient)
    expected = planned(patient, goals)["plans"][0]["goals"][2]["achieved"]
    matrix = move((10, -10, 5), (3, -2, 3.5))

    def moved_gy(x, y, z):
        return prior_gy(*np.tensordot(matrix[:3], [x, y, z, np.ones_like(x)], 1))

    write_prior(patient, moved_gy, FrameOfReferenceUID=EARLIER_UID)
    write_registration(patient / "REG.dcm", {FRAME_UID: [np.eye(4)], EARLIER_UID: [matrix]})
    record = planned(patient, goals + 'registration = "REG.dcm"')
    assert record["plans"][0]["goals"][2]["achieved"] == pytest.approx(expected, abs=0.1)
    found = record["priors"]["courses"][0]["registration"]
    assert found["rotation_xyz_deg"] == pytest.approx([3, -2, 3.5], abs=1e-4)


def test_our_own_results_are_a_prior_course_and_the_sum_cites_both_plans(patient, tmp_path):
    first = pipeline.plan(patient, out=tmp_path / "first")
    text = f"{GOALS}Organ = [{total('Dmean <= 99 Gy EQD2(3)')}]\n[[prior]]\ndose = '../first'"
    record = planned(patient, text)
    assert record["priors"]["courses"][0]["fractions"] == 5
    new, summed = (read_dose(patient / "results" / n) for n in ("rtdose.dcm", "rtdose_total.dcm"))
    assert summed.dose_gy == pytest.approx(new.dose_gy + first.dose_gy, abs=1e-3)
    assert len(pydicom.dcmread(summed.path).ReferencedRTPlanSequence) == 2
    assert summed.summation == "MULTI_PLAN" and validator.errors_in(summed.path) == []


def test_a_whole_export_within_the_patients_folder_is_kept_apart(patient, tmp_path, capsys):
    earlier = phantom.write_patient(patient / "course1")
    shutil.rmtree(earlier / "beamlets")
    write_prior(patient)
    text = f"{GOALS}Organ = [{total('Dmean <= 99 Gy')}]\n[[prior]]\ndose = 'course1'"
    record = planned(patient, text, "plan", "--anonymous")
    assert len(record["plans"]) == 1 and record["warnings"] == []
    assert "course1" not in (patient / "results/result.json").read_text(encoding="utf-8")
    assert run("inspect", patient) == 0 and "Nothing is missing" in capsys.readouterr().out


@pytest.mark.parametrize("delivery", ["fluence", "imrt"])
def test_photons_meet_a_total_goal(tmp_path, delivery):
    folder = write_cube(tmp_path / "cube")
    grid = Grid((-80, -80, -80), (5, 5, 5), (33, 33, 33))
    write_prior(folder, lambda x, y, z: 30 + 0.1 * x + 0 * y + 0 * z, grid)
    beams = "".join(
        f'[[beams]]\nradiation = "photons"\nenergy = 6\ngantry = {a}\n'
        for a in (0, 72, 144, 216, 288)
    )
    goals = f'PTV = ["D95% >= 50 Gy", "D2% <= 55 Gy"]\nCord = [{total("Dmax <= 38 Gy EQD2(2)")}]\n'
    text = f"fractions = 25\n{COARSE}[goals]\n{goals}{beams}{PRIOR}"
    record = planned(folder, text, "plan", "--delivery", delivery)
    assert (
        record["priors"]["prior"]["goals"][0]["achieved"]
        < record["plans"][0]["goals"][2]["achieved"]
        <= 38
    )


SCALED = f"Organ = [{total('Dmax <= 99 Gy EQD2(2)')}]\n"
OTHER_FRAME = {"FrameOfReferenceUID": EARLIER_UID}
ONE_FRACTION = {"DoseSummationType": "FRACTION_SESSION", "ReferencedRTPlanSequence": [item()]}


@pytest.mark.parametrize(
    ("text", "attributes", "words"),
    [
        (SCALED + PRIOR, ONE_FRACTION, "this is the dose of one fraction"),
        (SCALED + PRIOR, {"DoseGridScaling": 4e-10}, "seems to be the dose of one fraction"),
        (SCALED + PRIOR, {"DoseUnits": "RELATIVE"}, "this dose is relative"),
        (SCALED + PRIOR.replace("fractions = 25", ""), {}, "needs this course's number of fr"),
        (SCALED + PRIOR + "recovery = { Organ = 1.5 }", {}, "recovery of Organ is 1.5"),
        (SCALED + PRIOR + "recovery = { Cord = 0.5 }", {}, 'there is no ROI "Cord"'),
        (SCALED + PRIOR + "recovery = 0.5", {}, "Give it for each structure"),
        (SCALED + PRIOR, OTHER_FRAME, 'write registration = "rigid"'),
        (SCALED + PRIOR, {"FrameOfReferenceUID": None}, "frame of reference is not given"),
        (SCALED + PRIOR + "registration = 'rigid'", OTHER_FRAME, "its own was not found"),
        (SCALED + PRIOR + "registration = 'no.dcm'", OTHER_FRAME, "no such registration"),
        (SCALED + PRIOR + PRIOR, {}, "two [[prior]] tables name this dose"),
        (SCALED + PRIOR.replace("dose.dcm", "none.dcm"), {}, "no such prior dose"),
        (SCALED, {}, "counts the prior courses, but there is none"),
        (f"Organ = [{total('Dmax <= 99%')}]\n{PRIOR}", {}, "cannot be a total"),
    ],
)
def test_a_bad_prior_gets_one_message(patient, capsys, text, attributes, words):
    write_prior(patient, **attributes)
    planned(patient, GOALS + text, status=2)
    (line,) = (each for each in capsys.readouterr().err.splitlines() if each.startswith("error"))
    assert words in line and not (patient / "results").exists()


def test_a_prior_dose_with_another_patient_id_gets_a_warning(patient):
    write_prior(patient, PatientID="someone else")
    assert any("another patient ID" in each for each in planned(patient, GOALS + PRIOR)["warnings"])


def test_other_solvers_refuse_a_total(patient, capsys):
    write_prior(patient)
    planned(patient, GOALS + SCALED + PRIOR, "plan", "--solver", "published", status=2)
    assert "only the default solver" in capsys.readouterr().err
