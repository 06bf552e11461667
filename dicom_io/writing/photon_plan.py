"""The beams of an RT Plan: photons, with jaws that stand still and one MLC along X."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pydicom.dataset import Dataset

from dicom_io.reading.plans.photons import Mlc, PhotonBeam
from dicom_io.writing.common import (
    MADE_UP_NAME,
    decimal_string,
    fitted_text,
    item_of,
    set_inherited,
)

# For each angle: its keywords, and the direction in which it rises (IEC 61217).
_AXES = (
    ("GantryAngle", "GantryRotationDirection", "CW"),
    ("PatientSupportAngle", "PatientSupportRotationDirection", "CC"),
    ("BeamLimitingDeviceAngle", "BeamLimitingDeviceRotationDirection", "CC"),
)
# Eclipse's TrueBeam plans have no flag with 941 MU a beam, and have it on every beam of a plan with
# 996 to 3,563 MU. The limit itself is a setting of the clinic's machine.
_HIGH_DOSE_MU, _HIGH_DOSE_TECHNIQUE = 1000, "SRS"


def add_photon_beams(
    plan: Dataset, beams: Sequence[PhotonBeam], roi_names: Mapping[int, str]
) -> None:
    positions = list(dict.fromkeys(beam.patient_position for beam in beams))
    plan.PatientSetupSequence = [
        item_of(PatientSetupNumber=number, PatientPosition=position, SetupTechnique="ISOCENTRIC")
        for number, position in enumerate(positions, 1)
    ]
    plan.BeamSequence = [_beam(b, positions.index(b.patient_position) + 1) for b in beams]
    boluses = {n: roi_names.get(n, "") for beam in beams for n in beam.bolus_rois}
    high_dose = any(beam.mu >= _HIGH_DOSE_MU for beam in beams)
    for beam, item in zip(beams, plan.BeamSequence, strict=True):
        if beam.bolus_rois:
            item.ReferencedBolusSequence = [_bolus(n, boluses) for n in sorted(beam.bolus_rois)]
        if high_dose:
            item.HighDoseTechniqueType = _HIGH_DOSE_TECHNIQUE
    group = plan.FractionGroupSequence[0]
    group.NumberOfBeams = len(beams)
    group.ReferencedBeamSequence = [
        item_of(ReferencedBeamNumber=beam.number, BeamMeterset=decimal_string(beam.mu))
        for beam in beams
    ]


def _beam(beam: PhotonBeam, setup: int) -> Dataset:
    mode = item_of(FluenceMode="STANDARD")
    if not beam.energy[1]:
        mode = item_of(FluenceMode="NON_STANDARD", FluenceModeID="FFF")
    item = item_of(
        BeamNumber=beam.number,
        BeamName=f"{'Arc' if beam.is_arc else 'Field'} {beam.number}",
        BeamType="DYNAMIC",
        RadiationType="PHOTON",
        PrimaryFluenceModeSequence=[mode],
        PrimaryDosimeterUnit="MU",
        TreatmentDeliveryType="TREATMENT",
        SourceAxisDistance=decimal_string(beam.source_mm),
        ReferencedPatientSetupNumber=setup,
        NumberOfWedges=0,
        NumberOfCompensators=0,
        NumberOfBlocks=0,
        NumberOfBoli=len(beam.bolus_rois),
        FinalCumulativeMetersetWeight="1",
        NumberOfControlPoints=len(beam.delivered),
        ControlPointSequence=[_point(beam, at) for at in range(len(beam.delivered))],
    )
    set_inherited(item, "TreatmentMachineName", beam.machine or MADE_UP_NAME)
    item.BeamLimitingDeviceSequence = [
        *(item_of(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=1) for kind in _jaws(beam)),
        *(
            item_of(
                RTBeamLimitingDeviceType=kind,
                NumberOfLeafJawPairs=len(mlc.boundaries_mm) - 1,
                LeafPositionBoundaries=[decimal_string(each) for each in mlc.boundaries_mm],
            )
            for kind, mlc in _layers(beam).items()
        ),
    ]
    return item


def _bolus(number: int, names: Mapping[int, str]) -> Dataset:
    """Its ID is its ROI's name, unless that leaves any bolus without an ID of its own."""
    ids = {n: fitted_text(name, 16).strip() for n, name in names.items()}
    distinct = len({*ids.values()} - {""}) == len(ids)
    return item_of(
        ReferencedROINumber=number,
        BolusID=ids[number] if distinct else f"ROI {number}",
        BolusDescription=fitted_text(names[number], 1024),
    )


def _point(beam: PhotonBeam, at: int) -> Dataset:
    """After the first, it holds only what changes in the beam, and what readers expect in each."""
    point = item_of(
        ControlPointIndex=at, CumulativeMetersetWeight=decimal_string(beam.delivered[at])
    )
    point.BeamLimitingDevicePositionSequence = [
        _device(kind, mlc.positions_mm[at].T) for kind, mlc in _layers(beam).items()
    ]
    for (angle, direction, rising), angles_deg in zip(_AXES, beam.angles_deg.T, strict=True):
        if at == 0 or np.ptp(angles_deg) or angle == "GantryAngle":
            turn_deg = angles_deg[min(at + 1, len(angles_deg) - 1)] - angles_deg[at]
            falling = "CC" if rising == "CW" else "CW"
            setattr(point, angle, decimal_string(round(angles_deg[at] % 360, 6) % 360))
            setattr(point, direction, rising if turn_deg > 0 else falling if turn_deg else "NONE")
    if beam.surface_mm is not None and np.isfinite(beam.surface_mm[at]):
        point.SourceToSurfaceDistance = f"{beam.surface_mm[at]:.1f}"
    if at == 0:
        jaws = [_device(kind, positions_mm) for kind, positions_mm in _jaws(beam).items()]
        point.BeamLimitingDevicePositionSequence = [
            *jaws,
            *point.BeamLimitingDevicePositionSequence,
        ]
        point.NominalBeamEnergy = decimal_string(beam.energy[0])
        point.DoseRateSet = decimal_string(beam.dose_rate_mu_min)
        point.IsocenterPosition = [decimal_string(each) for each in beam.isocentre_xyz_mm]
        point.TableTopEccentricAngle = "0"
        point.TableTopPitchAngle = point.TableTopRollAngle = 0.0
        for tilt in ("Eccentric", "Pitch", "Roll"):
            setattr(point, f"TableTop{tilt}RotationDirection", "NONE")
        for direction in ("Vertical", "Longitudinal", "Lateral"):
            setattr(point, f"TableTop{direction}Position", None)
    return point


def _layers(beam: PhotonBeam) -> dict[str, Mlc]:
    """The standard has no names for two layers. These are the ones in Halcyon's own plans."""
    return dict(zip(("MLCX1", "MLCX2") if beam.mlcs[1:] else ("MLCX",), beam.mlcs, strict=True))


def _jaws(beam: PhotonBeam) -> dict[str, ArrayLike]:
    x_mm, y_mm = beam.jaws_mm[0]
    if beam.mlcs[1:]:
        return {"X": x_mm, "Y": y_mm}
    return {"ASYMX": x_mm, "ASYMY": y_mm} if beam.x_jaws else {"ASYMY": y_mm}


def _device(kind: str, positions_mm: ArrayLike) -> Dataset:
    texts = [f"{each:z.8g}" for each in np.ravel(positions_mm).tolist()]
    return item_of(RTBeamLimitingDeviceType=kind, LeafJawPositions=texts)
