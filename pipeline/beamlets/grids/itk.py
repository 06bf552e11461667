"""MetaImage and NRRD, read by SimpleITK.

It opens any file that a header names, and takes a missing position or damaged compressed data for
zeros. So the header is looked over first, and the values are checked afterwards.
"""

import os
import re
import tempfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import require_room
from pipeline.beamlets.stored import named_file, read_block, require_holds, voxel_count
from pipeline.core import decode_loosely

_MOST_LINES, _MOST_LINE_BYTES, _COPY = 10_000, 65_536, "values.raw"
_METAIMAGE_STORAGE = ("CompressedData", "CompressedDataSize", "HeaderSize", "ElementDataFile")
_METAIMAGE_GEOMETRY = "Offset|Origin|Position|ElementSpacing|TransformMatrix|Rotation|Orientation"
_NRRD_PACKINGS = {"raw": "", "gzip": "zlib", "gz": "zlib", "bzip2": "bzip2", "bz2": "bzip2"}
_NRRD_PACKINGS |= dict.fromkeys(("ascii", "text", "txt"), "text")
_MM_PER_UNIT = {"mm": 1.0, "millim": 1.0, "cm": 10.0, "centim": 10.0, "m": 1e3, "um": 1e-3}
_NRRD_SPACES = "lps|ras|las|(left-posterior|right-anterior|left-anterior)-superior"


@dataclass(frozen=True)
class _Stored:
    """Where and how a header says that its values are kept."""

    driver: str
    file: Path
    offset: int
    packing: str
    skip: int
    usual: bool
    """Whether SimpleITK can be given the file as it is."""
    plain_header: str
    """For the same image, with its values unpacked into `_COPY`."""
    mm_per_unit: tuple[float, ...]
    """Along x, y and z, or for all three. SimpleITK takes every length for mm."""
    slope_and_offset: tuple[float, float] = (1.0, 0.0)


def read_with_itk(path: Path) -> tuple[NDArray, NDArray, NDArray]:
    """The values, the first voxel's centre, and the step along each axis, fastest first."""
    stored = _metaimage(path) if path.suffix.lower() in (".mha", ".mhd") else _nrrd(path)
    values, first, steps = _read(path, stored)
    slope, offset = stored.slope_and_offset
    values = values if (slope, offset) == (1, 0) else slope * values + offset
    return values, first * stored.mm_per_unit, steps * stored.mm_per_unit


def _read(path: Path, stored: _Stored) -> tuple[NDArray, NDArray, NDArray]:
    # A name that is not Unicode would end the process.
    if stored.usual and str(path).isprintable():
        with suppress(RuntimeError):
            reader, byte_count = _open(path, path, stored)
            held = stored.file.stat().st_size - stored.offset
            if stored.packing or held == byte_count:
                image = _execute(reader)
                if not stored.packing or _has_checksum(stored.file, image[0]):
                    return image
    with tempfile.TemporaryDirectory() as scratch:
        header, copy = Path(scratch, "header"), Path(scratch, _COPY)
        header.write_text(stored.plain_header, encoding="utf-8", errors="replace")
        copy.touch()
        try:
            reader, byte_count = _open(header, path, stored)
            where = stored.file, stored.offset
            copy.write_bytes(read_block(*where, byte_count, stored.packing, stored.skip))
            return _execute(reader)
        except RuntimeError as error:
            raise ValueError("SimpleITK cannot make sense of it") from error


def _open(header: Path, source: Path, stored: _Stored) -> tuple[Any, int]:
    """A reader that has read no voxel yet, and the size of the values in bytes."""
    import SimpleITK as sitk  # slow to import, and most runs do without it

    reader = sitk.ImageFileReader()
    reader.SetImageIO(stored.driver)
    reader.SetFileName(str(header))
    reader.ReadImageInformation()
    if reader.GetDimension() != 3 or reader.GetNumberOfComponents() != 1:
        raise ValueError("it is not a 3D image with one value a voxel")
    count = voxel_count(source, reader.GetSize())
    byte_count = count * sitk.Image(1, 1, reader.GetPixelID()).GetSizeOfPixelComponent()
    require_holds(stored.file, count if stored.packing == "text" else byte_count, stored.packing)
    require_room(source, 2 * byte_count + 4 * count)
    return reader, byte_count


def _execute(reader: Any) -> tuple[NDArray, NDArray, NDArray]:
    import SimpleITK as sitk

    image = reader.Execute()
    steps_mm = (np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()).T
    return sitk.GetArrayFromImage(image), np.array(image.GetOrigin()), steps_mm


def _has_checksum(file: Path, values: NDArray) -> bool:
    """Whether the file ends as a zlib or gzip stream of exactly these values would."""
    with file.open("rb") as stream:
        stream.seek(-8, os.SEEK_END)
        end = stream.read()
    if int.from_bytes(end[4:], "little") == values.nbytes:
        return int.from_bytes(end[:4], "little") == zlib.crc32(values.data)
    return int.from_bytes(end[4:], "big") == zlib.adler32(values.data)


