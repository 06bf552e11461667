"""NIfTI-1: `.nii` or `.nii.gz`."""

import gzip
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pipeline._beamlets.stored import read_values, voxel_count

_TYPES = {
    2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8",
    256: "i1", 512: "u2", 768: "u4", 1024: "i8", 1280: "u8",
}  # fmt: skip
_HEADER_BYTES = 348
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}


def read_nifti(path: Path) -> tuple[NDArray, NDArray, NDArray]:
    """The values, the first voxel's centre, and the step along each axis, fastest first."""
    with path.open("rb") as stream:
        head = stream.read(_HEADER_BYTES)
    if packed := head.startswith(b"\x1f\x8b"):
        with gzip.open(path) as unpacked:
            head = unpacked.read(_HEADER_BYTES)
    if head[344:] != b"n+1\0":
        raise ValueError("it is not a single-file NIfTI-1 image")
    endian = "<" if head[:4] == struct.pack("<i", _HEADER_BYTES) else ">"

    def at(offset: int, layout: str) -> tuple:
        return struct.unpack_from(endian + layout, head, offset)

    rank, *sizes = at(40, "8h")
    if not 3 <= rank <= 7 or any(size != 1 for size in sizes[3:rank]):
        raise ValueError("it is not a 3D image with one value a voxel")
    start, slope, intercept = at(108, "3f")
    dtype, count = np.dtype(endian + _TYPES[at(70, "h")[0]]), voxel_count(path, sizes[:3])
    values = read_values(path, 0, dtype, count, "zlib" if packed else "", max(int(start), 352))
    if np.isfinite(slope) and slope != 0 and (slope, intercept) != (1, 0):
        values = values * np.float32(slope) + np.float32(intercept)
    has_quaternion, has_affine = at(252, "2h")
    if has_affine > 0:
        affine = np.reshape(at(280, "12f"), (3, 4))
        first, steps = affine[:, 3], affine[:, :3].T
    elif has_quaternion > 0:
        handedness, dx, dy, dz = at(76, "4f")
        spacing = np.array([dx, dy, -dz if handedness < 0 else dz])
        first, steps = np.array(at(268, "3f")), (_rotation(*at(256, "3f")) * spacing).T
    else:
        raise ValueError("it gives no position, in either qform or sform")
    to_lps_mm = np.array([-1, -1, 1]) * _MM_PER_UNIT.get(head[123] & 7, 1.0)
    return values.reshape(sizes[2::-1]), first * to_lps_mm, steps * to_lps_mm


def _rotation(b: float, c: float, d: float) -> NDArray:
    rest = 1 - b * b - c * c - d * d
    a = rest**0.5 if rest > 1e-6 else 0.0  # below that it is float32 rounding
    cross = np.array([[0, -d, c], [d, 0, -b], [-c, b, 0]])
    return np.eye(3) + 2 * (a * cross + cross @ cross) / (a * a + 1 - rest)
