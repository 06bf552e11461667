"""Recognise the files that hold a whole influence matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline._beamlets.influence import Influence, Reading
from pipeline._beamlets.matrad import is_mat_file, read_matrad


@dataclass(frozen=True)
class MatrixSource:
    path: Path
    files: tuple[Path, ...]
    """Every file of the export, including those that are not read, such as a total dose."""
    slow: bool
    """Whether a cached copy would load faster."""
    reader: Callable[[Path, Any, Reading], Influence]

    def read(self, sidecar: Any, reading: Reading) -> Influence:
        return self.reader(self.path, sidecar, reading)


def find_matrices(files: Sequence[Path]) -> list[MatrixSource]:
    found = []
    for file in files:
        with file.open("rb") as stream:
            if is_mat_file(stream.read(132)):
                found.append(MatrixSource(file, (file,), False, lambda p, _, r: read_matrad(p, r)))
    return found
