"""Reading the DVHs that a planning system stored in an RT Dose."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io.errors import Warn
from dicom_io.reading.attributes import Attributes
from dicom_io.reading.file import read_header, reading


@dataclass(frozen=True)
class StoredDvh:
    edges_gy: NDArray[np.float64]
    volumes: NDArray[np.float64]
    """What gets each edge's dose or more, falling to 0."""
    in_cc: bool
    """Otherwise in percent."""


def read_stored_dvhs(path: Path, structure_set_uid: str, warn: Warn) -> dict[int, StoredDvh]:
    """By ROI number, which means nothing in any other structure set."""
    attributes = read_header(path, warn)
    with reading(path):
        items = attributes.items("DVHSequence")
        cited = attributes.items("ReferencedStructureSetSequence")
        if items and all(c.code("ReferencedSOPInstanceUID") != structure_set_uid for c in cited):
            warn(f"{path}: its stored DVHs do not cite this structure set, so they are not shown.")
            return {}
        dvhs = {}
        for item in items:
            rois = item.items("DVHReferencedROISequence")
            whole_roi = len(rois) == 1 and rois[0].code("DVHROIContributionType") != "EXCLUDED"
            if whole_roi and (dvh := _read_curve(item)):
                dvhs[int(rois[0].number("ReferencedROINumber"))] = dvh
        return dvhs


def _read_curve(item: Attributes) -> StoredDvh | None:
    kind, dose_units, volume_units = map(item.code, ("DVHType", "DoseUnits", "DVHVolumeUnits"))
    if (
        kind not in ("CUMULATIVE", "DIFFERENTIAL")
        or dose_units.upper() != "GY"
        or volume_units not in ("CM3", "PERCENT")
    ):
        item.warn(
            f"{item.path}: stored DVHs that are {kind}, in {dose_units} and {volume_units}, are "
            "not shown. Export them as cumulative DVHs in Gy."
        )
        return None
    widths, volumes = item.numbers("DVHData").reshape(-1, 2).T
    widths_gy = widths * item.number("DVHDoseScaling", default=1)
    if kind == "DIFFERENTIAL":
        volumes = np.cumsum(volumes[::-1])[::-1]
    if not len(volumes) or volumes[0] <= 0:
        return None
    if widths_gy.min() < 0 or np.any(np.diff(volumes) > 1e-3 * volumes[0]):
        raise ValueError("DVHData is not a falling curve")
    return StoredDvh(
        np.append(0, np.cumsum(widths_gy)),
        np.append(np.minimum.accumulate(volumes.clip(0)), 0),
        volume_units == "CM3",
    )
