"""NRRD: `.nrrd`, or `.nhdr` with a data file."""

import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io._limits import require_bytes
from pipeline._beamlets.stored import named_file, read_values, require_room, voxel_count

_NAMES = {
    "i1": "signed char,int8",
    "u1": "uchar,unsigned char,uint8",
    "i2": "short,short int,signed short,signed short int,int16",
    "u2": "ushort,unsigned short,unsigned short int,uint16",
    "i4": "int,signed int,int32",
    "u4": "uint,unsigned int,uint32",
    "i8": "longlong,long long,long long int,signed long long,signed long long int,int64",
    "u8": "ulonglong,unsigned long long,unsigned long long int,uint64",
    "f4": "float",
    "f8": "double",
}
_TYPES = {name: code for code, names in _NAMES.items() for name in names.split(",")}
_PACKINGS = {"raw": "", "gzip": "zlib", "gz": "zlib", "bzip2": "bzip2", "bz2": "bzip2"}
_TO_LPS = {
    "left-posterior-superior": (1, 1, 1), "lps": (1, 1, 1),
    "right-anterior-superior": (-1, -1, 1), "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1), "las": (1, -1, 1),
}  # fmt: skip
_MOST_LINES, _MOST_LINE_BYTES = 10_000, 65_536


def read_nrrd(path: Path) -> tuple[NDArray, NDArray, NDArray]:
    """The values, the first voxel's centre, and the step along each axis, fastest first."""
    fields, offset = _header(path)
    shape = [int(word) for word in fields["sizes"].split()]
    if len(shape) != 3:
        raise ValueError("it is not a 3D image with one value a voxel")
    count, file = voxel_count(path, shape), path
    if name := fields.get("datafile"):
        file, offset = named_file(path, name), 0
    if int(fields.get("lineskip", 0)):
        raise ValueError("'line skip' is not supported")
    encoding, skip = fields["encoding"].lower(), int(fields.get("byteskip", 0))
    if encoding in ("ascii", "text", "txt"):
        require_bytes(file, count, file.stat().st_size)
        require_room(file, 30 * file.stat().st_size)
        values = np.array(file.read_bytes()[offset:].split(), float)
    else:
        dtype = np.dtype(_TYPES[fields["type"].lower().removesuffix("_t")])
        if dtype.itemsize > 1:
            dtype = dtype.newbyteorder("<" if fields["endian"].lower() == "little" else ">")
        offset, skip = (-1, 0) if skip == -1 else (offset, skip)
        values = read_values(file, offset, dtype, count, _PACKINGS[encoding], skip)

    def vectors_mm(key: str) -> NDArray:
        numbers = np.array(re.sub(r"[(),]", " ", fields[key]).split(), float)
        return numbers.reshape(-1, 3) * _TO_LPS[fields.get("space", "lps").lower()]

    first_mm, steps_mm = vectors_mm("spaceorigin"), vectors_mm("spacedirections")
    return values.reshape(shape[::-1]), first_mm, steps_mm


def _header(path: Path) -> tuple[dict[str, str], int]:
    fields = {}
    with path.open("rb") as stream:
        if b"NRRD" not in stream.readline(16):
            raise ValueError("it does not start with NRRD")
        for _ in range(_MOST_LINES):
            if not (line := stream.readline(_MOST_LINE_BYTES).strip()):
                break
            key, _colon, value = os.fsdecode(line).partition(":")
            if not value.startswith("="):  # ":=" marks the user's own keys
                fields[key.replace(" ", "").lower()] = value.strip()
        return fields, stream.tell()
