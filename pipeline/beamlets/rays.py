"""Whether each spot's ray passes through its own dose."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.core import BeamFrame, Matrix, Spots

# Enough for a millimetre, in the median over a beam's spots.
_ENTRIES_PER_SPOT = 100


def dose_centres_mm(matrix: Matrix, grid: Grid) -> NDArray[np.float64]:
    """Each column's centre, by squared dose so that scatter counts little; NaN if it has none."""
    count = _ENTRIES_PER_SPOT * matrix.column_count
    entries = np.arange(min(count, len(matrix.values)))
    if len(matrix.values) > count:
        entries = np.sort(np.random.default_rng(0).integers(len(matrix.values), size=count))
    rows = np.searchsorted(matrix.starts, entries, "right") - 1
    columns, weights = matrix.columns[entries], np.square(matrix.values[entries], dtype=np.float64)
    total, z, y, x = (
        np.bincount(columns, weights * index, matrix.column_count)
        for index in (1, *np.unravel_index(rows, grid.shape_zyx))
    )
    indices = np.column_stack([x, y, z]) / np.where(total > 0, total, np.nan)[:, None]
    return grid.origin_xyz_mm + indices * grid.spacing_xyz_mm


def rays_miss_mm(spots: Spots, centres_mm: NDArray[np.float64]) -> float:
    """The median distance of a spot's dose from its ray, in the beam where that is greatest."""
    medians_mm = [0.0]
    for index, beam in enumerate(spots.beams):
        own = (spots.beam_index == index) & np.isfinite(centres_mm[:, 0])
        own &= np.isfinite(spots.position_xy_mm).all(axis=1)
        if own.any():
            frame = BeamFrame(beam, spots.patient_position)
            local_mm = frame.to_beam(centres_mm[own])
            aside_mm = local_mm[:, :2] - spots.position_xy_mm[own] * frame.narrowing(local_mm)
            medians_mm.append(float(np.median(np.linalg.norm(aside_mm, axis=1))))
    return max(medians_mm)


def with_isocentres_moved(spots: Spots, by_xyz_mm: NDArray[np.float64]) -> Spots:
    beams = (
        replace(beam, isocentre_xyz_mm=tuple((beam.isocentre_xyz_mm + by_xyz_mm).tolist()))
        for beam in spots.beams
    )
    return replace(spots, beams=tuple(beams))
