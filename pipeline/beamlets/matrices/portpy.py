"""The JSON and HDF5 folder of PortPy, and of the Eclipse scripting export."""

import json
import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import (
    MOST_BEAMLETS,
    Grid,
    InputError,
    check_fields,
    require_at_most,
    require_grid_size,
    require_memory,
)
from pipeline.beamlets.matrices.entries import from_entries
from pipeline.beamlets.matrices.hdf5 import read_hdf5
from pipeline.beamlets.sidecar import Sidecar
from pipeline.beamlets.stored import named_file, parsing
from pipeline.core import (
    Beam,
    Columns,
    Influence,
    Matrix,
    Pixels,
    Reading,
    checked_columns,
    text_of,
)

VOXELS = "OptimizationVoxels_MetaData.json"
_ROUNDING_MM = 0.0051
_MAP, _POSITIONS = "ct_to_dose_voxel_map", "voxel_coordinate_XYZ_mm"


def read_portpy(path: Path, sidecar: Sidecar, reading: Reading) -> Influence:
    """`path` is the description of the voxels."""
    voxels = _json(path)
    row_map, positions_mm = (
        _dataset(path, voxels.get(f"{key}_File")) for key in (_MAP, _POSITIONS)
    )
    if row_map is not None:
        kind, row_count = "PortPy matrix", int(row_map.max()) + 1
        grid, rows = _from_map(path, voxels, row_map, sidecar, reading)
    elif positions_mm is not None:
        kind, row_count = "Eclipse matrix", len(positions_mm)
        grid, rows = _from_positions(path, voxels, positions_mm)
    else:
        raise ValueError(f"it has neither {_MAP} nor {_POSITIONS}")
    if positions_mm is not None:
        row_count = max(row_count, len(positions_mm))
    require_at_most(path, "voxels", row_count, max(np.size(row_map), np.size(positions_mm)))
    layout = sidecar.layout(
        path, grid.shape_zyx[::-1], grid.spacing_xyz_mm, grid.origin_xyz_mm, "xyz", ""
    )
    grid, placed = layout.grid, layout.file_rows(path)
    if len(placed) != len(rows):
        raise ValueError("beamlets.toml gives a grid of another size")
    rows = np.where(rows < 0, row_count, rows)[placed]  # an extra, empty row

    beams, parts = _beams(path.parent), []
    for beam in beams.values():
        parts.append(_beam_columns(*beam, row_count))
        reading.advance(len(parts), len(beams))
    require_memory(path, sum(part.rows.nbytes + part.values.nbytes for part in parts))
    columns = Columns(
        np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)])),
        np.concatenate([part.rows for part in parts]),
        np.concatenate([part.values for part in parts]),
        row_count + 1,
    )
    del parts
    by_row = checked_columns(str(path), columns, reading.workers).to_scipy()
    del columns
    require_memory(path, 14 * int(np.diff(by_row.indptr)[rows].sum()) + 24 * len(rows))
    notes = (
        "A weight of 1 is the exporter's unit of beamlet intensity, in one fraction.",
        f"The beams read are {', '.join(beams)}.",
        "The sparse table was read. It lacks the scatter below the exporter's threshold, so every "
        "dose is somewhat too low, most of all outside the fields.",
    )
    matrix, pixels = Matrix.of_scipy(by_row[rows]), _pixels(beams.values())
    return Influence(str(path.parent), kind, grid, matrix, notes=notes, pixels=pixels)


def _pixels(beams: Iterable[tuple[Path, dict[str, Any]]]) -> tuple[Pixels, ...]:
    """Empty unless they are photon beams, described in full. A plan of fluence needs none of it."""
    found = []
    for path, beam in beams:
        name, suffix, _ = str(beam["influenceMatrixSparse_File"]).partition(".h5/")
        keys = [f"beamlets/{key}_mm" for key in ("position_x", "position_y", "width", "height")]
        try:
            table = np.array(
                [np.ravel(v) for v in read_hdf5(named_file(path, name + suffix[:-1]), keys)], float
            ).T
            x, y, z = (float(beam["iso_center"][f"{axis}_mm"]) for axis in "xyz")
            gantry, couch, turn = (
                float(beam[f"{a}_angle"]) for a in ("gantry", "couch", "collimator")
            )
            source_mm = float(beam.get("SAD_mm", 1000))
            energy_mv = float(re.findall(r"[\d.]+", str(beam["energy_MV"]))[0])
        except (KeyError, IndexError, TypeError, ValueError, InputError):
            return ()
        if not np.isfinite([*table.flat, x, y, z, gantry, couch, turn, source_mm]).all():
            return ()
        aimed = Beam(gantry, couch, (x, y, z), "photons", (source_mm, source_mm))
        found.append(Pixels(aimed, turn, energy_mv, table[:, :2], table[:, 2:]))
    return tuple(found)


