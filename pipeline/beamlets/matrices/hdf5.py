"""Parts of an HDF5 file as plain values, with MATLAB's types where it marks them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dicom_io import MOST_NESTING, require_at_most, require_room
from pipeline.beamlets.stored import MOST_INFLATION, parsing
from pipeline.core import Columns

_SMALL_BYTES = 2**20


class _StructField(list):
    """One field of a MATLAB struct array, with an item per struct."""


def read_hdf5(
    path: Path, names: Sequence[str], fields: Collection[str] = (), first_of: Collection[str] = ()
) -> list[Any]:
    """The objects at these paths in the file, None if absent. The rest is as in `read_mat`."""
    import h5py  # slow to import, and most runs do without it

    with parsing(path, "file"), h5py.File(path, "r", locking=False) as file:
        reader = _Reader(path, file, fields, first_of)
        return [reader.value(_member(file, name), name, 0) for name in names]


def _member(group: Any, path: str) -> Any:
    """Only hard links are followed, since any other can lead to another file."""
    for key in filter(None, path.split("/")):
        if (link := group.get(key, getlink=True)) is None:
            return None
        if hasattr(link, "path"):
            raise ValueError(f"{key} is a link, which could lead outside the file")
        group = group[key]
    return group


@dataclass(frozen=True)
class _Reader:
    path: Path
    file: Any
    fields: Collection[str]
    first_of: Collection[str]

    def value(self, node: Any, name: str, depth: int) -> Any:
        require_at_most(self.path, "levels of nesting", depth, MOST_NESTING)
        if node is None:
            return None
        return (
            self._dataset(node, name, depth) if hasattr(node, "shape") else self._group(node, depth)
        )

    def _group(self, node: Any, depth: int) -> Any:
        row_count = node.attrs.get("MATLAB_sparse")
        members: dict[str, Any] = dict.fromkeys(node) | {
            key: self.value(_member(node, key), key, depth + 1)
            for key in node
            if row_count is not None or key in self.fields
        }
        if row_count is not None:
            rows = np.ravel(members.get("ir", np.empty(0, np.int64)))
            starts = np.ravel(members["jc"]).astype(np.int64)
            rows = rows.view(np.int64) if rows.dtype == np.uint64 else rows
            values = np.ravel(members.get("data", []))
            return Columns(starts, rows, values, int(np.ravel(row_count)[0]))
        fields = {key: each for key, each in members.items() if isinstance(each, _StructField)}
        if not fields:
            return members
        structs = [
            members | dict(zip(fields, values, strict=True))
            for values in zip(*fields.values(), strict=True)
        ]
        return structs[0] if len(structs) == 1 else structs

    def _dataset(self, node: Any, name: str, depth: int) -> Any:
        self._check_storage(node, name)
        label = node.attrs.get("MATLAB_class", b"")
        label = label.decode() if isinstance(label, bytes) else str(label)
        if node.attrs.get("MATLAB_empty", 0):
            array = np.empty(0)
        elif "ref" in (node.dtype.metadata or ()):
            references = np.ravel(node[()])[: 1 if name in self.first_of else None]
            items = [self.value(self.file[each], "", depth + 1) for each in references]
            if label != "cell":
                return _StructField(items)
            return items[0] if len(items) == 1 else items
        elif node.dtype.kind in "fiu":
            array = np.asarray(node[()], node.dtype.newbyteorder("="))
        else:
            return None
        if label == "char":
            return array.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return array.T.squeeze() if label else array

    def _check_storage(self, node: Any, name: str) -> None:
        if node.is_virtual or node.external:
            raise ValueError(f"{name} is stored outside the file")
        size, held = math.prod(node.shape) * node.dtype.itemsize, node.id.get_storage_size()
        packed = node.id.get_create_plist().get_nfilters() > 0
        if size > max(held * (MOST_INFLATION if packed else 1), _SMALL_BYTES):
            raise ValueError(f"{name} calls for {size:,} bytes, but holds {held:,}")
        require_room(self.path, size)
