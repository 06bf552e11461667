"""Contours of one plane that repeat or cross each other, where even-odd would take volume away."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_SAME_LINE_MM = 0.05
# Holes and islands often graze their outline by a rounding error.
_GRAZING_SHARE, _GRAZING_MM2 = 0.02, 0.5

Polygon = NDArray[np.float64]


def without_repeats(polygons: Sequence[Polygon]) -> tuple[list[Polygon], bool]:
    """Each outline once, and whether any two overlap without one lying in the other."""
    if len(polygons) < 2:
        return list(polygons), False
    import shapely  # slow to import, and most planes have one contour

    rings = np.array([shapely.linearrings(np.vstack([xy, xy[:1]])) for xy in polygons])
    bounds_mm = shapely.bounds(rings)
    first, second = shapely.STRtree(rings).query(rings)
    first, second = first[first < second], second[first < second]
    alike = np.abs(bounds_mm[first] - bounds_mm[second]).max(axis=1, initial=0) <= _SAME_LINE_MM

    def follows(one: int, other: int) -> bool:
        """Not by the Hausdorff distance, which the oldest Shapely gets wrong for rings."""
        return shapely.distance(shapely.points(polygons[one]), rings[other]).max() <= _SAME_LINE_MM

    repeats = [
        b
        for a, b in zip(first[alike], second[alike], strict=True)
        if follows(a, b) and follows(b, a)
    ]
    distinct = ~np.isin(first, repeats) & ~np.isin(second, repeats)
    first, second = rings[first[distinct]], rings[second[distinct]]
    shapely.prepare(first)
    meeting = shapely.intersects(first, second)
    one, other = (shapely.make_valid(shapely.polygons(each[meeting])) for each in (first, second))
    shared_mm2 = shapely.area(shapely.intersection(one, other))
    smaller_mm2 = np.minimum(shapely.area(one), shapely.area(other))
    doubtful_mm2 = np.minimum(shared_mm2, smaller_mm2 - shared_mm2)
    crossing = doubtful_mm2 > np.maximum(_GRAZING_SHARE * smaller_mm2, _GRAZING_MM2)
    return [xy for i, xy in enumerate(polygons) if i not in repeats], bool(crossing.any())
