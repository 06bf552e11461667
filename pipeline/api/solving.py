"""Weights for a matrix in memory."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dicom_io import Grid, InputError, Warn
from pipeline.api.beamlets import Beamlets, as_influence, as_sparse
from pipeline.api.regions import Region
from pipeline.api.results import Result, result_of
from pipeline.beamlets import with_rbe
from pipeline.core import Influence, Prescription, Progress, Reading, Workers
from pipeline.prescription import prescription_from, read_prescription
from pipeline.solver import SOLVERS, Algorithm, Callback, SolverOptions
from pipeline.structures import Case, VoxelRegion, check_volumes, resolve_names, suggest
from pipeline.workflows import StartFrom, read_earlier, solve_case, solve_rows, with_priors

Goals = Mapping[str, Sequence[str | Mapping[str, Any]]] | str | PathLike[str]
"""Shaped like a prescription's `[goals]`, or the path of a prescription."""
EarlierPlan = Result | ArrayLike | str | PathLike[str]
"""A result, its weights, or the folder that it was written to."""


def solve(
    matrix: Any,
    structures: Mapping[str, ArrayLike | Region],
    goals: Goals,
    *,
    voxel_cc: float | None = None,
    solver: str | Algorithm = SOLVERS[0],
    cycles: int | None = None,
    time_limit_s: float | None = None,
    tighten: bool = False,
    min_weight: float = 0.0,
    threads: int | None = None,
    start: EarlierPlan | None = None,
    explain: bool = True,
    callback: Callback | None = None,
) -> Result:
    """Find weights for `Beamlets`, or a voxels × beamlets matrix in Gy per unit weight.

    On regions from `rasterize`, goals are judged within the contours, as `plan` judges them.
    A structure can also be its row numbers, or a mask over the rows. Goals are then judged on
    whole rows, and those in cc need `voxel_cc`. No file is written.

    `start` is an earlier `Result`, whose solver state comes along, or its folder, or weights.
    `solver` is a name, or a function that takes a problem and returns weights. `callback` gets
    the state after each cycle, and stops the solve by returning True.
    """
    options = SolverOptions(
        solver, cycles, time_limit_s, tighten, min_weight, explain=explain, callback=callback
    )
    progress, earlier = Progress(), read_earlier(start_of(start))
    prescription = read_goals(goals, progress.warn)
    prescription.require_goals()
    regions = {name: each for name, each in structures.items() if isinstance(each, Region)}
    if regions and len(regions) < len(structures):
        raise InputError("the structures mix regions and rows. Give each region's .rows instead.")
    with Workers(threads) as workers:
        reading = Reading(workers, progress.warn, lambda *_, **__: None)
        if regions:
            case, beamlets = _within_contours(matrix, regions, prescription, reading)
            solved = solve_case(case, beamlets, options, earlier, workers, progress)
        else:
            rows, row_cc, beamlets = _on_rows(matrix, structures, prescription, voxel_cc, reading)
            solved = solve_rows(
                rows, row_cc, prescription, beamlets, options, earlier, workers, progress
            )
    return result_of(solved.findings, solved.saved, progress.warnings, has_grid=bool(regions))


def start_of(earlier: EarlierPlan | None) -> StartFrom | None:
    if isinstance(earlier, str | PathLike):
        return Path(earlier)
    if not isinstance(earlier, Result):
        return earlier
    saved = earlier._saved
    # The solver's state does not belong to weights that the caller has changed since.
    if saved and (saved.fit.unit_mu or np.array_equal(saved.start.weights, earlier.weights)):
        return saved
    return earlier.weights


def read_goals(goals: Goals, warn: Warn) -> Prescription:
    if isinstance(goals, str | PathLike):
        prescription = read_prescription(Path(goals))
    else:
        prescription = prescription_from({"goals": goals}, "the goals")
    for note in prescription.notes:
        warn(note)
    return prescription


def _within_contours(
    matrix: Any,
    regions: Mapping[str, Region],
    prescription: Prescription,
    reading: Reading,
) -> tuple[Case, Influence]:
    first, warn = next(iter(regions.values())), reading.warn
    patient = first._patient
    if any(each._patient.structure_set is not patient.structure_set for each in regions.values()):
        raise InputError("the regions are of several patients. Rasterize those of one.")
    given = matrix if isinstance(matrix, Beamlets) else Beamlets(matrix, first.grid)
    beamlets = as_influence(given, reading)
    patient.require_same_frame(beamlets.source, beamlets.frame_uid)
    # Each call of rasterize makes its own structures, so they are found again by name.
    own = {each.name: each for each in patient.structures}
    known = {name: own.get(r._structure.name, r._structure) for name, r in regions.items()}
    case = with_priors(resolve_names(patient, prescription, warn, known), warn)
    return case, with_rbe(beamlets, prescription, warn)


def _on_rows(
    matrix: Any,
    structures: Mapping[str, Any],
    prescription: Prescription,
    voxel_cc: float | None,
    reading: Reading,
) -> tuple[dict[str, VoxelRegion], float, Influence]:
    """The structures, the cc that a row stands for, and the beamlets."""
    if isinstance(matrix, Beamlets):
        voxel_cc = matrix.grid.voxel_cc if voxel_cc is None else voxel_cc
    else:
        sparse = as_sparse(matrix)
        matrix = Beamlets(sparse, Grid((0, 0, 0), (1, 1, 1), (1, 1, sparse.shape[0])))
    if index := next((goal for goal in prescription.goals if goal.index), None):
        raise InputError(f'"{index}" needs contours. Solve on the regions from rasterize.')
    if voxel_cc is None and all(goal.volume_unit == "%" for goal in prescription.goals):
        voxel_cc = 1.0
    if voxel_cc is None or not 0 < voxel_cc < math.inf:
        raise InputError(f"voxel_cc is {voxel_cc}. Give the volume that one row stands for.")
    regions = {
        name: VoxelRegion(_rows(name, structures, matrix.grid.voxel_count), voxel_cc)
        for name in prescription.structure_names
    }
    check_volumes(prescription, {name: region.volume_cc for name, region in regions.items()})

    beamlets = as_influence(matrix, reading)
    return regions, voxel_cc, with_rbe(beamlets, prescription, reading.warn)


def _rows(name: str, structures: Mapping[str, ArrayLike], row_count: int) -> NDArray[np.int32]:
    if name not in structures:
        raise InputError(
            f'the goals: there is no structure "{name}". {suggest(name, [*structures])}'
        )
    rows = np.ravel(structures[name])
    if rows.dtype == np.bool_ and len(rows) == row_count:
        rows = np.flatnonzero(rows)
    if rows.dtype.kind not in "iu" or not len(rows) or rows.min() < 0 or rows.max() >= row_count:
        raise InputError(
            f'the structure "{name}" is empty or does not fit the matrix. Give row numbers from 0 '
            f"to {row_count - 1}, or a mask of {row_count} booleans."
        )
    return np.unique(rows).astype(np.int32)
