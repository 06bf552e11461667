"""The `dij` of matRad and pyRadPlan, in a MAT file."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import (
    Grid,
    InputError,
    Warn,
    check_fields,
    require_grid_size,
    require_memory,
    to_patient_axes,
)
from pipeline.beamlets.matrices.matfile import Cell, read_mat, resolved
from pipeline.beamlets.matrices.stf import (
    DEFERRED,
    PER_MU,
    RAY_EXTRAS,
    Place,
    defer_unread,
    read_spots,
)
from pipeline.beamlets.rays import dose_centres_mm, rays_miss_mm, with_isocentres_moved
from pipeline.beamlets.sidecar import Sidecar
from pipeline.core import (
    PARTICLES_PER_WEIGHT,
    Columns,
    Influence,
    Matrix,
    Reading,
    Scenario,
    Spots,
    checked_columns,
)

_PLACEHOLDER_PER_MU = 1e6
_NEAR_RAY_MM = 6.0
_FIELDS = (
    *("doseGrid", "x", "y", "z", "resolution", "direction", "physicalDose", "RBE", "alphaDose"),
    *("ctGrid", "scaleFactor"),
    *("beamNum", "rayNum", "bixelNum", "ray", "energy", "rayPos_bev"),
    *("gantryAngle", "couchAngle", "isoCenter", "radiationMode", "SAD"),
    *RAY_EXTRAS,
)


def read_matrad(path: Path, sidecar: Sidecar, reading: Reading) -> Influence:
    variables = read_mat(path, ("dij", "stf"), _FIELDS, ("alphaDose",), DEFERRED)
    if not isinstance(dij := variables.get("dij"), dict) or "doseGrid" not in dij:
        raise InputError(
            f"{path}: this MAT file has no 'dij' with a 'doseGrid'. "
            "Save dij and stf again with matRad 3 or pyRadPlan."
        )
    known = ((name, partial(dij.get, name)) for name in dij)
    check_fields(known, "matrad", f"{path}: its dij", "Save each dij on its own.", reading.warn)
    from_python = "quantities" in dij or ("radDepthCubes" in dij and _counts_from_0(dij))
    columns, others = _dose_cells(path, dij.pop("physicalDose"), reading.warn)
    grid, file_rows = _geometry(path, dij["doseGrid"], from_python, columns.row_count)
    layout = sidecar.layout(
        path, grid.shape_zyx[::-1], grid.spacing_xyz_mm, grid.origin_xyz_mm, "xyz", ""
    )
    moved_mm = np.subtract(layout.grid.origin_xyz_mm, grid.origin_xyz_mm)
    grid, placed = layout.grid, layout.file_rows(path)
    file_rows = placed if sidecar.order else file_rows[placed]
    matrix = checked_columns(str(path), columns, reading.workers, file_rows)
    scenarios = []
    while others:  # each of the file's copies is let go as soon as it is converted
        name, columns = others.pop(0)
        source = f"{path}, scenario '{name}'"
        scenarios.append(
            Scenario(name, checked_columns(source, columns, reading.workers, file_rows))
        )

    rbe = None
    if np.size(dij.get("RBE", 0)) > 1 and np.ptp(dij["RBE"]):
        reading.warn(
            f"{path}: its RBE is not one number, and is not used; the plan is in physical dose."
        )
    elif np.size(dij.get("RBE", 0)) > 1:
        dij["RBE"] = np.ravel(dij["RBE"])[:1].reshape(())
    if isinstance(dij.get("RBE"), np.ndarray) and dij["RBE"].size == 1 and dij["RBE"] != 0:
        rbe = float(dij["RBE"])
        if not 0 < rbe < 10:
            raise ValueError(f"its RBE is {rbe}")
        for each in (matrix, *(scenario.matrix for scenario in scenarios)):
            np.multiply(each.values, rbe, out=each.values)
    if "mAlphaDose" in dij or isinstance(dij.get("alphaDose"), Columns):
        reading.warn(
            f"{path}: its variable-RBE matrices are not used, since only a constant RBE is."
        )
    spots = None
    places: list[Place] = []
    if "stf" in variables:
        try:
            defer_unread(path, variables["stf"])
            spots, places = read_spots(
                dij, variables["stf"], 0 if from_python else 1, matrix.column_count
            )
        except (KeyError, TypeError, ValueError, IndexError):
            reading.warn(f"{path}: its stf does not fit its dij, so beams and spots are unknown.")
    least_weights, per_mu = _monitor_units(path, dij, places, matrix.column_count)
    if spots is not None:
        spots = replace(spots, particles_per_mu=per_mu)
        spots = _in_patient_coordinates(path, dij, spots, moved_mm, matrix, grid, reading.warn)
    kind = "pyRadPlan matrix" if from_python else "matRad matrix"
    photons = spots is not None and spots.beams[0].radiation == "photons"
    unit = "the exporter's unit of fluence" if photons else "a million particles"
    note = f"A weight of 1 is {unit}{'' if spots else ', if these are ions'}."
    return Influence(
        str(path),
        kind,
        grid,
        matrix,
        rbe,
        spots,
        notes=(note,),
        scenarios=tuple(scenarios),
        least_weights=least_weights,
    )


def _counts_from_0(dij: dict[str, Any]) -> bool:
    return isinstance(numbers := dij.get("beamNum"), np.ndarray) and not numbers.all()


def _in_patient_coordinates(
    path: Path,
    dij: dict[str, Any],
    spots: Spots,
    moved_mm: NDArray[np.float64],
    matrix: Matrix,
    grid: Grid,
    warn: Warn,
) -> Spots:
    """Before 3.1, matRad counted the isocentre from a corner of the CT. The dose tells which."""
    centres_mm = dose_centres_mm(matrix, grid)
    near_mm = max(_NEAR_RAY_MM, *grid.spacing_xyz_mm)
    given = with_isocentres_moved(spots, moved_mm)
    if (miss_mm := rays_miss_mm(given, centres_mm)) <= near_mm / 2:
        return given
    with suppress(KeyError, TypeError, ValueError, IndexError):
        cube = dij.get("ctGrid") or dij["doseGrid"]
        corner_mm = [float(np.ravel(cube[a])[0]) - float(cube["resolution"][a]) for a in "xyz"]
        older = with_isocentres_moved(given, np.array(corner_mm))
        if rays_miss_mm(older, centres_mm) <= min(near_mm, miss_mm / 2):
            warn(
                f"{path}: its isocentres count from a corner of the CT, as before matRad 3.1. "
                "They were turned into patient coordinates."
            )
            return older
    if miss_mm > near_mm:
        warn(
            f"{path}: the rays of its stf pass {miss_mm:.0f} mm from their own dose, so the beams "
            "in the exported plan would not give this dose. Save the stf that the dij was made "
            "from."
        )
    return given


def _dose_cells(path: Path, cell: Any, warn: Warn) -> tuple[Columns, list[tuple[str, Columns]]]:
    """The nominal matrix, and the filled cells after it with their names."""
    nominal, *rest = cell if isinstance(cell, list) and cell else [cell]
    if not isinstance(nominal, Columns):
        raise ValueError("physicalDose is not a real sparse matrix")
    others, places = [], []
    for index, item in enumerate(rest, 1):
        if isinstance(item, np.ndarray) and not item.any():  # pyRadPlan writes 0 for nothing
            continue
        name = _cell_name(cell, index)
        if not isinstance(item, Columns):
            raise ValueError(f"the scenario '{name}' is not a real sparse matrix")
        if not item.starts.any():  # allocated, but never calculated
            continue
        if (item.row_count, len(item.starts)) != (nominal.row_count, len(nominal.starts)):
            raise InputError(
                f"{path}: the scenario '{name}' has {len(item.starts) - 1} beamlets on "
                f"{item.row_count} voxels, but the nominal one has {len(nominal.starts) - 1} on "
                f"{nominal.row_count}. Calculate all scenarios with one stf and one dose grid."
            )
        others.append((name, item))
        places.append(index)
    if others and _on_diagonal(cell, places):
        warn(
            f"{path}: its scenarios look like matRad's random ones, so the first, which is planned "
            "on and exported, may not be the nominal one. It is only if includeNominalScenario was "
            "set."
        )
    if others:
        entry_bytes = 6 if len(nominal.starts) - 1 <= 2**16 else 8
        everything = nominal, *(item for _, item in others)
        require_memory(
            f"{path}, with its {len(everything)} scenarios",
            sum(entry_bytes * len(each.values) + 8 * each.row_count for each in everything),
        )
    return nominal, others


def _on_diagonal(cell: Any, places: list[int]) -> bool:
    """Whether each filled cell has a shift and a range error of its own."""
    side = math.isqrt(len(cell))
    shape = cell.shape if isinstance(cell, Cell) else (1, side, len(cell) // side)
    if len(shape) != 3 or shape[1] != shape[2] or math.prod(shape) != len(cell):
        return False
    _, shift, range_error = np.unravel_index(places, shape, order="F")
    return bool(shift.any() and np.array_equal(shift, range_error))


def _cell_name(cell: Any, index: int) -> str:
    """Indices count from 1, as in MATLAB."""
    if not isinstance(cell, Cell) or len(cell.shape) > 3:
        return f"cell {index + 1}"
    shape = (*cell.shape, 1, 1)[:3]
    ct, shift, range_error = (at + 1 for at in np.unravel_index(index, shape, order="F"))
    return f"{f'CT {ct}, ' if shape[0] > 1 else ''}shift {shift}, range {range_error}"


def _monitor_units(
    path: Path, dij: dict[str, Any], places: list[Place], count: int
) -> tuple[NDArray[np.float64] | None, NDArray[np.float64] | None]:
    """Each spot's least weight and its particles per MU, where the file has real figures."""
    least_mu = _per_spot(path, dij, places, ("minMU",), count)
    per_mu = _per_spot(path, dij, places, PER_MU, count)
    if per_mu is not None and not per_mu.all():
        raise InputError(
            f"{path}: its numParticlesPerMU is 0 for some spots. Correct or remove it."
        )
    if per_mu is not None and np.all(per_mu == _PLACEHOLDER_PER_MU):
        per_mu = None
    if least_mu is None or not least_mu.any():
        return None, per_mu
    particles = _PLACEHOLDER_PER_MU if per_mu is None else per_mu
    return least_mu * (particles / PARTICLES_PER_WEIGHT), per_mu


