"""Unions, differences, intersections and margins of shapes."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import shapely
from contourpy import contour_generator
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.structures.planes import SAME_PLANE_MM, distinct_planes
from pipeline.structures.shape import Shape, Slab, outline_edges

_OPERATIONS = {"+": shapely.union, "-": shapely.difference, "&": shapely.intersection}
_OUTLINE_TOLERANCE_MM, _THICKEST_MM, _ARC_PIECES = 0.02, 1.5, 8


def combine(first: Shape, sign: str, second: Shape) -> Shape:
    areas = [cache(lambda slab, s=shape: _area(s.slabs[slab])) for shape in (first, second)]

    def at(z_mm: float) -> Any:
        parts = [
            next(
                (area(i) for i, s in enumerate(shape.slabs) if s.low_z_mm <= z_mm < s.high_z_mm),
                shapely.Polygon(),
            )
            for shape, area in zip((first, second), areas, strict=True)
        ]
        return _OPERATIONS[sign](*parts)

    return _stack([*_faces_mm(first), *_faces_mm(second)], at)


def where_positive(shape: Shape, values: NDArray[np.float64], grid: Grid) -> Shape:
    """The part of a shape where values on a grid round it, [z, y, x], are above 0."""
    x_mm, y_mm, z_mm = map(grid.centres_mm, range(3))
    slabs = []
    for slab in shape.slabs:
        at = np.interp((slab.low_z_mm + slab.high_z_mm) / 2, z_mm, np.arange(len(z_mm)))
        below = min(int(at), len(z_mm) - 2)
        plane = values[below] + (at - below) * (values[below + 1] - values[below])
        if plane.min() > 0:
            slabs.append(slab)
        elif plane.max() > 0:
            filled = contour_generator(x_mm, y_mm, plane, fill_type="OuterOffset").filled(0, np.inf)
            rings = (np.split(points, cuts[1:-1]) for points, cuts in zip(*filled, strict=True))
            parts = [shapely.make_valid(shapely.Polygon(own[0], own[1:])) for own in rings]
            area = shapely.intersection(_area(slab), shapely.union_all(parts))
            slabs += _slabs(slab.low_z_mm, slab.high_z_mm, area)
    return Shape(tuple(slabs))


def grow(shape: Shape, margin_mm: float) -> Shape:
    """By a sphere; a negative margin shrinks."""
    reach_mm, slabs = abs(margin_mm), shape.slabs
    if not slabs or reach_mm < SAME_PLANE_MM:
        return shape
    areas = [_area(slab).simplify(_OUTLINE_TOLERANCE_MM) for slab in slabs]

    @cache
    def widened(slab: int, by_mm: float) -> Any:
        return areas[slab].buffer(by_mm, quad_segs=_ARC_PIECES)

    def at(z_mm: float) -> Any:
        parts, covered_mm = [], 0.0
        for number, slab in enumerate(slabs):
            away_mm = max(slab.low_z_mm - z_mm, z_mm - slab.high_z_mm, 0)
            if away_mm < reach_mm:
                by_mm = math.copysign(math.sqrt(reach_mm**2 - away_mm**2), margin_mm)
                parts.append(widened(number, round(by_mm, 3)))
                covered_mm += min(slab.high_z_mm, z_mm + reach_mm) - max(
                    slab.low_z_mm, z_mm - reach_mm
                )
        if margin_mm > 0:
            return shapely.union_all(parts).simplify(_OUTLINE_TOLERANCE_MM)
        whole = covered_mm > 2 * reach_mm - 1e-6
        return shapely.intersection_all(parts) if whole else shapely.Polygon()

    faces_mm = _faces_mm(shape)
    ends_mm = [z for z in faces_mm if faces_mm.count(z) == 1]
    breaks_mm = np.unique([*faces_mm, *(z + side * reach_mm for z in ends_mm for side in (-1, 1))])
    # A rounded cap changes fast along z, so the slabs are thin against the margin.
    thickest_mm = min(max(reach_mm / 3, 0.5), _THICKEST_MM * max(reach_mm / 10, 1))
    steps = (
        np.linspace(a, b, math.ceil((b - a) / thickest_mm - 1e-6) + 1)
        for a, b in itertools.pairwise(breaks_mm)
    )
    return _stack(np.concatenate([*steps]), at)


def _faces_mm(shape: Shape) -> list[float]:
    return [z for slab in shape.slabs for z in (slab.low_z_mm, slab.high_z_mm)]


def _area(slab: Slab) -> Any:
    """The faces that the edges enclose, and that the even-odd rule fills."""
    lines = shapely.union_all(shapely.linestrings(slab.edges_mm.reshape(-1, 2, 2)))
    faces = []
    for face in shapely.get_parts(shapely.polygonize([lines])):
        x_mm, y_mm = face.representative_point().coords[0]
        _, left_mm, right_mm = slab.spans(np.array([y_mm]))
        if np.any((left_mm <= x_mm) & (x_mm <= right_mm)):
            faces.append(face)
    return shapely.union_all(faces) if faces else shapely.Polygon()


def _stack(breaks_mm: Iterable[float], area_at: Callable[[float], Any]) -> Shape:
    faces_mm = itertools.pairwise(distinct_planes(np.array([*breaks_mm]), SAME_PLANE_MM))
    return Shape(tuple(s for a, b in faces_mm for s in _slabs(a, b, area_at((a + b) / 2))))


def _slabs(low_mm: float, high_mm: float, area: Any) -> list[Slab]:
    """One, or none if the area is empty."""
    parts = [part for part in shapely.get_parts(shapely.get_parts(area)) if part.area > 1e-6]
    rings = [shapely.get_coordinates(ring) for part in parts for ring in shapely.get_rings(part)]
    return [Slab(float(low_mm), float(high_mm), outline_edges(rings))] if rings else []
