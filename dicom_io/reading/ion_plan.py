"""Reading the spots of an RT Ion Plan."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io.errors import InputError, Warn
from dicom_io.reading.attributes import Attributes
from dicom_io.reading.file import read_whole, reading

_NOT_MODELLED = {
    "NumberOfBlocks": "an aperture",
    "NumberOfCompensators": "a compensator",
    "NumberOfWedges": "a wedge",
    "NumberOfRangeModulators": "a range modulator",
}
_CARRIED = (
    "GantryAngle",
    "PatientSupportAngle",
    "NominalBeamEnergy",
    "IsocenterPosition",
    "RangeShifterSettingsSequence",
)
_USUAL_SHIFTER_DISTANCE_MM = 300.0
_TILTS = ("TableTopPitchAngle", "TableTopRollAngle", "GantryPitchAngle")


@dataclass(frozen=True)
class BeamSetup:
    gantry_deg: float
    couch_deg: float
    isocentre_xyz_mm: tuple[float, float, float]
    source_xy_mm: tuple[float, float]
    shifter_mm: float | None
    """Water-equivalent; None if a range shifter is in, but its thickness is not given."""
    shifter_distance_mm: float


@dataclass(frozen=True)
class SpotLayer:
    beam_number: int
    setup: BeamSetup
    energy_mev: float
    positions_xy_mm: NDArray[np.float64]
    metersets: NDArray[np.float64]
    """Per fraction, all above 0."""


@dataclass(frozen=True)
class IonPlan:
    label: str
    frame_uid: str
    patient_position: str
    fractions: int
    in_mu: bool
    """Otherwise metersets are numbers of particles."""
    layers: tuple[SpotLayer, ...]


def read_ion_plan(path: Path, warn: Warn) -> IonPlan:
    plan = read_whole(path, warn)
    with reading(path):
        beams = plan.items("IonBeamSequence")
        if not beams:
            found = (
                "a photon or electron plan" if plan.items("BeamSequence") else "without ion beams"
            )
            raise InputError(f"{path}: this is {found}. Give an RT Ion Plan with scanned protons.")
        groups = plan.items("FractionGroupSequence")
        if len(groups) != 1:
            raise InputError(f"{path}: it has {len(groups)} fraction groups. Export one per plan.")
        metersets = {
            int(each.number("ReferencedBeamNumber")): each.number("BeamMeterset", default=0)
            for each in groups[0].items("ReferencedBeamSequence")
        }
        beams = [b for b in beams if b.code("TreatmentDeliveryType") in ("TREATMENT", "")]
        layers = tuple(layer for beam in beams for layer in _layers(beam, metersets))
        units = {beam.code("PrimaryDosimeterUnit") for beam in beams}
        if not layers or units not in ({"MU"}, {"NP"}):
            raise InputError(
                f"{path}: it has no spots with metersets in one unit. Export a finished plan."
            )
        if not groups[0].code("NumberOfFractionsPlanned"):
            warn(f"{path}: it does not give the number of fractions, so it was taken as one.")
        setups = plan.items("PatientSetupSequence")
        return IonPlan(
            label=plan.text("RTPlanLabel") or path.stem,
            frame_uid=plan.code("FrameOfReferenceUID"),
            patient_position=setups[0].code("PatientPosition") if setups else "",
            fractions=int(groups[0].number("NumberOfFractionsPlanned", default=1)),
            in_mu=units == {"MU"},
            layers=layers,
        )


def _layers(beam: Attributes, metersets: dict[int, float]) -> Iterator[SpotLayer]:
    number = int(beam.number("BeamNumber"))
    points = beam.items("IonControlPointSequence")
    faults = [text for keyword, text in _NOT_MODELLED.items() if beam.number(keyword, default=0)]
    faults += ["a collimator"] * bool(beam.items("IonBeamLimitingDeviceSequence"))
    faults += ["a pitch or roll"] * any(
        np.any(np.abs((_floats(points[0], keyword) + 180) % 360 - 180) > 0.01) for keyword in _TILTS
    )
    if beam.code("RadiationType") != "PROTON" or not beam.code("ScanMode").startswith("MODULATED"):
        faults.append(f"{beam.code('RadiationType')} with scan mode {beam.code('ScanMode')}")
    if faults:
        raise InputError(
            f"{beam.path}: beam {number} uses {faults[0]}, which is not modelled. "
            "Give a plan of plain scanned protons."
        )
    if not metersets.get(number):
        raise ValueError(f"beam {number} has no BeamMeterset")
    per_weight = metersets[number] / beam.number("FinalCumulativeMetersetWeight")
    source_x_mm, source_y_mm = _floats(beam, "VirtualSourceAxisDistances").tolist()
    if not min(source_x_mm, source_y_mm) > 500:
        raise ValueError("VirtualSourceAxisDistances is under 500 mm")
    latest: dict[str, Attributes] = {}  # a control point gives only what changes
    for point in points:
        latest |= {keyword: point for keyword in _CARRIED if keyword in point.dataset}
        weights = _floats(point, "ScanSpotMetersetWeights")
        if not np.any(used := weights > 0):
            continue
        given = {keyword: latest.get(keyword, point) for keyword in _CARRIED}
        x, y, z = given["IsocenterPosition"].numbers("IsocenterPosition", 3).tolist()
        gantry_deg, couch_deg, energy_mev = (given[key].number(key) for key in _CARRIED[:3])
        shifter = _shifter(given["RangeShifterSettingsSequence"], points[0])
        yield SpotLayer(
            number,
            BeamSetup(gantry_deg, couch_deg, (x, y, z), (source_x_mm, source_y_mm), *shifter),
            energy_mev,
            _floats(point, "ScanSpotPositionMap").reshape(len(weights), 2)[used],
            weights[used] * per_weight,
        )


def _shifter(point: Attributes, first: Attributes) -> tuple[float | None, float]:
    """The thickness of the range shifters that are in, and the distance to the nearest."""
    thickness_mm, distances_mm = 0.0, []
    for each in point.items("RangeShifterSettingsSequence"):
        if each.code("RangeShifterSetting").upper().strip("0") in ("OUT", ""):
            continue
        distances_mm += [
            *_floats(each, "IsocenterToRangeShifterDistance"),
            *_floats(first, "SnoutPosition"),
            _USUAL_SHIFTER_DISTANCE_MM,
        ][:1]
        given_mm = _floats(each, "RangeShifterWaterEquivalentThickness")
        if not len(given_mm):
            return None, float(min(distances_mm))
        thickness_mm += float(given_mm[0])
    return thickness_mm, float(min(distances_mm, default=0))


def _floats(attributes: Attributes, keyword: str) -> NDArray[np.float64]:
    value = attributes.dataset.get(keyword)
    if isinstance(value, bytes):  # too long for explicit VR, so stored as UN
        value = np.frombuffer(value, "<f4")
    values = np.atleast_1d(np.array([] if value is None else value, dtype=np.float64))
    if not np.isfinite(values).all():
        raise ValueError(f"{keyword} holds a number that is not finite")
    return values
