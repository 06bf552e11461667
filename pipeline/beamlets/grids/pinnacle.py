"""Pinnacle's `plan.Trial.binary.NNN`: big-endian float32 without a header."""

import re
from pathlib import Path

import numpy as np

from dicom_io import Dose, InputError
from pipeline.beamlets.sidecar import Sidecar
from pipeline.beamlets.stored import parsing, read_block

_DTYPE = np.dtype(">f4")


def is_pinnacle(path: Path) -> bool:
    """By name, as the content has no mark."""
    return re.search(r"\.binary\.\d+$", path.name, re.IGNORECASE) is not None


def read_pinnacle(path: Path, sidecar: Sidecar) -> Dose:
    # The mirroring depends on the patient's position, and no vendor document gives the unit.
    layout = sidecar.layout(path, order="xyz", unit_known=False)
    count, held = layout.grid.voxel_count, path.stat().st_size
    if held != count * _DTYPE.itemsize:
        raise InputError(
            f"{path}: it holds {held:,} bytes, but the grid in {sidecar.path} calls for "
            f"{count * _DTYPE.itemsize:,}. Correct that grid, or export the file again."
        )
    with parsing(path, "Pinnacle dose"):
        return layout.dose(path, np.frombuffer(read_block(path, 0, held), _DTYPE))
