"""The `dij` of matRad and pyRadPlan, in a MAT file."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, InputError
from dicom_io._grid import to_patient_axes
from dicom_io._limits import require_grid_size, require_memory
from pipeline._beamlets.influence import Beam, Columns, Influence, Reading, Spots, checked_columns
from pipeline._beamlets.matfile import read_mat
from pipeline._beamlets.sidecar import Sidecar

_FIELDS = (
    *("doseGrid", "x", "y", "z", "resolution", "direction", "physicalDose", "RBE", "alphaDose"),
    *("beamNum", "rayNum", "bixelNum", "ray", "energy", "rayPos_bev"),
    *("gantryAngle", "couchAngle", "isoCenter", "radiationMode"),
)


def read_matrad(path: Path, sidecar: Sidecar, reading: Reading) -> Influence:
    # These cells have a matrix per error scenario; the first is the nominal one.
    variables = read_mat(path, ("dij", "stf"), _FIELDS, first_of=("physicalDose", "alphaDose"))
    if not isinstance(dij := variables.get("dij"), dict) or "doseGrid" not in dij:
        raise InputError(
            f"{path}: this MAT file has no 'dij' with a 'doseGrid'. "
            "Save dij and stf again with matRad 3 or pyRadPlan."
        )
    from_python = "quantities" in dij or "radDepthCubes" in dij
    if not isinstance(columns := dij.pop("physicalDose"), Columns):
        raise ValueError("physicalDose is not a real sparse matrix")
    grid, file_rows = _geometry(path, dij["doseGrid"], from_python, columns.row_count)
    grid, placed = sidecar.place(
        path, grid.shape_zyx[::-1], grid.spacing_xyz_mm, grid.origin_xyz_mm, "xyz", ""
    )
    file_rows = placed if sidecar.order else file_rows[placed]
    matrix = checked_columns(str(path), columns, reading.workers, file_rows)

    rbe = None
    if isinstance(dij.get("RBE"), np.ndarray) and dij["RBE"].size == 1 and dij["RBE"] != 0:
        rbe = float(dij["RBE"])
        if not 0 < rbe < 10:
            raise ValueError(f"its RBE is {rbe}")
        np.multiply(matrix.values, rbe, out=matrix.values)
    if "mAlphaDose" in dij or isinstance(dij.get("alphaDose"), Columns):
        reading.warn(
            f"{path}: its variable-RBE matrices are not used; the plan is in physical dose."
        )
    spots = None
    if "stf" in variables:
        try:
            spots = _spots(dij, variables["stf"], 0 if from_python else 1, matrix.column_count)
        except (KeyError, TypeError, ValueError, IndexError):
            reading.warn(f"{path}: its stf does not fit its dij, so beams and spots are unknown.")
    kind = "pyRadPlan matrix" if from_python else "matRad matrix"
    photons = spots is not None and spots.beams[0].radiation == "photons"
    unit = "the exporter's unit of fluence" if photons else "a million particles"
    note = f"A weight of 1 is {unit}{'' if spots else ', if these are ions'}."
    return Influence(str(path), kind, grid, matrix, rbe, spots, notes=(note,))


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


def _spots(dij: dict[str, Any], stf: Any, first_number: int, count: int) -> Spots:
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
    spots = Spots(
        beams,
        numbers[:, 0],
        np.array([np.ravel(rays[b][r]["energy"])[spot] for b, r, spot in numbers], dtype=float),
        np.array([rays[b][r]["rayPos_bev"][::2] for b, r, _ in numbers], dtype=float),
    )
    if spots.position_xy_mm.shape != (count, 2):
        raise ValueError("a ray's position is not a point")
    return spots


def _as_list(structs: Any) -> list[dict[str, Any]]:
    return [structs] if isinstance(structs, dict) else list(structs)
