"""MCsquare's sparse beamlet dose: a text header and a binary of runs."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import (
    MOST_BEAMLETS,
    InputError,
    read_start,
    require_at_most,
    require_bytes,
    require_grid_size,
    require_memory,
)
from pipeline.beamlets.matrices.entries import mapped
from pipeline.beamlets.sidecar import Sidecar
from pipeline.beamlets.stored import named_file, parsing
from pipeline.core import (
    Columns,
    Influence,
    Reading,
    Scenario,
    checked_columns,
    decode_loosely,
    kernel,
)

# From eV/g per proton to Gy per million protons.
_GY_PER_VALUE = 1.602176e-16 * 1e6
_SPOT_WORDS = 5
_MIRRORS = 'OpenTPS stores its CT with mirror = "xy", and matRad with mirror = "x".'


def is_mcsquare(head: bytes) -> bool:
    return decode_loosely(head).lstrip().startswith("# MCsquare sparse matrix")


def is_nominal_dose(path: Path) -> bool:
    """LET, energy and error scenarios have the same header, so only the name tells."""
    return not re.search(r"Sparse_(LET|Energy)|_Scenario_\d", path.name)


def require_nominal_dose(path: Path) -> None:
    """For a file that the user named, which would otherwise stand for its whole export."""
    header = path.with_suffix(".txt") if path.suffix == ".bin" else path
    if is_nominal_dose(path) or not header.is_file():
        return
    with header.open("rb") as stream:
        if is_mcsquare(stream.read(132)):
            raise InputError(
                f"{path}: this is an error scenario, LET or energy of MCsquare, not the nominal "
                "dose. Name Sparse_Dose.txt, Sparse_Dose_Nominal.txt or their folder instead; "
                "the scenarios beside it are then read too."
            )


def scenario_stem(nominal: Path) -> str:
    """A pattern for its scenarios' names, whose groups are their number and their count."""
    return re.escape(nominal.stem.removesuffix("_Nominal")) + r"_Scenario_(\d+)-(\d+)"


def read_mcsquare(path: Path, sidecar: Sidecar, reading: Reading) -> Influence:
    header = _header(path)
    nx, ny, nz = map(int, header["ImageSize"].split())
    x_mm, y_mm, z_mm = map(float, header["VoxelSpacing"].split())
    require_grid_size(path, (nx, ny, nz))
    spot_count = int(header["NbrSpots"])
    require_at_most(path, "beamlets", spot_count, MOST_BEAMLETS)
    binary = named_file(path, header["BinaryFile"])
    if others := _scenario_files(path, header, reading):
        sizes = [file.stat().st_size for file in (binary, *(each for _, _, each in others))]
        # Four bytes of a file become at most eight, and one file is unpacked at a time.
        kept_bytes = (1.5 if spot_count <= 2**16 else 2) * sum(sizes) + 8 * nx * ny * nz * len(
            sizes
        )
        require_memory(f"{path}, with its {len(sizes)} scenarios", kept_bytes + 2 * max(sizes))
    columns, labels = _columns(binary, spot_count, nx * ny * nz)
    require_memory(path, 48 * columns.row_count)
    try:
        layout = sidecar.layout(path, (nx, ny, nz), (x_mm, y_mm, z_mm), order="xyz")
        grid, file_rows = layout.grid, layout.file_rows(path)
    except InputError as error:
        if sidecar.mirror is None:
            raise InputError(f"{error}\n# {_MIRRORS}") from error
        raise
    matrix = checked_columns(str(path), columns, reading.workers, file_rows)
    scenarios = []
    for name, file, binary in others:
        del columns
        columns, own_labels = _columns(binary, spot_count, grid.voxel_count)
        if len(moved := np.flatnonzero((own_labels != labels).any(axis=1))):
            raise _differs(file, path, f"spot {moved[0] + 1} has another field, layer or position")
        scenarios.append(
            Scenario(name, checked_columns(str(file), columns, reading.workers, file_rows))
        )
    for each in (matrix, *(scenario.matrix for scenario in scenarios)):
        np.multiply(each.values, _GY_PER_VALUE, out=each.values)
    notes = ("A weight of 1 is a million protons.",)
    return Influence(
        str(path),
        "MCsquare matrix",
        grid,
        matrix,
        notes=notes,
        scenarios=tuple(scenarios),
        particle="protons",
    )


