"""Our own beamlet folder. docs/protons.md defines it."""

import json
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import (
    BEAM_MODEL,
    PRODUCT,
    VERSION,
    Grid,
    InputError,
    require_grid_size,
    require_memory,
    same_grid,
)
from pipeline.beamlets.grids.images import read_image, write_image
from pipeline.beamlets.grids.npy import read_npy
from pipeline.beamlets.grids.stack import read_grid_files
from pipeline.core import (
    DEPTH_UNIT_MM,
    POSITIONS,
    Beam,
    GivenPlan,
    Influence,
    Matrix,
    Reading,
    Scenario,
    SpotLet,
    Spots,
    Workers,
    csv_readings,
    text_of,
    write_csv,
)

FORMAT = 1
MANIFEST, _SPOTS = "beamlets.json", "spots.csv"
_MOST_TEXT_BYTES = 200_000_000
_LET_CURVES = "let_curves.npy"
_ARRAYS = ("starts", "columns", "values")


def write_native(
    folder: Path, influence: Influence, workers: Workers, as_grids: bool = False
) -> None:
    spots, given = influence.spots, influence.given_plan
    assert spots is not None
    table: dict[str, Any] = {
        "beam": (spots.beam_index + 1).tolist(),
        "energy_mev": spots.energy_mev,
        "x_mm": spots.position_xy_mm[:, 0],
        "y_mm": spots.position_xy_mm[:, 1],
    }
    if given:
        table["plan_weight"] = given.weights
    if as_grids:
        table["file"] = _write_grids(folder, influence, workers)
    else:
        _write_matrix(folder, "matrix", influence.matrix)
    if influence.let:
        table["let_curve"] = (influence.let.curve_index + 1).tolist()
        np.save(folder / _LET_CURVES, influence.let.curves_kev_um)
        _write_depths(folder, "", influence.let)
    for number, scenario in enumerate(influence.scenarios, 1):
        _write_matrix(folder, f"scenario{number}", scenario.matrix)
        if scenario.let:
            _write_depths(folder, f"scenario{number}.", scenario.let)
    if influence.beam_model:
        (folder / BEAM_MODEL).write_text(influence.beam_model, encoding="utf-8", errors="replace")
    write_csv(folder / _SPOTS, list(table), zip(*table.values(), strict=True))
    manifest = {
        "format": FORMAT,
        "versions": {PRODUCT: VERSION},
        "kind": influence.kind,
        "notes": influence.notes,
        "frame_of_reference_uid": influence.frame_uid,
        "patient_position": spots.patient_position,
        "grid": asdict(influence.grid),
        "beams": [asdict(beam) for beam in spots.beams],
        "plan": {"label": given.label, "absolute": given.absolute} if given else None,
        "scenarios": [scenario.name for scenario in influence.scenarios],
        "files": sorted(path.name for path in folder.iterdir()),
    }
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")


def read_native(folder: Path, reading: Reading) -> Influence:
    manifest = json.loads(text_of(folder / MANIFEST, reading.warn, _MOST_TEXT_BYTES))
    if manifest["format"] not in (FORMAT, str(FORMAT)):
        raise InputError(
            f"{folder}: it has format {manifest['format']}, from a later release. Upgrade."
        )
    rows = _spot_rows(text_of(folder / _SPOTS, reading.warn, _MOST_TEXT_BYTES))

    def numbers(*names: str) -> NDArray[np.float64]:
        values = np.array(
            [
                [float(row[name].replace(",", ".").replace("−", "-")) for row in rows]
                for name in names
            ]
        )
        if not np.isfinite(values).all():
            raise ValueError(f"{_SPOTS} has a number that is not finite")
        return values

    grid, beams = Grid(**manifest["grid"]), tuple(_beam(each) for each in manifest["beams"])
    require_grid_size(folder, grid.shape_zyx)
    beam_index = numbers("beam")[0].astype(np.int64) - 1
    if not 0 <= beam_index.min() <= beam_index.max() < len(beams):
        raise ValueError(f"{_SPOTS} names a beam that is not in {MANIFEST}")
    positions_mm = numbers("x_mm", "y_mm").T.copy()
    if (position := str(manifest["patient_position"]).strip().upper()) not in POSITIONS:
        raise ValueError(f"its patient position, {position}, is unknown")
    spots = Spots(beams, beam_index, numbers("energy_mev")[0], positions_mm, position)
    if "file" in rows[0]:
        paths = [folder / Path(row["file"]).name for row in rows]
        influence = read_grid_files(folder, paths, partial(read_image, warn=reading.warn), reading)
        if not same_grid(influence.grid, grid):
            raise ValueError(f"its grids differ from that in {MANIFEST}")
    else:
        influence = Influence(
            str(folder), "", grid, _read_matrix(folder, "matrix", grid, len(rows))
        )

    def let_of(stem: str) -> SpotLet | None:
        if "let_curve" not in rows[0]:
            return None
        return _read_let(folder, stem, grid, spots, numbers("let_curve")[0])

    given = None
    if plan := manifest["plan"]:
        given = GivenPlan(str(plan["label"]), numbers("plan_weight")[0], bool(plan["absolute"]))
    return replace(
        influence,
        kind=str(manifest["kind"]),
        spots=spots,
        frame_uid=str(manifest["frame_of_reference_uid"]),
        notes=tuple(map(str, manifest["notes"])),
        given_plan=given,
        let=let_of(""),
        scenarios=tuple(
            Scenario(str(name), _read_matrix(folder, stem, grid, len(rows)), let_of(f"{stem}."))
            for number, name in enumerate(manifest.get("scenarios", ()), 1)
            for stem in [f"scenario{number}"]
        ),
    )


