"""The check of a written plan: real plans pass it, and each limit that is broken is named."""

from dataclasses import replace

import pytest

from dicom_io import read_photon_plan
from pipeline.engines.photons.fitting.machine import mlc_of
from pipeline.engines.photons.limits import with_limits
from pipeline.engines.photons.model import generic_model, usual_limits
from pipeline.export.machine_check import broken_limits
from tests.dicom_files import real_data
from tests.photon_files import beam, leaves, point, write_plan

VARIAN, AGILITY = usual_limits("millennium120"), usual_limits("agility")
OPEN = {"ASYMX": (-100, 100), "MLCX": leaves((-20, 20))}
TURNING = OPEN | {"GantryRotationDirection": "CW"}


@pytest.mark.parametrize(
    ("data", "pattern", "count"),
    [
        ("photon_plans", "*.dcm", 5),
        ("lung_competition", "*/RP.dcm", 2),
        ("alderson_vmat", "RP/*.dcm", 1),
        ("eclipse_prostate", "RP*.dcm", 1),
        ("breast", "rtplan.dcm", 1),
    ],
)
def test_real_plans_pass_on_their_own_machines(data, pattern, count):
    plans = [read_photon_plan(path, print).beams for path in real_data(data).glob(pattern)]
    assert [broken_limits(beams, machine_of(beams)) for beams in plans] == [[]] * count


def machine_of(beams):
    """The usual limits of its MLC, but for the least gap, which is the clinic's own setting."""
    mlc, energies = mlc_of(beams), {each.energy for each in beams}
    own = with_limits(generic_model(energies, mlc), mlc, beams, energies).limits
    return replace(usual_limits(mlc), least_gap_mm=own.least_gap_mm)


def sweep(first_mm, last_mm, **jaws):
    return beam(OPEN | jaws | {"MLCX": leaves(first_mm)}, point(1, MLCX=leaves(last_mm)))


@pytest.mark.parametrize(
    ("made", "limits", "words"),
    [
        (sweep((-90, -80), (70, 80)), VARIAN, "one bank of leaves over 160 mm"),
        (sweep((0, 10), (60, 70)), VARIAN, "past its own jaw by 160 mm"),
        (sweep((0, 0.2), (10, 10.2)), VARIAN, "0.20 mm apart"),
        (sweep((40, 50), (60, 70), ASYMX=(30, 90)), VARIAN, "X jaw beyond the axis by 30 mm"),
        (sweep((0, 10), (5, 20), ASYMY=(-150, -110)), VARIAN, "Y jaw beyond the axis by 110 mm"),
        (sweep((0, 10), (5, 20)), AGILITY, "closes X jaws"),
        (sweep((0, 10), (160, 170), ASYMX=(-200, 200)), AGILITY, "leaf beyond the axis by 160"),
        (beam(TURNING | {"GantryAngle": 170}, point(1, GantryAngle=190)), VARIAN, "its stop"),
        (beam(TURNING, point(1, GantryAngle=90), mu=5), VARIAN, "run at 20 MU/min"),
        (beam(OPEN | {"PatientSupportAngle": 180}), VARIAN, "couch by 180°"),
        (beam(OPEN | {"BeamLimitingDeviceAngle": 183}), VARIAN, "collimator by 177°"),
        (beam(OPEN | {"DoseRateSet": 1400}), VARIAN, "dose rate of 1400"),
        (beam(OPEN), replace(VARIAN, reach_mm=80), "opens an X jaw to 100 mm"),
    ],
)
def test_a_broken_limit_is_named(tmp_path, made, limits, words):
    beams = read_photon_plan(write_plan(tmp_path / "plan.dcm", made), print).beams
    assert words in "; ".join(broken_limits(beams, limits))


def test_a_carriage_that_moves_may_sweep_a_wide_field(tmp_path):
    made = sweep((-130, -120), (120, 130), ASYMX=(-200, 200))
    beams = read_photon_plan(write_plan(tmp_path / "plan.dcm", made), print).beams
    assert broken_limits(beams, AGILITY) == []