def _header(path: Path) -> dict[str, str]:
    lines = [line.partition("=") for line in decode_loosely(read_start(path, 2**16)).splitlines()]
    return {key.strip(): value.strip() for key, _, value in lines}


def _scenario_files(
    nominal: Path, expected: dict[str, str], reading: Reading
) -> list[tuple[str, Path, Path]]:
    """The name, header and binary of each scenario, in MCsquare's order."""
    pattern = re.compile(scenario_stem(nominal) + r"\.txt")
    matches = ((pattern.fullmatch(file.name), file) for file in nominal.parent.iterdir())
    numbered = sorted((int(match[1]), int(match[2]), file) for match, file in matches if match)
    found: dict[str, tuple[str, Path, Path]] = {}
    for number, _, file in numbered:
        header = _header(file)
        with parsing(file, "scenario", "Export it again, or remove it"):
            for key in ("NbrSpots", "ImageSize", "VoxelSpacing"):
                if _numbers(header[key]) != _numbers(expected[key]):
                    raise _differs(file, nominal, f"{key} is {header[key]}, not {expected[key]}")
            name = _errors(header) or f"scenario {number}"
            binary = named_file(file, header["BinaryFile"])
        while name in found:
            name += f" (scenario {number})"
        found[name] = name, file, binary
    if counts := {count for _, count, _ in numbered} - {len(numbered)}:
        reading.warn(
            f"{nominal}: {len(numbered)} scenarios are beside it, but their names speak of "
            f"{max(counts)}. Only those present are used; check that they are one whole run."
        )
    return list(found.values())


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split()]


def _errors(header: dict[str, str]) -> str:
    """MCsquare gives set-up errors in cm along its own axes, and range errors in percent.

    Its range error scales the densities, so a positive one makes the range shorter.
    """
    parts = []
    for label, key in (("", "Systematic"), ("random ", "Random")):
        errors_cm = _numbers(header.get(f"Scenario_{key}SetupError", "0 0 0"))
        for axis, error_cm in zip("xyz", errors_cm, strict=True):
            if error_cm:
                parts.append(f"{label}{axis} {10 * error_cm:{'' if label else '+'}.3g} mm")
    if percent := float(header.get("Scenario_SystematicRangeError", 0)):
        parts.append(f"range {-percent:+.3g}%")
    return ", ".join(parts)


def _differs(file: Path, nominal: Path, cause: str) -> InputError:
    return InputError(
        f"{file}: this scenario's beamlets differ from those of {nominal.name} ({cause}). "
        "Calculate all scenarios in one run, or move this one out of the folder."
    )


def _columns(path: Path, spot_count: int, voxel_count: int) -> tuple[Columns, NDArray[np.uint32]]:
    """Also the words that hold each spot's field, layer, x and y."""
    data = mapped(path)
    require_bytes(path, 4 * _SPOT_WORDS * spot_count, len(data))
    require_memory(path, 2 * len(data))
    words = np.frombuffer(data, "<u4", len(data) // 4)
    starts = np.zeros(spot_count + 1, np.int64)
    rows, bits = np.empty(len(words), np.int32), np.empty(len(words), np.uint32)
    labels = np.empty((spot_count, _SPOT_WORDS - 1), np.uint32)
    if 4 * _unpack_runs(words, voxel_count, starts, rows, bits, labels) != len(data):
        raise InputError(
            f"{path}: it does not hold the {spot_count} spots on the grid that its header gives. "
            "It is damaged, cut short or from another run; export both files again."
        )
    values = bits[: starts[-1]].view(np.float32)
    return Columns(starts, rows[: starts[-1]], values, voxel_count), labels


@kernel
def _unpack_runs(
    words: NDArray, voxel_count: int, starts: NDArray, rows: NDArray, bits: NDArray, labels: NDArray
) -> int:
    """The number of words used, or -1 if they make no sense."""
    at = filled = 0
    for spot in range(len(starts) - 1):
        if at + _SPOT_WORDS > len(words):
            return -1
        end = filled + int(words[at])
        for word in range(1, _SPOT_WORDS):
            labels[spot, word - 1] = words[at + word]
        at += _SPOT_WORDS
        while filled < end:
            if at + 2 > len(words):
                return -1
            length, first = np.int64(words[at]), np.int64(words[at + 1])
            at += 2
            if filled + length > end or at + length > len(words) or first + length > voxel_count:
                return -1
            for step in range(length):
                rows[filled], bits[filled] = first + step, words[at]
                filled += 1
                at += 1
        starts[spot + 1] = filled
    return at
