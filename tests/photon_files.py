"""A synthetic photon export, written with pydicom alone: a water cube of ±100 mm, and plans."""

import numpy as np
from pydicom import uid

from tests import dicom_files as files
from tests.dicom_files import item, rectangle
from tests.solids import circle, prism

PLAN_UID = "2.25.20"
PLANES_Z_MM = range(-98, 99, 4)
LEAVES_MM = np.arange(-200, 201, 5.0)
ROIS = {
    "Body": prism([rectangle((-100, 100), (-100, 100))], PLANES_Z_MM),
    "PTV": prism([circle(20, (10, -5), 40)], range(-14, 15, 4)),
    "Cord": prism([circle(6, (10, 35), 24)], range(-30, 31, 4)),
}
KINDS = {"Body": "EXTERNAL", "PTV": "PTV", "Cord": "ORGAN"}


def write_cube(folder, hounsfield=None, position="HFS", rois=ROIS, kinds=KINDS):
    """With no `hounsfield`, a function of x, y and z, it has no CT."""
    if hounsfield is not None:
        z, y, x = np.ogrid[-98:99:4, -126:127:4, -126:127:4]
        values = np.broadcast_to(hounsfield(x, y, z), (50, 64, 64))
        place = {"origin_xy_mm": (-126, -126), "spacing_xy_mm": (4, 4), "position": position}
        files.write_ct(folder / "ct", values, planes_z_mm=PLANES_Z_MM, **place)
    files.write_structure_set(folder / "rs.dcm", rois, kinds=kinds)
    return folder


def leaves(x_mm, y_mm=(-200, 200), boundaries_mm=LEAVES_MM):
    """The positions that open a rectangle. The other pairs meet far to one side."""
    middles_mm = (boundaries_mm[1:] + boundaries_mm[:-1]) / 2
    inside = (middles_mm > y_mm[0]) & (middles_mm < y_mm[1])
    return [float(each) for bank_mm in x_mm for each in np.where(inside, bank_mm, -190)]


def point(weight, **attributes):
    """Keys such as ASYMX and MLCX give positions."""
    devices = [
        item(RTBeamLimitingDeviceType=kind, LeafJawPositions=list(attributes.pop(kind)))
        for kind in list(attributes)
        if kind.isupper()
    ]
    more = {"BeamLimitingDevicePositionSequence": devices} if devices else {}
    return item(CumulativeMetersetWeight=weight, **attributes, **more)


def beam(first=(), *later, mu=100, boundaries_mm=None, **attributes):
    """By default, a field of 100 × 100 mm from above. `later` are further control points."""
    start = {"ASYMX": (-50, 50), "ASYMY": (-50, 50), "GantryAngle": 0, "NominalBeamEnergy": 6}
    start |= {
        "PatientSupportAngle": 0,
        "BeamLimitingDeviceAngle": 0,
        "IsocenterPosition": [0, 0, 0],
    }
    points = [point(0, **start | dict(first)), *(later or [point(1)])]
    devices = []
    for each in points[0].BeamLimitingDevicePositionSequence:
        devices.append(item(RTBeamLimitingDeviceType=(kind := each.RTBeamLimitingDeviceType)))
        if kind.startswith("MLC"):
            devices[-1].LeafPositionBoundaries = (boundaries_mm or {}).get(kind, LEAVES_MM).tolist()
    usual = {
        "RadiationType": "PHOTON",
        "TreatmentDeliveryType": "TREATMENT",
        "SourceAxisDistance": 1000,
    }
    return mu, item(
        BeamLimitingDeviceSequence=devices,
        FinalCumulativeMetersetWeight=points[-1].CumulativeMetersetWeight,
        NumberOfControlPoints=len(points),
        ControlPointSequence=points,
        **usual | attributes,
    )


def write_plan(path, *beams, position="HFS", groups=None, **attributes):
    """`groups` are (fractions, beam numbers); by default, every beam once."""
    for number, (_, each) in enumerate(beams, 1):
        each.BeamNumber = number
    fractions = [
        item(
            FractionGroupNumber=group,
            NumberOfFractionsPlanned=count,
            ReferencedBeamSequence=[
                item(ReferencedBeamNumber=n, BeamMeterset=beams[n - 1][0]) for n in numbers
            ],
        )
        for group, (count, numbers) in enumerate(groups or [(1, range(1, len(beams) + 1))], 1)
    ]
    usual = {
        "SOPInstanceUID": PLAN_UID,
        "RTPlanLabel": "Clinic",
        "BeamSequence": [each for _, each in beams],
        "FractionGroupSequence": fractions,
        "PatientSetupSequence": [item(PatientSetupNumber=1, PatientPosition=position)],
    }
    return files._save(files._new(uid.RTPlanStorage, "RTPLAN"), path, usual | attributes)


def sweeps(*gantries_deg, mu=150):
    """Sliding windows over the PTV, each with a gap of its own."""
    field = {"ASYMX": (-35, 35), "ASYMY": (-25, 25), "IsocenterPosition": [10, -5, 0]}
    return [
        beam(
            field | {"GantryAngle": angle, "MLCX": leaves((-28 - gap_mm, -28), (-20, 20))},
            point(1, MLCX=leaves((28, 28 + gap_mm), (-20, 20))),
            mu=mu,
        )
        for angle, gap_mm in zip(gantries_deg, [10, 60, 25] * 9, strict=False)
    ]