def _json(path: Path) -> dict[str, Any]:
    text = text_of(path, lambda _: None, 2**26)  # only its numbers and file names matter
    with parsing(path, "JSON"):
        return dict(json.loads(text))


def _dataset(header: Path, place: str | None) -> Any:
    """The array at `<file>.h5/<data set>`, or None if the file has no such thing."""
    if place is None:
        return None
    name, suffix, inside = str(place).partition(".h5/")
    return read_hdf5(named_file(header, name + suffix[:-1]), [inside])[0]


def _beams(folder: Path) -> dict[str, tuple[Path, dict[str, Any]]]:
    """PortPy's data hold many candidate beams, so the planner's choice is used if it is given."""
    paths = sorted(
        (folder / "Beams").glob("Beam_*_MetaData.json"),
        key=lambda path: ([int(digits) for digits in re.findall(r"\d+", path.name)], path.name),
    )
    described = [(path, _json(path)) for path in paths]
    beams = {str(beam["ID"]): (path, beam) for path, beam in described}
    if not beams or len(beams) < len(paths):
        raise ValueError("its Beams folder is empty, or has two beams with one ID")
    choice = folder / "PlannerBeams.json"
    chosen = list(map(str, _json(choice)["IDs"])) if choice.is_file() else []
    if missing := [name for name in chosen if name not in beams]:
        raise InputError(
            f"{choice}: it lists beam {missing[0]}, which is not in Beams. Add or unlist that beam."
        )
    return {name: beams[name] for name in chosen} or beams


def _beam_columns(path: Path, beam: dict[str, Any], row_count: int) -> Columns:
    name, suffix, inside = str(beam["influenceMatrixSparse_File"]).partition(".h5/")
    file = named_file(path, name + suffix[:-1])
    table, *labels = read_hdf5(file, [inside, "beamlets/id", "spots/id"])
    if np.ndim(table) != 2 or table.shape[1] != 3:
        raise InputError(f"{file}: {inside} is not a table of three columns. Export it again.")
    # The table stores no shape, and the last beamlets may have no dose.
    count = max((np.size(ids) for ids in labels if ids is not None), default=0)
    count = count or int(table[:, 1].max()) + 1
    require_at_most(file, "beamlets", count, MOST_BEAMLETS)
    values = table[:, 2].astype(np.float32)
    return from_entries(file, table[:, 0], table[:, 1], values, (row_count, count))


