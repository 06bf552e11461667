"""The `dij` of matRad and pyRadPlan, in a MAT file."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy.typing import NDArray

from dicom_io import Grid, InputError
from dicom_io._grid import to_patient_axes
from pipeline._beamlets.influence import Beam, Influence, Reading, Spots, checked_matrix

_REMEDY = "Save dij, stf and pln again with matRad 3 or pyRadPlan."


def is_mat_file(head: bytes) -> bool:
    return head.startswith(b"MATLAB ")


def read_matrad(path: Path, reading: Reading) -> Influence:
    try:
        variables = scipy.io.loadmat(path, variable_names=("dij", "stf"), simplify_cells=True)
    except NotImplementedError as error:
        raise InputError(f"{path}: this is a v7.3 MAT file. Save it with '-v7'.") from error
    except Exception as error:  # SciPy has no one error for a damaged file
        raise InputError(f"{path}: cannot read this MAT file ({error}). {_REMEDY}") from error
    try:
        return _influence(path, variables, reading)
    except KeyError as error:
        raise InputError(f"{path}: this MAT file has no {error}. {_REMEDY}") from error
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path}: its dij is not usable: {error}. {_REMEDY}") from error


def _influence(path: Path, variables: dict[str, Any], reading: Reading) -> Influence:
    dij = variables["dij"]
    from_python = "quantities" in dij or "radDepthCubes" in dij
    grid, file_rows = _geometry(dij["doseGrid"], from_python)
    sparse = dij.pop("physicalDose")
    if not scipy.sparse.issparse(sparse):  # a cell per scenario; the first is the nominal one
        sparse = np.ravel(sparse)[0]
    if not scipy.sparse.issparse(sparse):
        raise ValueError("physicalDose is not a sparse matrix")
    by_file_row = checked_matrix(str(path), sparse, grid, reading.workers)
    del sparse
    matrix = by_file_row.take(file_rows, reading.workers)

    rbe = None
    if np.size(dij.get("RBE", [])) == 1 and float(dij["RBE"]) != 0:
        rbe = float(dij["RBE"])
        if not 0 < rbe < 10:
            raise ValueError(f"its RBE is {rbe}")
        np.multiply(matrix.values, rbe, out=matrix.values)
    if any(np.shape(dij.get(key, 0)) for key in ("mAlphaDose", "alphaDose")):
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
    return Influence(str(path), kind, grid, matrix, rbe, spots)


def _geometry(dose_grid: dict[str, Any], from_python: bool) -> tuple[Grid, NDArray[np.int64]]:
    """The grid, and the file's row for each of its voxels."""
    axes_mm = [np.atleast_1d(np.asarray(dose_grid[axis], dtype=float)) for axis in "xyz"]
    steps_mm = []
    for axis, centres_mm in zip("xyz", axes_mm, strict=True):
        gaps_mm = np.diff(centres_mm) if len(centres_mm) > 1 else [dose_grid["resolution"][axis]]
        if not np.ptp(gaps_mm) <= 0.01:
            raise ValueError(f"the dose grid is uneven along {axis}")
        steps_mm.append(float(np.mean(gaps_mm)))
    nx, ny, nz = (len(centres_mm) for centres_mm in axes_mm)
    rows = np.arange(nx * ny * nz)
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
    return Spots(
        beams,
        numbers[:, 0],
        np.array([np.ravel(rays[b][r]["energy"])[spot] for b, r, spot in numbers], dtype=float),
        np.array([rays[b][r]["rayPos_bev"][::2] for b, r, _ in numbers], dtype=float),
    )


def _as_list(structs: Any) -> list[dict[str, Any]]:
    return [structs] if isinstance(structs, dict) else list(structs)