def _metaimage(path: Path) -> _Stored:
    fields, offset, tidy = _fields(path, "=", rb"\s*ElementDataFile")
    name, skipped = fields["ElementDataFile"], int(fields.get("HeaderSize", 0))
    if name.split()[:1] == ["LIST"] or not _is_true(fields.get("BinaryData", "True")):
        raise ValueError("its values are text or in a file per slice, not in one binary block")
    for key in (key for key in fields if re.fullmatch(_METAIMAGE_GEOMETRY, key)):
        _require_numbers(fields, key)
    _require_numbers(fields, "ElementSpacing" if "ElementSpacing" in fields else "ElementSize")
    file, offset = (path, offset) if name.upper() == "LOCAL" else (named_file(path, name), 0)
    packed, held = _is_true(fields.get("CompressedData", "")), file.stat().st_size - offset
    usual = tidy and "NDims" in fields and not skipped and (name == "LOCAL" or _is_bare(name))
    usual &= not packed or fields.get("CompressedDataSize") == str(held)
    plain = {"NDims": len(fields["DimSize"].split())} | fields
    lines = [f"{key} = {value}\n" for key, value in plain.items() if key not in _METAIMAGE_STORAGE]
    header = f"{''.join(lines)}ElementDataFile = {_COPY}\n"
    slope, added = (
        float(fields.get(f"ElementToIntensityFunction{key}", plain))
        for key, plain in (("Slope", 1), ("Offset", 0))
    )
    where = file, skipped or offset, "zlib" * packed, 0
    units = _mm_per_unit(fields.get("DistanceUnits", ""))
    return _Stored("MetaImageIO", *where, usual, header, units, (slope, added))


def _nrrd(path: Path) -> _Stored:
    named, offset, tidy = _fields(path, ":", rb"\s*$")
    fields = {key.replace(" ", "").lower(): value for key, value in named.items()}
    if int(fields.get("lineskip", 0)):
        raise ValueError("'line skip' is not supported")
    if not re.fullmatch(_NRRD_SPACES, space := fields.get("space", "lps").lower()):
        raise ValueError(f"its space, {space}, is not one of the patient's")
    _require_numbers(fields, "spaceorigin")
    _require_numbers(fields, "spacedirections")
    name, skip = fields.get("datafile"), int(fields.get("byteskip", 0))
    file, offset = (named_file(path, name), 0) if name else (path, offset)
    packing = _NRRD_PACKINGS[fields["encoding"].lower()]
    usual = tidy and len(fields) == len(named) and not skip and packing in ("", "zlib")
    header = (
        f"NRRD0005\ndimension: {len(fields['sizes'].split())}\nsizes: {fields['sizes']}\n"
        f"type: {fields['type']}\nendian: {fields.get('endian', 'little')}\nspace: {space}\n"
        f"space origin: {fields['spaceorigin']}\nspace directions: {fields['spacedirections']}\n"
        f"encoding: {'text' if packing == 'text' else 'raw'}\ndata file: {_COPY}\n"
    )
    offset, skip = (-1, 0) if skip == -1 else (offset, skip)
    units = _mm_per_unit(fields.get("spaceunits", ""))
    return _Stored(
        "NrrdImageIO", file, offset, packing, skip, usual and _is_bare(name), header, units
    )


def _mm_per_unit(field: str) -> tuple[float, ...]:
    words = re.findall(r"\w+", field.lower()) or ["mm"]
    words = [re.sub(r"met(er|re)s?$", "m", word) for word in words]
    if len(words) not in (1, 3) or not set(words) <= _MM_PER_UNIT.keys():
        raise ValueError(f"its lengths are in {field}, not in mm, cm or m")
    return tuple(_MM_PER_UNIT[word] for word in words)


def _fields(path: Path, sign: str, last_line: bytes) -> tuple[dict[str, str], int, bool]:
    """The header's fields, its length, and whether it has nothing but distinct plain fields."""
    raw = b""
    with path.open("rb") as stream:
        for _ in range(_MOST_LINES):
            raw += (line := stream.readline(_MOST_LINE_BYTES))
            if not line or (re.match(last_line, line) and b"\0" not in raw):
                break
        length = stream.tell()
    text = decode_loosely(raw)
    lines = [each for each in text.split("\n") if not re.match(r"NRRD\d|#|\s*$|[^:]*:=", each)]
    matches = (re.fullmatch(rf"[\ufeff\s]*([\w |]+?)\s*{sign}(.*)", each) for each in lines)
    fields = {match[1]: match[2].strip() for match in matches if match}
    return (
        fields,
        length,
        raw.isascii()
        and raw.count(b"\n") == text.count("\n")
        and b"\0" not in raw
        and len(fields) == len(lines),
    )


def _require_numbers(fields: Mapping[str, str], key: str) -> None:
    vectors = "(" in fields[key]
    words = (re.sub("[(),]", " ", fields[key]) if vectors else fields[key]).split()
    if len(np.array(words, float)) not in (3, 9):
        raise ValueError(f"its {key} is not that of a 3D image")


def _is_true(value: str) -> bool:
    return value[:1] in ("T", "t", "1")


def _is_bare(name: str | None) -> bool:
    """Spaces, % and LIST could be read as a series of files."""
    return name is None or re.fullmatch(r"(?!LIST)[\w.-]+\.\w+", name) is not None
