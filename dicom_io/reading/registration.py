"""A DICOM Spatial Registration, or REG (PS3.3 C.20.2)."""

from pathlib import Path

import numpy as np
from pydicom import uid as sop

from dicom_io.errors import InputError, Warn
from dicom_io.reading.attributes import FARTHEST_MM, Attributes
from dicom_io.reading.file import read_whole, reading
from dicom_io.rigid import Rigid

# Planning systems round a matrix to as few as four decimals.
_ORTHONORMAL_WITHIN = 1e-3
_RIGID_ONE = 'Export a rigid registration, or ask for "rigid".'


def read_registration(path: Path, source_uid: str, target_uid: str, warn: Warn) -> Rigid:
    """From the frame `source_uid` to the frame `target_uid`, whichever way it was made."""
    attributes = read_whole(path, warn)
    with reading(path):
        _require_spatial(attributes)
        # Each item takes its frame into the file's own, which needs no item.
        frames = {attributes.code("FrameOfReferenceUID"): [Rigid.identity()]}
        listed: dict[str, list[Rigid]] = {}
        for item in attributes.items("RegistrationSequence"):
            if (uid := item.code("FrameOfReferenceUID")) in (source_uid, target_uid):
                listed.setdefault(uid, []).append(_rigid_of(item))
        frames |= listed
    for uid, whose in ((source_uid, "the earlier scan"), (target_uid, "this patient")):
        if not uid or uid not in frames:
            raise InputError(
                f"{path}: it does not register the frame of reference of {whose}, which is "
                f"{uid or 'not given'}. Export the registration between these two CTs."
            )
        first, *others = frames[uid]
        if not all(_is_same(first, each) for each in others):
            raise InputError(
                f"{path}: it has {len(frames[uid])} different registrations of {whose}. Export "
                "the one that is meant by itself."
            )
    return frames[target_uid][0].inverse.after(frames[source_uid][0])


def _require_spatial(attributes: Attributes) -> None:
    kind, path = attributes.code("SOPClassUID"), attributes.path
    if (
        kind == sop.DeformableSpatialRegistrationStorage
        or "DeformableRegistrationSequence" in attributes.dataset
    ):
        raise InputError(
            f"{path}: this is a deformable registration, which is not read. {_RIGID_ONE} Or deform "
            "the dose in your planning system, and export it on this patient's CT."
        )
    if "RegistrationSequence" not in attributes.dataset:
        modality = attributes.code("Modality") or "not given"
        raise InputError(f"{path}: this is no DICOM REG; its modality is {modality}. {_RIGID_ONE}")


def _rigid_of(item: Attributes) -> Rigid:
    registrations = item.items("MatrixRegistrationSequence")
    matrices = [each for own in registrations for each in own.items("MatrixSequence")]
    if len(registrations) != 1 or not matrices:
        raise ValueError("a registration needs one MatrixRegistrationSequence, with a matrix")
    whole = np.eye(4)
    for each in matrices:  # the first is applied first
        whole = each.numbers("FrameOfReferenceTransformationMatrix", 16).reshape(4, 4) @ whole
    linear, offset_mm = whole[:3, :3], whole[:3, 3]
    if not np.allclose(whole[3], (0, 0, 0, 1)) or np.abs(offset_mm).max() > FARTHEST_MM:
        raise ValueError("its matrix is no move within a room")
    if (
        np.abs(linear.T @ linear - np.eye(3)).max() > _ORTHONORMAL_WITHIN
        or np.linalg.det(linear) < 0
    ):
        raise InputError(
            f"{item.path}: this registration scales, shears or mirrors, so it is not rigid. "
            f"{_RIGID_ONE}"
        )
    left, _, right = np.linalg.svd(linear)  # the nearest true rotation
    return Rigid(left @ right, offset_mm)


def _is_same(one: Rigid, other: Rigid) -> bool:
    return np.allclose(one.rotation, other.rotation, atol=1e-4) and np.allclose(
        one.offset_mm, other.offset_mm, atol=0.01
    )
