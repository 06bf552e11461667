"""NIfTI-1, read by NiBabel.

SimpleITK turns NaN into 0, passes over a file that was cut short or an sform that it dislikes,
and reads `x.nii` when asked for `x.nii.gz`. Each of these would be a wrong dose without a word.
"""

import gzip
import io
import math
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import Warn
from pipeline.beamlets.stored import read_block, voxel_count

_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # metres and microns
_LEAST_OFFSET = 352


def read_nifti(path: Path, warn: Warn) -> tuple[NDArray, NDArray, NDArray]:
    """The values, the first voxel's centre, and the step along each axis, fastest first."""
    from nibabel.nifti1 import Nifti1Header  # slow to import, and most runs do without it
    from nibabel.spatialimages import HeaderDataError

    with path.open("rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
    with gzip.open(path) if packed else path.open("rb") as stream:
        block = stream.read(Nifti1Header.sizeof_hdr)
    if not block.endswith(b"n+1\0") or len(block) < Nifti1Header.sizeof_hdr:
        raise ValueError("it is not a single-file NIfTI-1 image")
    header = Nifti1Header(block, check=False)
    try:
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        if len(shape) < 3 or math.prod(shape[3:]) != 1 or dtype.kind not in "fiu":
            raise ValueError("it is not a 3D image with one value a voxel")
        if max(header["sform_code"], header["qform_code"]) <= 0:
            raise ValueError("it gives no position, in either qform or sform")
        header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # many writers leave it 0
        affine = header.get_best_affine()
        if min(header["sform_code"], header["qform_code"]) > 0 and not _qform_agrees(header):
            warn(
                f"{path}: its qform and its sform put the dose in different places. The sform was "
                "used; check where the dose lies."
            )
        byte_count = voxel_count(path, shape[:3]) * dtype.itemsize
        start = max(header.get_data_offset(), _LEAST_OFFSET)
        header.set_data_offset(0)
        values = header.data_from_fileobj(
            io.BytesIO(read_block(path, 0, byte_count, "zlib" * packed, start))
        )
    except HeaderDataError as error:
        raise ValueError(error) from error
    to_lps_mm = np.array([-1, -1, 1]) * _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    return values.reshape(shape[:3]).T, affine[:3, 3] * to_lps_mm, affine[:3, :3].T * to_lps_mm


def _qform_agrees(header: Any) -> bool:
    from nibabel.spatialimages import HeaderDataError

    corners = np.array([*product(*((0, count) for count in header.get_data_shape()[:3]), (1,))])
    try:
        apart_mm = corners @ (header.get_qform() - header.get_sform()).T
    except (HeaderDataError, ValueError):
        return False
    return bool(np.abs(apart_mm).max() * _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1) < 0.2)
