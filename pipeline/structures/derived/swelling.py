"""A target as it would lie if the skin over it moved outwards, and the tissue round it then."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from dicom_io import Grid, Roi
from pipeline.structures.points import grid_over
from pipeline.structures.shape import Shape, box_round
from pipeline.structures.structure import Structure
from pipeline.structures.voxel_shares import occupancy

_VOXEL_MM = 2.0
# A target is at the skin where it has tissue this deep. Planners crop it by 3 to 5 mm.
_AT_SKIN_MM = 7.0
# The tissue over and beside the moved target, so that it does not lie in the build-up.
_COVER_MM = 8.0


def swollen(target: Structure, body: Structure, by_mm: float) -> tuple[Structure, Shape] | None:
    """The target, drawn out to `by_mm` beyond the skin; and the air that then counts as tissue.

    None if the target does not come near the skin.
    """
    from pipeline.structures.algebra import combine, where_positive  # slow to import

    reach_mm = by_mm + _AT_SKIN_MM + 2 * _COVER_MM
    box_mm = target.shape.bounds_xyz_mm + np.array([[-reach_mm], [reach_mm]])
    # The ends of the outline are where the images stop, and no skin.
    low_mm, high_mm = body.shape.bounds_xyz_mm[:, 2]
    box_mm[:, 2] = box_mm[:, 2].clip(low_mm + _VOXEL_MM, high_mm - 2 * _VOXEL_MM)
    grid = grid_over(box_mm, (_VOXEL_MM,) * 3)
    inside, own = (occupancy(each.shape, grid) > 0.5 for each in (body, target))
    deep = distance_transform_edt(inside, _VOXEL_MM) > _AT_SKIN_MM
    if inside.all() or not deep.any():
        return None
    # Each voxel nearer the skin, or beyond it, belongs to the deep tissue that it lies over.
    over_mm, nearest = distance_transform_edt(~deep, _VOXEL_MM, return_indices=True)
    drawn = ~deep & own[tuple(nearest)] & (over_mm <= _AT_SKIN_MM + by_mm)
    if not np.any(drawn & ~inside):
        return None
    cover = distance_transform_edt(~drawn, _VOXEL_MM) <= _COVER_MM
    added, tissue = (
        where_positive(_planes(grid), np.pad(e - 0.5, 1, constant_values=-1), _padded(grid))
        for e in (drawn, cover)
    )
    name = f"{target.name} with {by_mm:g} mm of flash"
    grown = Structure(name, Roi(0, name, (), target.roi.kind), combine(target.shape, "+", added))
    return grown, combine(tissue, "-", body.shape)


def _padded(grid: Grid) -> Grid:
    nz, ny, nx = (each + 2 for each in grid.shape_zyx)
    return Grid(
        tuple(np.subtract(grid.origin_xyz_mm, _VOXEL_MM)), grid.spacing_xyz_mm, (nz, ny, nx)
    )


def _planes(grid: Grid) -> Shape:
    """The grid's box, with a slab for each of its planes."""
    (box,) = box_round(grid).slabs
    return Shape(
        tuple(
            replace(box, low_z_mm=z - _VOXEL_MM / 2, high_z_mm=z + _VOXEL_MM / 2)
            for z in grid.centres_mm(2).tolist()
        )
    )
