"""The `dij` of matRad and pyRadPlan, in a MAT file."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, InputError, require_grid_size, require_memory, to_patient_axes
from pipeline.beamlets.matrices.matfile import Cell, read_mat, resolved
from pipeline.beamlets.sidecar import Sidecar
from pipeline.core import (
    PARTICLES_PER_WEIGHT,
    Beam,
    Columns,
    Influence,
    Reading,
    Scenario,
    Spots,
    checked_columns,
)

_PER_MU = ("numParticlesPerMU", "numOfParticlesPerMU")
# Every ray has these, and most files need few of them parsed.
_DEFERRED = (*_PER_MU, "minMU", "rangeShifter")
_RAY_EXTRAS = (*_DEFERRED, "eqThickness", "sourceRashiDistance")
_PLACEHOLDER_PER_MU = 1e6
_FIELDS = (
    *("doseGrid", "x", "y", "z", "resolution", "direction", "physicalDose", "RBE", "alphaDose"),
    *("beamNum", "rayNum", "bixelNum", "ray", "energy", "rayPos_bev"),
    *("gantryAngle", "couchAngle", "isoCenter", "radiationMode", "SAD"),
    *_RAY_EXTRAS,
)

_Place = tuple[dict[str, Any], int]
"""A spot's ray, and its index there."""


def read_matrad(path: Path, sidecar: Sidecar, reading: Reading) -> Influence:
    variables = read_mat(path, ("dij", "stf"), _FIELDS, ("alphaDose",), _DEFERRED)
    if not isinstance(dij := variables.get("dij"), dict) or "doseGrid" not in dij:
        raise InputError(
            f"{path}: this MAT file has no 'dij' with a 'doseGrid'. "
            "Save dij and stf again with matRad 3 or pyRadPlan."
        )
    from_python = "quantities" in dij or "radDepthCubes" in dij
    columns, others = _dose_cells(path, dij.pop("physicalDose"))
    grid, file_rows = _geometry(path, dij["doseGrid"], from_python, columns.row_count)
    layout = sidecar.layout(
        path, grid.shape_zyx[::-1], grid.spacing_xyz_mm, grid.origin_xyz_mm, "xyz", ""
    )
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
    if isinstance(dij.get("RBE"), np.ndarray) and dij["RBE"].size == 1 and dij["RBE"] != 0:
        rbe = float(dij["RBE"])
        if not 0 < rbe < 10:
            raise ValueError(f"its RBE is {rbe}")
        for each in (matrix, *(scenario.matrix for scenario in scenarios)):
            np.multiply(each.values, rbe, out=each.values)
    if "mAlphaDose" in dij or isinstance(dij.get("alphaDose"), Columns):
        reading.warn(
            f"{path}: its variable-RBE matrices are not used; the plan is in physical dose."
        )
    spots = None
    places: list[_Place] = []
    if "stf" in variables:
        try:
            _defer_unread(path, variables["stf"])
            spots, places = _spots(
                dij, variables["stf"], 0 if from_python else 1, matrix.column_count
            )
        except (KeyError, TypeError, ValueError, IndexError):
            reading.warn(f"{path}: its stf does not fit its dij, so beams and spots are unknown.")
    least_weights, per_mu = _monitor_units(path, dij, places, matrix.column_count)
    if spots is not None:
        spots = replace(spots, particles_per_mu=per_mu)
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


def _dose_cells(path: Path, cell: Any) -> tuple[Columns, list[tuple[str, Columns]]]:
    """The nominal matrix, and the filled cells after it with their names."""
    nominal, *rest = cell if isinstance(cell, list) and cell else [cell]
    if not isinstance(nominal, Columns):
        raise ValueError("physicalDose is not a real sparse matrix")
    others = []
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
    if others:
        entry_bytes = 6 if len(nominal.starts) - 1 <= 2**16 else 8
        everything = nominal, *(item for _, item in others)
        require_memory(
            f"{path}, with its {len(everything)} scenarios",
            sum(entry_bytes * len(each.values) + 8 * each.row_count for each in everything),
        )
    return nominal, others


