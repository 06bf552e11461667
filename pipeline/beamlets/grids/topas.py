"""A TOPAS scorer's `.csv`, or its `.binheader` and `.bin`."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import Dose, InputError, Warn
from pipeline.beamlets.grids import scorer_text
from pipeline.beamlets.sidecar import Sidecar
from pipeline.beamlets.stored import named_file, parsing, read_block, voxel_count

_MM_PER_UNIT = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "um": 1e-3}
_AXIS = re.compile(r"^# *(\w+) in (\d+) bins? +of +(\S+) +(\w+)", re.MULTILINE)
_QUANTITY = re.compile(r"^# *\w+ *\(([^()\n]*)\) *: *(.*)$", re.MULTILINE)


def is_topas(head: str) -> bool:
    return "# TOPAS Version" in head or "# Results for scorer" in head


def read_topas(path: Path, sidecar: Sidecar, warn: Warn) -> Dose:
    with parsing(path, "TOPAS result"):
        header, body = scorer_text.split_header(scorer_text.read_scorer(path))
        axes = _AXIS.findall(header)
        if [axis[0] for axis in axes] != list("XYZ") or "# Binned by" in header:
            raise InputError(
                f"{path}: its header does not describe plain X, Y and Z bins. Score on a box "
                "or a patient, without energy or time bins."
            )
        shape_xyz = [int(axis[1]) for axis in axes]
        count = voxel_count(path, shape_xyz)
        spacing_mm = [float(size) * _MM_PER_UNIT[unit] for _, _, size, unit in axes]
        unit, listed = next(iter(_QUANTITY.findall(header)), ("", ""))
        gy_per_unit, statistics = scorer_text.gy_per_unit(path, unit.strip()), listed.split()
        if not {"Sum", "Mean"} & set(statistics):
            raise InputError(f"{path}: it reports neither Sum nor Mean. Report the Sum.")
        column = statistics.index("Sum" if "Sum" in statistics else "Mean")
        if sidecar.spacing_xyz_mm and not np.allclose(sidecar.spacing_xyz_mm, spacing_mm, 1e-3):
            warn(
                f"{sidecar.path}: its voxel size {sidecar.spacing_xyz_mm} mm replaces the "
                f"{tuple(spacing_mm)} mm that TOPAS scored. Check that this is meant."
            )
        if path.suffix.lower() == ".binheader" or "# Binary file" in header:
            layout = sidecar.layout(path, shape_xyz, spacing_mm, order="xyz", mirror="")
            # The name in the header is stale once the pair has been moved or renamed.
            data = named_file(path, path.with_suffix(".bin").name)
            values = np.frombuffer(read_block(data, 0, 8 * count * len(statistics)), "<f8")
            return layout.dose(path, values[column :: len(statistics)], gy_per_unit)
        layout = replace(sidecar, order="xyz").layout(path, shape_xyz, spacing_mm, mirror="")
        values = _csv_values(path, body, shape_xyz, len(statistics), column)
        return layout.dose(path, values, gy_per_unit)


def _csv_values(path: Path, body: str, shape_xyz: list[int], width: int, column: int) -> NDArray:
    if not body:
        raise ValueError("it has no rows")
    rows = scorer_text.read_rows(body)
    if rows.shape[1] - width not in (1, 3):
        raise ValueError("its columns do not match its header")
    indices, values = scorer_text.whole_numbers(rows[:, :-width]), rows[:, column - width]
    if indices.shape[1] == 1:  # SingleIndex
        indices = np.column_stack(np.unravel_index(indices[:, 0], shape_xyz))
    # Sparsify leaves out every zero, so zeros among too few rows mean that the rest is lost.
    if len(rows) < np.prod(shape_xyz) and not rows[:, -width:].any(axis=1).all():
        raise ValueError(f"it is cut short after {len(rows):,} rows")
    return scorer_text.fill_grid(path, indices, values, shape_xyz)
