"""Files inside a zip, by paths that run on through it, as in export.zip/CT/1.dcm.

Nothing is unpacked to disk: a member is inflated into memory when it is read.
"""

import errno
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from dicom_io.errors import InputError
from dicom_io.limits import MOST_INFLATED_BYTES, require_at_most, require_room

_MOST_MEMBERS = 100_000
_PIECE_BYTES = 1 << 20

_Members = dict[tuple[str, ...], zipfile.ZipInfo]


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def members(archive: Path) -> list[Path]:
    """The files in it, apart from those that macOS adds."""
    return [archive.joinpath(*parts) for parts in sorted(_opened(archive)[1])]


def folders_in_zip(path: Path) -> tuple[str, ...]:
    """Those that lead to a member; none for any other file."""
    archive = _archive_of(path)
    return path.relative_to(archive).parts[:-1] if archive else ()


def file_exists(path: Path) -> bool:
    return path.is_file() or _locate(path) is not None


def open_file(path: Path) -> BinaryIO:
    if (found := _locate(path)) is None:
        return path.open("rb")
    require_at_most(path, "inflated bytes", found[1].file_size, MOST_INFLATED_BYTES)
    require_room(path, 3 * found[1].file_size)
    return io.BytesIO(read_start(path, found[1].file_size))


def read_start(path: Path, count: int) -> bytes:
    """Up to that many bytes."""
    if (found := _locate(path)) is None:
        with path.open("rb") as file:
            return file.read(count)
    archive, member = found
    with _unzipping(path), archive.open(member) as stream:
        return stream.read(count)


def same_content(first: Path, second: Path) -> bool:
    with open_file(first) as one, open_file(second) as other:
        while (piece := one.read(_PIECE_BYTES)) == other.read(_PIECE_BYTES):
            if not piece:
                return True
    return False


def _archive_of(path: Path) -> Path | None:
    return next(filter(is_zip, path.parents), None) if ".zip" in str(path).lower() else None


def _locate(path: Path) -> tuple[zipfile.ZipFile, zipfile.ZipInfo] | None:
    if (archive := _archive_of(path)) is None:
        return None
    opened, listed = _opened(archive)
    member = listed.get(path.relative_to(archive).parts)
    return (opened, member) if member else None


def _opened(archive: Path) -> tuple[zipfile.ZipFile, _Members]:
    stat = archive.stat()
    return _listed(archive, (stat.st_ino, stat.st_size, stat.st_mtime_ns, os.getpid()))


@lru_cache(maxsize=2)
def _listed(archive: Path, _version: object) -> tuple[zipfile.ZipFile, _Members]:
    with _unzipping(archive):
        opened = zipfile.ZipFile(archive)
        require_at_most(archive, "files", len(opened.infolist()), _MOST_MEMBERS)
        listed: _Members = {}
        for member in opened.infolist():
            words = member.filename.replace("\\", "/").split("/")
            parts = tuple(word for word in words if word not in ("", ".", ".."))
            if member.flag_bits & 1:
                raise ValueError("it needs a password")
            wanted = words[-1] and parts and "__MACOSX" not in parts
            if wanted and listed.setdefault(parts, member).CRC != member.CRC:
                raise ValueError(f"two files in it are named {member.filename}")
        return opened, listed


@contextmanager
def _unzipping(path: Path) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        ValueError,
        RuntimeError,
        OSError,
    ) as error:
        if isinstance(error, OSError) and error.errno == errno.EACCES:
            raise InputError(f"{path}: the zip cannot be read. Check its permissions.") from error
        raise InputError(
            f"{path}: the zip cannot be read ({error}). Unzip it into a folder, and give that."
        ) from error
