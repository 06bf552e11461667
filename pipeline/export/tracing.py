"""Turning a mask into polygons, through rt-utils. Importing this loads OpenCV."""

import cv2
import numpy as np
from numpy.typing import NDArray
from rt_utils.image_helper import Hierarchy, find_mask_contours

_SMOOTHING_NODES = 1.5
_MOST_AREA_CHANGE = 0.01


def trace(
    mask: NDArray[np.bool_], corner_xy_mm: NDArray[np.float64], pixel_xy_mm: NDArray[np.float64]
) -> list[NDArray[np.float64]]:
    """A polygon per island of a [y, x] mask, whose first pixel starts at `corner_xy_mm`."""
    if not mask.any():
        return []
    # rt-utils joins the centres of the outermost pixels, and so loses half a pixel all round.
    # It is given nodes at half the spacing instead, of which the outermost lie on pixel edges.
    nodes = np.zeros((2 * mask.shape[0] + 1, 2 * mask.shape[1] + 1), np.uint8)
    nodes[1::2, 1::2] = mask
    found, hierarchy = find_mask_contours(cv2.dilate(nodes, np.ones((3, 3), np.uint8)), True)
    rings = [np.array(ring, np.int32) for ring in found]
    parents = hierarchy[:, Hierarchy.parent_node]
    polygons = []
    for index, ring in enumerate(rings):
        if not _is_hole(index, parents):
            holes = [rings[child] for child in np.flatnonzero(parents == index)]
            outer, *inner = _smoothed([ring, *holes])
            for hole in inner:
                outer = _with_keyhole(outer, hole)
            polygons.append(corner_xy_mm + outer * pixel_xy_mm / 2)
    return polygons


def _is_hole(index: int, parents: NDArray) -> bool:
    return parents[index] >= 0 and not _is_hole(parents[index], parents)


def _smoothed(rings: list[NDArray]) -> list[NDArray]:
    """An island and its holes without the pixels' steps, unless that changes its area."""
    fewer = [cv2.approxPolyDP(ring, _SMOOTHING_NODES, True).reshape(-1, 2) for ring in rings]
    fewer = [new if len(new) > 2 else old for new, old in zip(fewer, rings, strict=True)]
    before, after = (sum(cv2.contourArea(ring, True) for ring in each) for each in (rings, fewer))
    return fewer if abs(after - before) <= _MOST_AREA_CHANGE * abs(before) else rings


def _with_keyhole(outer: NDArray, hole: NDArray) -> NDArray:
    """Join by a channel of no width, as some importers fill a hole that is its own contour.

    rt-utils' own pin holes take a strip out of the region.
    """
    at = int(np.linalg.norm(outer - hole[0], axis=1).argmin())
    return np.concatenate([outer[: at + 1], hole, hole[:1], outer[at:]])
