"""A script that writes parts of an HDF5 file to its standard output, for hdf5.py.

Each node is a line of JSON, followed by its children or its raw bytes.
It imports nothing of ours, so that it starts quickly.
"""

import faulthandler
import json
import math
import sys
from typing import Any

import h5py
import numpy as np

_SLAB_BYTES = 2**24
_SMALL_BYTES = 2**20


class _Sender:
    def __init__(self, file: Any, request: dict[str, Any]) -> None:
        self.file, self.request = file, request
        # References can lead to one node many times over, but each takes up 8 bytes.
        self.nodes_left = request["file_bytes"] // 8

    def send(self, node: Any, name: str, depth: int) -> None:
        still_alive(self.request)
        self.nodes_left -= 1
        if depth > self.request["most_nesting"] or self.nodes_left < 0:
            raise ValueError("it is nested too deeply")
        if node is None:
            say(kind="none")
        elif isinstance(node, h5py.Group):
            keys, rows = list(node), node.attrs.get("MATLAB_sparse")
            say(kind="group", keys=keys, rows=None if rows is None else int(np.ravel(rows)[0]))
            for key in keys:
                wanted = rows is not None or key in self.request["fields"]
                self.send(member(node, key) if wanted else None, key, depth + 1)
        else:
            self._send_dataset(node, name, depth)

    def _send_dataset(self, node: Any, name: str, depth: int) -> None:
        if node.is_virtual or node.external:
            raise ValueError(f"{name} is stored outside the file")
        size = math.prod(node.shape) * node.dtype.itemsize
        held = min(node.id.get_storage_size(), self.request["file_bytes"])
        packed = node.id.get_create_plist().get_nfilters() > 0
        if size > max(held * (self.request["most_inflation"] if packed else 1), _SMALL_BYTES):
            raise ValueError(f"{name} calls for {size:,} bytes, but holds {held:,}")
        label = node.attrs.get("MATLAB_class", b"")
        label = label.decode() if isinstance(label, bytes) else str(label)
        if node.attrs.get("MATLAB_empty", 0):
            say(kind="array", dtype="f8", shape=[0], label=label)
        elif h5py.check_ref_dtype(node.dtype):
            references = np.ravel(node[()])[: 1 if name in self.request["first_of"] else None]
            say(kind="list", count=len(references), label=label)
            for reference in references:
                self.send(self.file[reference], "", depth + 1)
        elif node.dtype.kind in "fiu":
            dtype = node.dtype.newbyteorder("=")
            say(kind="array", dtype=dtype.str, shape=node.shape, label=label)
            count = node.shape[0] if node.shape else 1
            step = max(1, _SLAB_BYTES * count // max(size, 1))
            for first in range(0, count if size else 0, step):
                still_alive(self.request)
                slab = node[first : first + step] if node.shape else node[()]
                sys.stdout.buffer.write(np.ascontiguousarray(slab, dtype).data)
        else:
            say(kind="none")


def member(group: Any, path: str) -> Any:
    """Only hard links are followed, since any other can lead to another file."""
    for key in filter(None, path.split("/")):
        link = group.get(key, getlink=True)
        if link is None:
            return None
        if not isinstance(link, h5py.HardLink):
            raise ValueError(f"{key} is a link, which could lead outside the file")
        group = group[key]
    return group


def say(**header: Any) -> None:
    sys.stdout.buffer.write(json.dumps(header).encode() + b"\n")


def still_alive(request: dict[str, Any]) -> None:
    """This watchdog fires even while the library loops with the interpreter locked."""
    faulthandler.dump_traceback_later(request["patience_s"], exit=True)


def main() -> None:
    request = json.loads(sys.argv[1])
    still_alive(request)
    try:
        with h5py.File(request["path"], "r", locking=False) as file:
            sender = _Sender(file, request)
            for name in request["names"]:
                sender.send(member(file, name), name, 0)
    except Exception as error:  # h5py has no one error for a damaged file
        say(kind="error", cause=str(error))
        sys.exit(1)


if __name__ == "__main__":
    main()
