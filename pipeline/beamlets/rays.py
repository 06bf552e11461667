"""Whether each spot's ray passes through its own dose."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.core import BeamFrame, Matrix, Spots

# Of a large matrix, so many entries are looked at, and the highest share of those is used.
_SAMPLED, _USED_SHARE = 1_500_000, 0.1


def dose_centres_mm(matrix: Matrix, grid: Grid) -> NDArray[np.float64]:
    """Each column's centre, by squared dose so that scatter counts little; NaN if it has none."""
    step = len(matrix.values) // _SAMPLED + 1
    sample = np.ascontiguousarray(matrix.values[::step])
    least = np.quantile(sample[::16], 1 - _USED_SHARE) if step > 1 else 0
    entries = step * np.flatnonzero(sample >= least)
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
