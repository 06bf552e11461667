"""Groups of 13, 12 and 25 fractions may be 25 sessions or 50, so the prescription must say."""

import re

import pytest

from dicom_io import InputError, find_dicom, read_plan_summary
from pipeline.cli import main
from pipeline.engines.photons.fitting.machine import read_beams
from pipeline.structures import read_anatomy
from pipeline.workflows.inputs import read_inputs
from pipeline.workflows.listing import list_doses
from pipeline.workflows.request import Request
from pipeline.workflows.starter import starter_prescription
from tests import dicom_files as files
from tests.photon_files import PLAN_UID, beam, write_cube, write_plan

GROUPS = "groups of 13, 12 and 25 fractions"


@pytest.fixture
def folder(tmp_path):
    with files.edited(files.write_base_case(tmp_path).dose) as dose:
        dose.ReferencedRTPlanSequence = [files.item(ReferencedSOPInstanceUID=PLAN_UID)]
    write_plan(tmp_path / "plan.dcm", beam(), beam(), groups=[(13, [1]), (12, [2]), (25, [1, 2])])
    return tmp_path


def inputs_of(folder, settings, warn):
    goals = '[goals]\nBox = ["Dmax <= 60 Gy EQD2(3)"]\n'
    (folder / "goals.toml").write_text(f"format = 1\n{settings}\n{goals}")
    request = Request(patient_dir=folder, prescription=folder / "goals.toml")
    return read_inputs(request, (), warn, needs_goals=True, needs_dose=True)


def test_an_eqd2_asks_for_the_fractions_and_says_which_it_took(folder):
    with pytest.raises(InputError, match="needs the number of fractions"):
        inputs_of(folder, "", print)
    warnings = []
    inputs = inputs_of(folder, "fractions = 25", warnings.append)
    (goal,), (reference,) = inputs.case.prescription.goals, inputs.references
    # 50 Gy in 25 fractions is 2 Gy a fraction, and so its own EQD2.
    assert goal.in_fractions(reference.fractions).scale.of(50) == pytest.approx(50)
    assert any(GROUPS in each and "25 `fractions`" in each for each in warnings)


def test_the_listing_and_a_new_plan_tell_of_the_groups(folder):
    inventory, warnings = find_dicom(folder, (), print), []
    patient = read_anatomy(folder, inventory, print)
    assert GROUPS in next(list_doses(folder, inventory, patient, print))
    assert "fractions = 50" not in starter_prescription(patient)
    read_beams(folder / "plan.dcm", patient, warnings.append)
    assert GROUPS in warnings[0] and "`fractions` or else of 25" in warnings[0]


@pytest.mark.parametrize(
    ("second", "kind", "fractions"),
    [(None, "TREATMENT", None), (5, "TRMT_PORTFILM", None), (5, "SETUP", 20), (0, "TREATMENT", 20)],
)
def test_one_groups_fractions_are_the_plans_only_if_no_other_gives_dose(
    folder, second, kind, fractions
):
    fields = beam(), beam(TreatmentDeliveryType=kind)
    path = write_plan(folder / "plan.dcm", *fields, groups=[(20, [1]), (second, [2])])
    assert read_plan_summary(path, print).fractions == fractions
    assert inputs_of(folder, "fractions = 25", print).references[0].fractions == fractions


@pytest.mark.parametrize("number", [1, None])
def test_groups_without_numbers_of_their_own_all_count(folder, number):
    with files.edited(folder / "plan.dcm") as plan:
        for group in plan.FractionGroupSequence:
            group.FractionGroupNumber = number
    assert read_plan_summary(folder / "plan.dcm", print).group_fractions == (13, 12, 25)


def test_a_recomputed_doses_eqd2_is_for_its_plans_fractions(tmp_path, capsys):
    """Not for the prescription's, although the plan's own dose is not there to say."""
    write_plan(write_cube(tmp_path) / "plan.dcm", beam(mu=1000), groups=[(5, [1])])
    (tmp_path / "prescription.toml").write_text(
        "format = 1\nfractions = 30\n[engine]\nvoxel = 5\n[goals]\n"
        'PTV = ["Dmean <= 90 Gy", "Dmean <= 200 Gy EQD2(3)"]\n'
    )
    assert main(["recompute", str(tmp_path)]) == 0
    said = capsys.readouterr().out
    mean_gy, eqd2_gy = (
        float(re.findall(rf"Dmean <= {asked} +([\d.]+) Gy", said)[0])
        for asked in ("90 Gy", r"200 Gy EQD2\(3\)")
    )
    assert eqd2_gy == pytest.approx(mean_gy * (mean_gy / 5 + 3) / (2 + 3), rel=0.01)