def _spot_rows(text: str) -> list[dict[str, str]]:
    """Also after a spreadsheet has saved them."""
    for rows in csv_readings(text):
        for at, row in enumerate(rows):
            if "energy_mev" in (header := [cell.lower() for cell in row]):
                body = [cells for cells in rows[at + 1 :] if any(cells)]
                if any(any(cells[len(header) :]) for cells in body):
                    raise ValueError(f"a row of {_SPOTS} has more cells than the header")
                return [dict(zip(header, cells, strict=False)) for cells in body]
    raise ValueError(f"{_SPOTS} has no column energy_mev")


def _beam(entry: dict[str, Any]) -> Beam:
    x, y, z = map(float, entry["isocentre_xyz_mm"])
    source_x, source_y = map(float, entry["source_xy_mm"])
    return Beam(
        float(entry["gantry_deg"]),
        float(entry["couch_deg"]),
        (x, y, z),
        str(entry["radiation"]),
        (source_x, source_y),
        float(entry["shifter_mm"]),
        float(entry["shifter_distance_mm"]),
    )


def _write_matrix(folder: Path, stem: str, matrix: Matrix) -> None:
    for part, array in zip(_ARRAYS, matrix.arrays, strict=True):
        np.save(folder / f"{stem}.{part}.npy", array)


def _read_matrix(folder: Path, stem: str, grid: Grid, count: int) -> Matrix:
    files = [folder / f"{stem}.{part}.npy" for part in _ARRAYS]
    require_memory(folder, sum(file.stat().st_size for file in files))
    starts, columns, values = (read_npy(file).reshape(-1) for file in files)
    if not (
        (starts.dtype, values.dtype) == (np.int64, np.float32)
        and columns.dtype in (np.uint16, np.uint32)
        and len(starts) == grid.voxel_count + 1
        and starts[0] == 0
        and starts[-1] == len(columns) == len(values)
        and np.all(starts[1:] >= starts[:-1])
        and columns.max(initial=0) < count
    ):
        raise ValueError(f"the {stem} files do not fit each other, the grid or {_SPOTS}")
    if not 0 <= values.min(initial=0) <= values.max(initial=0) < np.inf:
        raise ValueError("a dose is negative or NaN")
    return Matrix(starts, columns, values, count)


def _write_depths(folder: Path, stem: str, let: SpotLet) -> None:
    for number, depths_mm in enumerate(let.depths_mm, 1):
        steps = np.rint(depths_mm / DEPTH_UNIT_MM).clip(0, 2**16 - 1).astype(np.uint16)
        np.save(folder / f"{stem}depths{number}.npy", steps)


def _read_let(folder: Path, stem: str, grid: Grid, spots: Spots, numbers: NDArray) -> SpotLet:
    """`numbers` name each spot's curve, from 1."""
    curves, index = read_npy(folder / _LET_CURVES), numbers.astype(np.int64) - 1
    maps = [read_npy(folder / f"{stem}depths{at + 1}.npy") for at in range(len(spots.beams))]
    if not (
        curves.ndim == 2
        and curves.shape[1] > 1
        and 0 <= index.min() <= index.max() < len(curves)
        and 0 <= curves.min() <= curves.max() < np.inf
        and all((each.dtype, each.size) == (np.uint16, grid.voxel_count) for each in maps)
    ):
        raise ValueError(
            f"{_LET_CURVES} and the depths do not fit each other, the grid or {_SPOTS}"
        )
    depths_mm = np.array([each.reshape(-1) for each in maps], np.float32) * np.float32(
        DEPTH_UNIT_MM
    )
    return SpotLet(depths_mm, np.ascontiguousarray(curves, np.float32), spots.beam_index, index)


def _write_grids(folder: Path, influence: Influence, workers: Workers) -> list[str]:
    by_column = influence.matrix.to_scipy().tocsc()
    shape = by_column.shape

    def write(column: int) -> str:
        entries = slice(*by_column.indptr[column : column + 2])
        dose_gy = np.zeros(shape[0], np.float32)
        dose_gy[by_column.indices[entries]] = by_column.data[entries]
        name = f"beamlet{column + 1:0{len(str(shape[1]))}}.mha"
        write_image(folder / name, dose_gy, influence.grid)
        return name

    return list(workers.map(write, range(shape[1])))
