"""MetaImage: `.mha`, or `.mhd` with a data file."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pipeline._beamlets.stored import named_file, read_values, voxel_count

_TYPES = {
    "CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4",
    "LONG": "i4", "ULONG": "u4", "LONG_LONG": "i8", "ULONG_LONG": "u8",
    "FLOAT": "f4", "DOUBLE": "f8",
}  # fmt: skip
_SYNONYMS = {
    "Origin": "Offset",
    "Position": "Offset",
    "Rotation": "TransformMatrix",
    "Orientation": "TransformMatrix",
    "ElementByteOrderMSB": "BinaryDataByteOrderMSB",
}
_MOST_LINES, _MOST_LINE_BYTES = 10_000, 65_536


def read_metaimage(path: Path) -> tuple[NDArray, NDArray, NDArray]:
    """The values, the first voxel's centre, and the step along each axis, fastest first."""
    fields, offset = _header(path)
    shape = [int(word) for word in fields["DimSize"].split()]
    if len(shape) != 3 or fields.get("ElementNumberOfChannels", "1") != "1":
        raise ValueError("it is not a 3D image with one value a voxel")
    count = voxel_count(path, shape)

    def is_set(key: str, default: str = "False") -> bool:
        return fields.get(key, default)[:1] in ("T", "t", "1")

    name, file = fields["ElementDataFile"], path
    if name.split()[:1] == ["LIST"] or not is_set("BinaryData", "True"):
        raise ValueError("its values are text or in a file per slice, not in one binary block")
    if name.upper() != "LOCAL":
        file, offset = named_file(path, name), 0
    offset = int(fields.get("HeaderSize", 0)) or offset
    code = _TYPES[fields["ElementType"].removeprefix("MET_")]
    dtype = np.dtype((">" if is_set("BinaryDataByteOrderMSB") else "<") + code)
    values = read_values(file, offset, dtype, count, "zlib" if is_set("CompressedData") else "")
    spacing_mm = np.array((fields.get("ElementSpacing") or fields["ElementSize"]).split(), float)
    axes = np.array(fields.get("TransformMatrix", "1 0 0 0 1 0 0 0 1").split(), float)
    first_mm = np.array(fields.get("Offset", "0 0 0").split(), float)
    return values.reshape(shape[::-1]), first_mm, axes.reshape(3, 3) * spacing_mm.reshape(3, 1)


def _header(path: Path) -> tuple[dict[str, str], int]:
    fields = {}
    with path.open("rb") as stream:
        for _ in range(_MOST_LINES):
            if not (line := stream.readline(_MOST_LINE_BYTES)):
                break
            name, _equals, value = line.removeprefix(b"\xef\xbb\xbf").partition(b"=")
            key = name.strip().decode("latin-1")
            fields[_SYNONYMS.get(key, key)] = os.fsdecode(value.strip())
            if key == "ElementDataFile":
                return fields, stream.tell()
    raise KeyError("ElementDataFile")
