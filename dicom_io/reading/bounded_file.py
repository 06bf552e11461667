"""A file that pydicom cannot be led to over-read, since it allocates whatever a length claims."""

import io
import zlib
from pathlib import Path
from typing import Any

from dicom_io.limits import MOST_INFLATED_BYTES, require_at_most, require_memory, require_room
from dicom_io.reading.archive import open_file

_SMALL_BYTES = 1 << 16


class BoundedFile(io.BufferedReader):
    def __init__(self, path: Path) -> None:
        stream: Any = open_file(path)
        self._path, self._size_bytes = path, stream.seek(0, io.SEEK_END)
        stream.seek(0)
        super().__init__(stream)

    @property
    def name(self) -> str:
        return str(self._path)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and 0 <= size <= _SMALL_BYTES:
            return super().read(size)
        left_bytes = max(self._size_bytes - self.tell(), 0)
        if size is None or size < 0:  # pydicom asks for all the rest only to inflate it
            self._check_inflated_size()
            size = left_bytes
        elif size > left_bytes:
            raise ValueError(f"an element claims {size:,} bytes, but {left_bytes:,} are left")
        require_room(self._path, size)
        return super().read(size)

    def _check_inflated_size(self) -> None:
        """Deflate states no size, so inflate piece by piece and keep only the count."""
        start, inflater, inflated_bytes = self.tell(), zlib.decompressobj(-zlib.MAX_WBITS), 0
        while not inflater.eof and (piece := super().read(_SMALL_BYTES // 8)):
            inflated_bytes += len(inflater.decompress(piece))
            require_at_most(self._path, "inflated bytes", inflated_bytes, MOST_INFLATED_BYTES)
        require_memory(self._path, 3 * inflated_bytes)
        self.seek(start)