def _cell_name(cell: Any, index: int) -> str:
    """Indices count from 1, as in MATLAB."""
    if not isinstance(cell, Cell) or len(cell.shape) > 3:
        return f"cell {index + 1}"
    shape = (*cell.shape, 1, 1)[:3]
    ct, shift, range_error = (at + 1 for at in np.unravel_index(index, shape, order="F"))
    return f"{f'CT {ct}, ' if shape[0] > 1 else ''}shift {shift}, range {range_error}"


def _monitor_units(
    path: Path, dij: dict[str, Any], places: list[_Place], count: int
) -> tuple[NDArray[np.float64] | None, NDArray[np.float64] | None]:
    """Each spot's least weight and its particles per MU, where the file has real figures."""
    least_mu = _per_spot(path, dij, places, ("minMU",), count)
    per_mu = _per_spot(path, dij, places, _PER_MU, count)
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
    path: Path, dij: dict[str, Any], places: list[_Place], keys: tuple[str, ...], count: int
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


def _spots(
    dij: dict[str, Any], stf: Any, first_number: int, count: int
) -> tuple[Spots, list[_Place]]:
    numbers = np.column_stack([np.ravel(dij[key]) for key in ("beamNum", "rayNum", "bixelNum")])
    numbers = numbers.astype(np.int64) - first_number
    if len(numbers) != count or numbers.min() < 0:
        raise ValueError("beamlet numbers do not fit")
    stf = _as_list(stf)
    rays = [_as_list(beam["ray"]) for beam in stf]
    beams = tuple(
        Beam(
            float(beam["gantryAngle"]),
            float(beam["couchAngle"]),
            tuple(np.asarray(beam["isoCenter"], dtype=float).reshape(3).tolist()),
            str(beam["radiationMode"]),
        )
        for beam in stf
    )
    places = [(rays[b][r], spot) for b, r, spot in numbers.tolist()]
    spots = Spots(
        tuple(map(_with_beam_line, beams, stf, rays)),
        numbers[:, 0],
        np.array([np.ravel(ray["energy"])[spot] for ray, spot in places], dtype=float),
        np.array([ray["rayPos_bev"][::2] for ray, _ in places], dtype=float),
    )
    if spots.position_xy_mm.shape != (count, 2):
        raise ValueError("a ray's position is not a point")
    return spots, places


def _defer_unread(path: Path, stf: Any) -> None:
    """In v7.3, the rays' extras take seconds to read, and a first ray often settles the matter."""

    @cache
    def rays(first_only: bool) -> list[list[dict[str, Any]]]:
        again = read_mat(path, ("stf",), ("ray", *_RAY_EXTRAS), _DEFERRED if first_only else ())
        return [_as_list(beam["ray"]) for beam in _as_list(again["stf"])]

    def value(beam: int, ray: int, key: str) -> Any:
        return rays(ray == 0)[beam][ray][key]

    for beam, entry in enumerate(_as_list(stf)):
        for ray, fields in enumerate(_as_list(entry["ray"])):
            for key in _DEFERRED:
                if key in fields and fields[key] is None:
                    fields[key] = partial(value, beam, ray, key)


def _with_beam_line(beam: Beam, entry: dict[str, Any], rays: list[dict[str, Any]]) -> Beam:
    """Adds the source distance, and a range shifter that all of the beam's spots share."""
    with suppress(KeyError, TypeError, ValueError):  # both are optional
        if 0 < (source_mm := float(entry["SAD"])) < np.inf:
            beam = replace(beam, source_xy_mm=(source_mm, source_mm))
    with suppress(KeyError, TypeError, ValueError):
        thickness_mm, from_source_mm = 0.0, 0.0
        for ray in rays:
            for shifter in _as_list(resolved(ray["rangeShifter"])):
                here_mm = float(shifter["eqThickness"])
                if not 0 < here_mm < np.inf or thickness_mm not in (0, here_mm):
                    return beam
                thickness_mm = here_mm
                # matRad lets the position follow the skin, ray by ray. Keep the nearest to it.
                from_source_mm = max(from_source_mm, float(shifter["sourceRashiDistance"]))
        distance_mm = max(beam.source_xy_mm[0] - from_source_mm, 0.0) if from_source_mm else 0.0
        beam = replace(beam, shifter_mm=thickness_mm, shifter_distance_mm=distance_mm)
    return beam


def _as_list(structs: Any) -> list[dict[str, Any]]:
    return [structs] if isinstance(structs, dict) else list(structs)