def _ct_geometry(
    path: Path,
    voxels: dict[str, Any],
    shape_zyx: tuple[int, ...],
    sidecar: Sidecar,
    reading: Reading,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The origin and spacing in mm. The JSON rounds them to 0.01 mm, which adds up across a CT."""
    file, ct = path.with_name("CT_MetaData.json"), reading.ct_grid
    described = _json(file) if file.is_file() else {}
    if sidecar.mirror is None:
        fields = ((name, partial(described.get, name)) for name in described)
        remedy = "Say in beamlets.toml how it lies, with mirror and origin_mm."
        check_fields(fields, "portpy", f"{file}: it", remedy, reading.warn)
    spacing_mm = np.array(
        voxels.get("ct_voxel_resolution_xyz_mm") or described["resolution_xyz_mm"], float
    )
    origin_mm = voxels.get("ct_origin_xyz_mm") or described.get("origin_xyz_mm")
    is_ours = np.zeros(3, bool)
    if ct is not None:
        is_ours = np.abs(spacing_mm - ct.spacing_xyz_mm) <= _ROUNDING_MM
        spacing_mm = np.where(is_ours, ct.spacing_xyz_mm, spacing_mm)
        if origin_mm is None and is_ours.all() and ct.shape_zyx == shape_zyx:
            origin_mm = ct.origin_xyz_mm
    if origin_mm is None and sidecar.origin_xyz_mm is None:
        raise sidecar.lacks(path, ["origin_mm"])
    rounded = np.isclose(spacing_mm.round(2), spacing_mm, rtol=0, atol=1e-9)
    rounded &= ~np.isclose((20 * spacing_mm).round(), 20 * spacing_mm) & ~is_ours
    if rounded.any() and sidecar.spacing_xyz_mm is None:
        reading.warn(
            f"{path}: its CT spacing of {spacing_mm[rounded][0]:g} mm may be rounded, which would "
            "move the dose by up to 2 mm. Plan with that CT in the patient's folder."
        )
    return np.array((0, 0, 0) if origin_mm is None else origin_mm, float), spacing_mm


def _from_map(
    path: Path, voxels: dict[str, Any], row_map: NDArray, sidecar: Sidecar, reading: Reading
) -> tuple[Grid, NDArray]:
    """Several CT voxels share a row, so the CT grid is thinned to about the size of a row's."""
    require_grid_size(path, row_map.shape)
    require_memory(path, 4 * row_map.size)
    inside = row_map >= 0
    if row_map.ndim != 3 or not inside.any():
        raise ValueError(f"{_MAP} is empty or not 3D")
    picks = []
    for axis in range(3):
        rows, within = np.moveaxis(row_map, axis, 0), np.moveaxis(inside, axis, 0)
        runs = within[0].sum() + (within[1:] & (rows[1:] != rows[:-1])).sum()
        step = int(inside.sum() // runs)
        used = np.flatnonzero(within.any(axis=(1, 2)))
        picks.append(slice(used[0] + (step - 1) // 2, used[-1] + 1, step))
    origin_mm, spacing_mm = _ct_geometry(path, voxels, row_map.shape, sidecar, reading)
    first_mm = origin_mm + spacing_mm * [pick.start for pick in picks[::-1]]
    rows = row_map[tuple(picks)]
    spacing_mm *= [pick.step for pick in picks[::-1]]
    return Grid(tuple(first_mm), tuple(spacing_mm), rows.shape), rows.astype(np.int64).ravel()


def _from_positions(
    path: Path, voxels: dict[str, Any], positions_mm: NDArray
) -> tuple[Grid, NDArray]:
    if positions_mm.ndim != 2 or positions_mm.shape[1] != 3 or not np.isfinite(positions_mm).all():
        raise ValueError(f"{_POSITIONS} is not a list of positions")
    require_memory(path, 80 * len(positions_mm))
    first_mm, spacing_mm = [], []
    indices: list[NDArray] = []
    for axis, along_mm in enumerate(positions_mm.T):
        centres_mm, index = np.unique(along_mm.astype(float).round(3), return_inverse=True)
        gaps_mm = np.diff(centres_mm)
        if len(gaps_mm) == 0:
            gaps_mm = np.array([voxels["dose_voxel_resolution_xyz_mm"][axis]], float)
        if np.ptp(gaps_mm) > 0.01:
            raise ValueError(f"its voxels are unevenly spaced along {'xyz'[axis]}")
        first_mm.append(centres_mm[0])
        spacing_mm.append(gaps_mm.mean())
        indices.insert(0, index)
    # Eclipse's proton exporter adds half a voxel to what is a voxel's centre already.
    start_mm = np.array(voxels.get("cal_box_xyz_start", first_mm), float)
    if np.allclose(first_mm - start_mm, np.divide(spacing_mm, 2), rtol=0, atol=2 * _ROUNDING_MM):
        first_mm = start_mm.tolist()
    shape: Any = tuple(int(index.max()) + 1 for index in indices)
    require_grid_size(path, shape)
    grid = Grid(tuple(first_mm), tuple(spacing_mm), shape)
    require_memory(path, 48 * grid.voxel_count)
    rows = np.full(shape, -1)
    rows[tuple(indices)] = np.arange(len(positions_mm))
    if np.count_nonzero(rows >= 0) < len(positions_mm):
        raise ValueError("two voxels have one position")
    return grid, rows.ravel()