def _per_spot(
    path: Path, dij: dict[str, Any], places: list[Place], keys: tuple[str, ...], count: int
) -> NDArray[np.float64] | None:
    """From the dij, or else from the rays. One number stands for all spots of its holder."""

    def figures(holder: dict[str, Any]) -> NDArray[np.float64] | None:
        for key in keys:
            if (value := resolved(holder.get(key))) is not None and np.size(value):
                holder[key] = value  # a ray is asked once per spot
                return np.asarray(value, dtype=float).ravel()
        return None

    try:
        values = figures(dij)
        if values is None or values.tolist() == [0]:  # pyRadPlan writes 0 for nothing
            rays = {id(ray): ray for ray, _ in places}
            found = {key: each for key, ray in rays.items() if (each := figures(ray)) is not None}
            if not any(each.any() for each in found.values()):
                return None
            held = ((found[id(ray)], spot) for ray, spot in places)
            values = np.array([each[spot if len(each) > 1 else 0] for each, spot in held])
        values = np.broadcast_to(values, count).copy()
    except (ValueError, TypeError, LookupError) as error:
        raise InputError(
            f"{path}: its {keys[0]} does not give a number for each of the {count} spots. "
            "Correct or remove it."
        ) from error
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        raise InputError(
            f"{path}: its {keys[0]} is {values[bad[0]]:g} for spot {bad[0] + 1}, but must be "
            "finite and not negative. Correct or remove it."
        )
    return values


