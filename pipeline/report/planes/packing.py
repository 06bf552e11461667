"""Volumes and contours, packed small enough to go into a page. viewer_data.js unpacks them."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import CtVolume, Grid, box_of
from pipeline.structures import Shape

_MOST_VOXELS, _MOST_EDGES, _FINEST_MM, _SAMPLED_SLICES = 24_000_000, 250_000, 0.05, 6
_HU_OFFSET = 2**15

Description = dict[str, Any]
Packed = dict[str, Any]
"""A description, with the values themselves as its "text"."""


def pack_field(
    values: NDArray, grid: Grid, step: float, every: int, through_zyx: Sequence[int]
) -> Packed:
    """Whole numbers of `step`, where there are any; of `every` so many voxels, one kept."""
    values = values.reshape(grid.shape_zyx)
    window = []
    for axis, others in enumerate([(1, 2), (0, 2), (0, 1)]):
        filled = np.flatnonzero(values.max(axis=others) >= step / 2)
        first, last = filled[[0, -1]] if len(filled) else (through_zyx[axis],) * 2
        first = max(first - every, 0)
        window.append(slice(first + (through_zyx[axis] - first) % every, last + every + 1, every))
    counts = np.rint(values[tuple(window)] / np.float32(step)).clip(0, 2**16 - 1).astype(np.uint16)
    first_xyz = np.array([each.start for each in window[::-1]])
    about = {
        "origin": (grid.origin_xyz_mm + first_xyz * grid.spacing_xyz_mm).tolist(),
        "spacing": [every * each for each in grid.spacing_xyz_mm],
        "box": box_of(grid).tolist(),
        "step": step,
        "offset": 0,
    }
    return _packed(counts, (0, 1, 2), about)  # dose is smooth along every axis


def pack_ct(ct: CtVolume, box_xyz_mm: NDArray[np.float64], most_bytes: int) -> tuple[Packed, int]:
    """Every slice. If they do not fit, they are cut to the box, and then their pixels are pooled.

    Also gives how many pixels along each side make one.
    """
    grid = ct.grid
    index_xyz = (box_xyz_mm - grid.origin_xyz_mm) / grid.spacing_xyz_mm
    low_xy = np.clip(index_xyz[0, :2], 0, np.array(grid.shape_zyx[:0:-1]) - 1).astype(int)
    high_xy = np.maximum(index_xyz[1, :2].astype(int) + 2, low_xy + 1)
    cut = ct.hounsfield[:, low_xy[1] : high_xy[1], low_xy[0] : high_xy[0]]
    tries = [
        (ct.hounsfield, 0 * low_xy, 1),
        *((cut, low_xy, n + 1) for n in range(min(cut.shape[1:]))),
    ]
    for pixels, first_xy, pooled in tries:  # noqa: B007
        sample = pixels[:: max(len(pixels) // _SAMPLED_SLICES, 1)]
        if pixels.size / pooled**2 <= _MOST_VOXELS:
            size = (
                len(_packed(_pooled(sample, pooled), (2,), {})["text"]) * len(pixels) / len(sample)
            )
            if size <= most_bytes:
                break
    middle_xyz = np.append(first_xy + (pooled - 1) / 2, 0)
    about = {
        "origin": (grid.origin_xyz_mm + middle_xyz * grid.spacing_xyz_mm).tolist(),
        "spacing": (np.array([pooled, pooled, 1]) * grid.spacing_xyz_mm).tolist(),
        "step": 1,
        "offset": -_HU_OFFSET,
    }
    return _packed(_pooled(pixels, pooled), (2,), about), pooled


def _pooled(hounsfield: NDArray, side: int) -> NDArray[np.uint16]:
    """A slice at a time, which stays in the cache."""
    _, rows, columns = (count // side * side for count in hounsfield.shape)
    pooled = np.empty((len(hounsfield), rows // side, columns // side), np.uint16)
    for pixels, into in zip(hounsfield, pooled, strict=True):
        bands = pixels[:rows, :columns].reshape(-1, side, columns).sum(axis=1, dtype=np.int32)
        total = sum(bands[:, column::side] for column in range(side))
        into[...] = (total + side**2 // 2) // side**2 + _HU_OFFSET
    return pooled


def pack_shapes(shapes: Sequence[Shape]) -> Packed:
    """Corners snap to a grid, which is as coarse as it takes to lose enough edges."""
    slabs = [slab for shape in shapes for slab in shape.slabs]
    edges_mm = np.concatenate([np.empty((0, 4)), *(slab.edges_mm for slab in slabs)])
    low_mm = float(edges_mm.min(initial=0))
    step_mm = max(_FINEST_MM, float(edges_mm.max(initial=0) - low_mm) / 60_000) / 2
    kept, count = np.ones(len(edges_mm), bool), np.inf
    while count > _MOST_EDGES:
        step_mm *= 2
        corners = np.rint((edges_mm - low_mm) / step_mm).astype(np.uint16)
        kept = (corners[:, :2] != corners[:, 2:]).any(axis=1)
        count = int(kept.sum())
    before = np.append(0, np.cumsum(kept))
    ends = iter(before[np.cumsum([len(slab.edges_mm) for slab in slabs], dtype=int)].tolist())
    about = {
        "step": step_mm,
        "offset": low_mm,
        "slabs": [[[s.low_z_mm, s.high_z_mm, next(ends)] for s in each.slabs] for each in shapes],
    }
    return _packed(corners[kept].T[None], (2,), about)


def _packed(counts: NDArray[np.uint16], axes: Sequence[int], about: Description) -> Packed:
    """Differences along the axes, as all their low bytes and then all their high ones."""
    for axis in axes:
        counts = np.diff(counts, axis=axis, prepend=np.uint16(0))
    halves = np.ascontiguousarray(counts + np.uint16(128), "<u2").view(np.uint8).reshape(-1, 2)
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    raw = packer.compress(halves.T.tobytes()) + packer.flush()
    layout = {"size": counts.shape[::-1], "summed": [2 - axis for axis in axes]}
    return about | layout | {"text": base64.b64encode(raw).decode()}
