"""Keep slowly read beamlets in the user's cache directory. Any trouble there is only a miss."""

import hashlib
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dicom_io import VERSION, Grid, available_bytes
from pipeline.core import Beam, GivenPlan, Influence, Matrix, Pixels, Scenario, Spots

# Raise this when a reader's result changes within a release.
CACHE_VERSION = 4
MOST_BYTES = 10_000_000_000
_ABANDONED_S = 24 * 3600
# An entry can make nothing but these.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Influence, Grid, Matrix, Spots, Beam, GivenPlan, Scenario, Pixels)
}


def cache_folder() -> Path:
    if chosen := os.environ.get("DVSF_CACHE_DIR"):
        return Path(chosen).expanduser()
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "dvsf"
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "dvsf"


def cache_key(path: Path, files: Sequence[Path], context: object) -> str:
    """`context` is what else a reader goes by. The path counts as typed too: warnings quote it."""
    digest = hashlib.sha256(ascii((CACHE_VERSION, VERSION, path, path.resolve(), context)).encode())
    for file in files:
        stat = file.stat()
        # The change time shows a file replaced by a copy that keeps its size and date.
        digest.update(ascii((str(file), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)).encode())
    return digest.hexdigest()


def fetch(key: str) -> tuple[Influence, list[str]] | None:
    """The beamlets, and the warnings that reading them gave."""
    try:
        entry = cache_folder() / f"beamlets-{key}.npz"
        if entry.stat().st_size > available_bytes():
            return None
        with entry.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            record = json.loads(arrays["record"].tobytes())
            found = _decode(record["influence"], arrays)
            # ZIP checks a member's CRC at its end, which a damaged shape would stop short of.
            if record["key"] != key or _layouts(found) != record["layouts"]:
                return None
        with suppress(OSError):
            os.utime(entry)
        return found, record["warnings"]
    except Exception:  # zipfile and NumPy have no one error for a damaged file
        return None


def store(key: str, influence: Influence, warnings: Sequence[str], source: Path) -> None:
    with suppress(OSError, RuntimeError, TypeError, MemoryError):
        folder = cache_folder()
        arrays: dict[str, Any] = {}
        record = {
            "key": key,
            "influence": _encode(influence, arrays),
            "layouts": _layouts(influence),
            "warnings": list(warnings),
        }
        arrays["record"] = np.frombuffer(json.dumps(record).encode(), np.uint8)
        size = sum(array.nbytes for array in arrays.values())
        if size > MOST_BYTES or folder.resolve().is_relative_to(source.resolve()):
            return
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _trim(folder, MOST_BYTES - size)
        if 2 * size > shutil.disk_usage(folder).free:
            return
        handle, name = tempfile.mkstemp(".part", "beamlets-", folder)
        try:
            with os.fdopen(handle, "wb") as stream:
                np.savez(stream, **arrays)
            Path(name).replace(folder / f"beamlets-{key}.npz")
        finally:
            Path(name).unlink(missing_ok=True)


def _trim(folder: Path, room_bytes: int) -> None:
    """Drop the entries unused for longest, and what killed runs left behind."""
    for part in folder.glob("beamlets-*.part"):
        with suppress(OSError):
            if time.time() - part.stat().st_mtime > _ABANDONED_S:
                part.unlink()
    entries = []
    for entry in folder.glob(f"beamlets-{'?' * 64}.npz"):
        with suppress(OSError):  # another run may have dropped it
            entries.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        room_bytes -= size
        if room_bytes < 0:
            entry.unlink(missing_ok=True)


def _layouts(influence: Influence) -> list[str]:
    arrays = [array for matrix in influence.matrices for array in matrix.arrays]
    if influence.least_weights is not None:
        arrays.append(influence.least_weights)
    return [f"{array.dtype.str}{array.shape}" for array in arrays]


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if is_dataclass(value):
        members = {each.name: _encode(getattr(value, each.name), arrays) for each in fields(value)}
        return {"class": type(value).__name__, "members": members}
    if isinstance(value, tuple | list):
        items = [_encode(item, arrays) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "tuple" in value:
        return tuple(_decode(value["tuple"], arrays))
    members = {name: _decode(member, arrays) for name, member in value["members"].items()}
    return _CLASSES[value["class"]](**members)