def _geometry(
    path: Path, dose_grid: dict[str, Any], from_python: bool, row_count: int
) -> tuple[Grid, NDArray[np.int64]]:
    """The grid, and the file's row for each of its voxels."""
    axes_mm = [np.atleast_1d(np.asarray(dose_grid[axis], dtype=float)) for axis in "xyz"]
    steps_mm = []
    for axis, centres_mm in zip("xyz", axes_mm, strict=True):
        gaps_mm = np.diff(centres_mm) if len(centres_mm) > 1 else [dose_grid["resolution"][axis]]
        if not np.ptp(gaps_mm) <= 0.01:
            raise ValueError(f"the dose grid is uneven along {axis}")
        steps_mm.append(float(np.mean(gaps_mm)))
    nx, ny, nz = (len(centres_mm) for centres_mm in axes_mm)
    require_grid_size(path, (nx, ny, nz))
    if nx * ny * nz != row_count:
        raise ValueError(f"the matrix has {row_count} rows, but the grid {nx * ny * nz} voxels")
    require_memory(path, 64 * row_count)
    rows = np.arange(row_count)
    if from_python:  # pyRadPlan 0.5 transposes each slice as if it had nx rows of ny voxels
        rows_zyx = rows.reshape(nz, ny, nx).transpose(0, 2, 1).reshape(nz, ny, nx)
    else:
        rows_zyx = rows.reshape(nz, nx, ny).transpose(0, 2, 1)
    # pyRadPlan's x, y and z count on from the origin as if the direction were the identity.
    direction = np.asarray(dose_grid.get("direction", np.eye(3)), dtype=float).reshape(3, 3)
    first_mm = np.array([centres_mm[0] for centres_mm in axes_mm])
    grid, rows_zyx = to_patient_axes(rows_zyx, first_mm, (direction * steps_mm).T[::-1])
    return grid, rows_zyx.ravel()
