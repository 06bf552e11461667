"""Beamlets that come as one dose grid each."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from dicom_io import MOST_BEAMLETS, Dose, InputError, require_at_most, require_memory, same_grid
from pipeline.core import Column, Influence, Reading, checked_matrix, stack_columns

_SAMPLES = 8
# A row and a value by column, then a column and a value by row.
_BYTES_PER_NONZERO = 16


def read_grid_files(
    folder: Path, paths: Sequence[Path], read: Callable[[Path], Dose], reading: Reading
) -> Influence:
    """Each thread holds one grid dense at a time."""
    require_at_most(folder, "beamlets", len(paths), MOST_BEAMLETS)
    first = read(paths[0])

    def read_column(path: Path) -> Column:
        dose = first if path is paths[0] else read(path)
        _require_alike(dose, first, paths[0].name)
        flat_gy = dose.dose_gy.reshape(-1)
        rows = np.flatnonzero(flat_gy != 0).astype(np.int32)
        return rows, flat_gy[rows]

    # A few beamlets tell whether all will fit, before the long wait.
    sample = paths[:: max(len(paths) // _SAMPLES, 1)]
    early = dict(zip(sample, reading.workers.map(read_column, sample), strict=True))
    nonzeros = len(paths) * float(np.mean([len(rows) for rows, _ in early.values()]))
    require_memory(folder, _BYTES_PER_NONZERO * nonzeros + 16 * first.grid.voxel_count)
    columns = []
    for column in reading.workers.map(lambda path: early.get(path) or read_column(path), paths):
        columns.append(column)
        reading.advance(len(columns), len(paths))
    depth = len(folder.parts)
    names = ["/".join(path.parts[depth:]) for path in paths]
    sparse = stack_columns(columns, first.grid.voxel_count)
    matrix = checked_matrix(str(folder), sparse, first.grid, reading.workers, names)
    return Influence(
        str(folder),
        "one dose grid per beamlet",
        first.grid,
        matrix,
        rbe=1.0 if first.dose_type == "EFFECTIVE" else None,
        names=names,
        frame_uid=first.frame_uid,
    )


def _require_alike(dose: Dose, first: Dose, name: str) -> None:
    if dose.grid != first.grid and not same_grid(dose.grid, first.grid):
        raise InputError(
            f"{dose.path}: this beamlet's grid has {dose.grid}, but that of {name} has "
            f"{first.grid}. Export every beamlet on the same grid."
        )
    if dose.frame_uid != first.frame_uid:
        raise InputError(
            f"{dose.path}: this beamlet's frame of reference is {dose.frame_uid or 'not given'}, "
            f"but that of {name} is {first.frame_uid or 'not given'}. "
            "Export every beamlet from one patient, in one format."
        )
    if dose.dose_type != first.dose_type:
        raise InputError(
            f"{dose.path}: this beamlet's dose is {dose.dose_type}, but that of {name} "
            f"is {first.dose_type}. Export every beamlet as the same kind of dose."
        )
