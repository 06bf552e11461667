"""Read the values that a header describes, checking its claims first."""

import bz2
import csv
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dicom_io import InputError, require_bytes, require_grid_size, require_room

# No deflate stream expands by more than this.
MOST_INFLATION = 1032


# How a value of the wrong type or size shows, wherever in a file it is.
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError)
_BAD_BYTES = (EOFError, OSError, csv.Error, struct.error, zlib.error, zipfile.BadZipFile)


@contextmanager
def parsing(path: Path, what: str, remedy: str = "Export it again") -> Iterator[None]:
    """Turn whatever a damaged file causes into an InputError."""
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused afterwards
            yield
    except (*_DAMAGE, *_BAD_BYTES, StopIteration) as error:
        if isinstance(error, OSError) and error.filename:
            remedy = "Check that it exists, and its permissions"
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path}: cannot read this {what} ({cause or 'a part is missing'}). {remedy}."
        ) from error


def voxel_count(source: object, shape: Sequence[int]) -> int:
    require_grid_size(source, shape)
    if min(shape) < 1:
        raise ValueError("its grid has no voxels")
    return math.prod(shape)


def named_file(header: Path, name: str) -> Path:
    """The data file that a header names, which must lie in the header's folder or below it."""
    file = header.parent / name.replace("\\", "/")
    beside = file.parent == header.parent and file.name != ".." and not file.is_symlink()
    try:
        inside = beside or file.resolve().is_relative_to(header.parent.resolve())
    except (RuntimeError, ValueError):  # links in a loop, or a NUL in the name
        inside = False
    if not inside:
        raise InputError(
            f"{header}: it names the data file {name}, which is outside its folder. "
            "Put the data beside the header, and name it without a path."
        )
    if not file.is_file():
        raise InputError(f"{header}: its data file {name} is missing. Copy it beside the header.")
    return file


def require_holds(file: Path, byte_count: int, packing: str) -> None:
    if packing != "bzip2":  # whose ratio has no useful bound
        require_bytes(file, byte_count, file.stat().st_size * (MOST_INFLATION if packing else 1))


def read_block(
    file: Path, offset: int, byte_count: int, packing: str = "", skip: int = 0
) -> memoryview:
    """The values' bytes, which must be the last in the file.

    `packing` is "", "zlib" (gzip too), "bzip2", or "text", which has no length to check.
    `skip` counts unpacked bytes. An `offset` of -1 means that the values end where the file does.
    """
    wanted, size = byte_count + skip, file.stat().st_size
    if offset == -1 and not packing:
        offset = max(size - wanted, 0)
    if offset < 0 or skip < 0:
        raise ValueError("its data start before the file does")
    require_holds(file, wanted, packing)
    require_room(file, size + 4 * wanted)
    with file.open("rb") as stream:
        stream.seek(offset)
        data = stream.read()
    if packing == "text":
        return memoryview(data)
    data = _unpack(data, packing, wanted) if packing else data
    require_bytes(file, wanted, len(data))
    if len(data) > wanted + (0 if packing else 2):  # a last line end is harmless
        raise ValueError("it holds more values than its header or grid calls for")
    return memoryview(data)[skip:wanted]


def _unpack(packed: bytes, packing: str, wanted: int) -> bytes:
    parts, left = [], wanted + 1
    while packed and left > 1:  # parallel compressors write several streams
        unpacker: Any = bz2.BZ2Decompressor() if packing == "bzip2" else zlib.decompressobj(47)
        parts.append(unpacker.decompress(packed, left))
        left -= len(parts[-1])
        if left and not unpacker.eof:
            raise ValueError("its compressed data are cut short")
        packed = unpacker.unused_data
    return b"".join(parts)
