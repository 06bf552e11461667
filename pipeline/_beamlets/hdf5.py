"""HDF5, read in another process: the library can crash or loop for ever on a damaged file."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dicom_io import InputError
from dicom_io._limits import MOST_NESTING, require_memory
from pipeline._beamlets.entries import MOST_INFLATION
from pipeline._beamlets.influence import Columns

_PATIENCE_S = 20
_STOPPED = "the HDF5 library failed on it"


class _StructField(list):
    """One field of a MATLAB struct array, with an item per struct."""


def read_hdf5(
    path: Path, names: Sequence[str], fields: Collection[str] = (), first_of: Collection[str] = ()
) -> list[Any]:
    """The objects at these paths in the file, None if absent. The rest is as in `read_mat`."""
    request = {
        "path": str(path),
        "file_bytes": path.stat().st_size,
        "names": names,
        "fields": list(fields),
        "first_of": list(first_of),
        "most_nesting": MOST_NESTING,
        "most_inflation": MOST_INFLATION,
        "patience_s": _PATIENCE_S,
    }
    script = Path(__file__).with_name("hdf5_child.py")
    with subprocess.Popen(
        [sys.executable, "-P", str(script), json.dumps(request)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"HDF5_PLUGIN_PRELOAD": "::", "OPENBLAS_NUM_THREADS": "1"},
    ) as child:
        try:
            objects = [_receive(path, child.stdout) for _ in names]
            if child.wait() != 0:  # its last words may have been taken for data
                raise ValueError(_STOPPED)
            return objects
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path}: cannot read this file ({error}). Export it again."
            ) from error
        finally:
            child.kill()


def _receive(path: Path, stream: Any) -> Any:
    line = stream.readline()
    node: dict[str, Any] = json.loads(line) if line else {"kind": "error", "cause": _STOPPED}
    match node["kind"]:
        case "error":
            raise ValueError(node["cause"])
        case "group":
            return _group({key: _receive(path, stream) for key in node["keys"]}, node["rows"])
        case "list":
            items = [_receive(path, stream) for _ in range(node["count"])]
            if node["label"] != "cell":
                return _StructField(items)
            return items[0] if len(items) == 1 else items
        case "array":
            dtype = np.dtype(node["dtype"])
            require_memory(path, math.prod(node["shape"]) * dtype.itemsize)
            array = np.empty(node["shape"], dtype)
            buffer = array.reshape(-1).view(np.uint8)
            if stream.readinto(buffer) != len(buffer):
                raise ValueError(_STOPPED)
            if node["label"] == "char":
                return array.astype("<u2").tobytes().decode("utf-16-le", "replace")
            return array.T.squeeze() if node["label"] else array
    return None


def _group(members: dict[str, Any], sparse_rows: int | None) -> Any:
    if sparse_rows is not None:
        rows = np.ravel(members.get("ir", np.empty(0, np.int64)))
        starts = np.ravel(members["jc"]).astype(np.int64)
        rows = rows.view(np.int64) if rows.dtype == np.uint64 else rows
        return Columns(starts, rows, np.ravel(members.get("data", [])), sparse_rows)
    fields = {key: value for key, value in members.items() if isinstance(value, _StructField)}
    if not fields:
        return members
    structs = [
        members | dict(zip(fields, values, strict=True))
        for values in zip(*fields.values(), strict=True)
    ]
    return structs[0] if len(structs) == 1 else structs
