"""Recognise the files that hold a whole influence matrix."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.beamlets.matrices import fred, mcsquare, npz, portpy
from pipeline.beamlets.matrices.matfile import is_mat_file
from pipeline.beamlets.matrices.matrad import read_matrad
from pipeline.beamlets.sidecar import Sidecar
from pipeline.beamlets.stored import parsing
from pipeline.core import Influence, Reading

# What else these programs write beside the matrix.
_MCSQUARE_FILES = re.compile(r"Sparse_.*\.(txt|bin)|(Dose|LET|Energy|CT)(_\D.*)?\.(mhd|raw)")
_FRED_FILES = re.compile(r"(.*\.)?(Dose|LETd|Edep|CT)\.(mhd|mha|raw)|(.*\.)?LETd\.bin")
_PORTPY_FILES = re.compile(r".*(Data\.h5|MetaData\.json)|PlannerBeams\.json")


@dataclass(frozen=True)
class MatrixSource:
    path: Path
    files: tuple[Path, ...]
    """Every file of the export, including those that are not read, such as a total dose."""
    slow: bool
    """Whether a cached copy would load faster."""
    reader: Callable[[Path, Sidecar, Reading], Influence]

    def read(self, sidecar: Sidecar, reading: Reading) -> Influence:
        with parsing(self.path, "matrix"):
            influence = self.reader(self.path, sidecar, reading)
        return replace(influence, frame_uid=sidecar.frame_uid)


def find_matrices(files: Sequence[Path]) -> list[MatrixSource]:
    return [source for file in files if (source := _recognise(file, files))]


def _recognise(file: Path, files: Sequence[Path]) -> MatrixSource | None:
    def with_those(pattern: re.Pattern[str], *folders: Path) -> tuple[Path, ...]:
        near = (each for each in files if each.parent in (file.parent, *folders) and each != file)
        return file, *(each for each in near if pattern.fullmatch(each.name))

    if file.name == portpy.VOXELS:
        parts = with_those(_PORTPY_FILES, file.parent / "Beams")
        return MatrixSource(file, parts, True, portpy.read_portpy)
    with file.open("rb") as stream:
        head = stream.read(132)
    if is_mat_file(head):
        uncompressed_v5 = head[124:] == b"\0\1IM\x0e\0\0\0"
        return MatrixSource(file, (file,), not uncompressed_v5, read_matrad)
    if mcsquare.is_mcsquare(head) and mcsquare.is_nominal_dose(file):
        own = rf"{re.escape(file.stem)}\.bin|{mcsquare.scenario_stem(file)}\.(txt|bin)"
        parts = with_those(re.compile(f"{_MCSQUARE_FILES.pattern}|{own}"))
        return MatrixSource(file, parts, False, mcsquare.read_mcsquare)
    if fred.is_fred(head) and fred.is_fred_dose(file):
        return MatrixSource(file, with_those(_FRED_FILES), False, fred.read_fred)
    if npz.is_npz(file, head):
        return MatrixSource(file, (file,), True, npz.read_npz)
    return None
