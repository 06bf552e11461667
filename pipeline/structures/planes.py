"""Which plane each contour is on, and how far that plane's slab reaches along z.

An ROI's slabs follow from its own contours and from the images, never from another ROI's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

SAME_PLANE_MM = 0.02
# As shares of the spacing: contours on one plane, and slabs that only rounding keeps apart.
_ONE_PLANE, _TOUCHING = 0.1001, 0.25
# Among an ROI's own planes, a step this many times the usual one is a gap.
_SKIPPED_IMAGES = 1.5
# No scanner's slices are thicker, so planes further apart are separate parts.
_THICKEST_MM = 10.0

Planes = NDArray[np.float64]


@dataclass(frozen=True)
class Images:
    """The CT's planes, or those that stand in for them."""

    z_mm: Planes
    binding: bool = True
    """If not, they only give a thickness to planes that have no neighbour."""

    @property
    def step_mm(self) -> float:
        return _usual_mm(self.z_mm)


def slab_faces(z_mm: Planes, images: Images | None) -> NDArray[np.float64] | None:
    """A row (low z, high z) for each contour; None if nothing gives a spacing."""
    found = _on_images(z_mm, images) if images and images.binding else None
    if found is None:
        planes_mm = _own_planes(z_mm)
        usual_mm = _usual_mm(planes_mm) if len(planes_mm) > 1 else None
        if images and (usual_mm is None or usual_mm > max(_THICKEST_MM, images.step_mm)):
            usual_mm = images.step_mm
        if usual_mm is None:
            return None
        found = planes_mm, _faces(planes_mm, _own_reaches(planes_mm, usual_mm))
    return found[1][nearest_plane(found[0], z_mm)]


def shared_planes(rois_z_mm: Sequence[Planes], body: int | None) -> Images | None:
    """With no CT: the spacing of most ROIs, on the planes of the body or the longest of those."""
    own = {i: planes for i, z_mm in enumerate(rois_z_mm) if len(planes := _own_planes(z_mm)) > 1}
    if not own:
        return None
    steps_mm = {i: _usual_mm(planes_mm) for i, planes_mm in own.items()}
    alike = {i: [k for k in own if 0.9 < steps_mm[k] / steps_mm[i] < 1 / 0.9] for i in own}

    def standing(i: int) -> tuple[Any, ...]:
        return i == body, np.ptp(own[i]), steps_mm[i], own[i].tolist()

    most = alike[max(own, key=lambda i: (steps_mm[i] <= _THICKEST_MM, len(alike[i]), standing(i)))]
    first, rivals = max(most, key=standing), [len(alike[i]) for i in own if i not in most]
    planes_mm, step_mm = own[first], steps_mm[first]
    faces_mm = _faces(planes_mm, _own_reaches(planes_mm, step_mm))
    skipped = [
        np.arange(planes_mm[gap] + step_mm, planes_mm[gap + 1] - step_mm / 2, step_mm)
        for gap in np.flatnonzero(faces_mm[1:, 0] > faces_mm[:-1, 1])
    ]
    binding = first == body or len(most) > max(rivals, default=0)
    return Images(np.sort(np.concatenate([planes_mm, *skipped])), binding)


def _on_images(z_mm: Planes, images: Images) -> tuple[Planes, NDArray[np.float64]] | None:
    """The planes and their faces, if they are the images' but for a common shift."""
    step_mm = images.step_mm
    planes_mm = _gathered(z_mm, _ONE_PLANE * step_mm)
    if planes_mm is None:
        return None
    images_mm = _extended(images.z_mm, planes_mm[0], planes_mm[-1])
    numbers = nearest_plane(images_mm, planes_mm)
    shifts_mm, skips = planes_mm - images_mm[numbers], np.diff(numbers)
    shift_mm = np.abs(shifts_mm).max()
    if (
        np.any(skips < 1)
        or np.ptp(shifts_mm) > 2 * _ONE_PLANE * step_mm
        or shift_mm > (0.5 + _TOUCHING) * step_mm
        or (shift_mm > _TOUCHING * step_mm and len(skips) and skips.min() > 1)
    ):
        return None
    placed_mm = planes_mm
    if np.ptp(shifts_mm) > SAME_PLANE_MM:  # rounding in z is no part of the volume
        placed_mm = images_mm[numbers] + np.median(shifts_mm)
    steps_mm = np.diff(images_mm)
    beside_mm = np.pad(steps_mm, 1, mode="edge")
    beside_mm = np.maximum(beside_mm[:-2], beside_mm[2:])
    # One wide step among narrow ones is a missing file. A slab bridges it, but does not end in it.
    steps_mm = np.where(steps_mm > _SKIPPED_IMAGES * beside_mm, beside_mm, steps_mm)
    return planes_mm, _faces(placed_mm, _halves(steps_mm)[numbers], skips == 1)


def _extended(images_mm: Planes, low_mm: float, high_mm: float) -> Planes:
    """The images, carried on at their end spacings past both of those places."""
    down_mm, up_mm = np.diff(images_mm)[[0, -1]]
    below = np.arange(images_mm[0] - down_mm, low_mm - down_mm, -down_mm)[::-1]
    above = np.arange(images_mm[-1] + up_mm, high_mm + up_mm, up_mm)
    return np.concatenate([below, images_mm, above])


def _gathered(z_mm: Planes, tolerance_mm: float) -> Planes | None:
    """The planes, if the contours fall into groups that each lie within the tolerance of one."""
    z_mm = np.sort(z_mm)
    firsts = np.flatnonzero(np.diff(z_mm, prepend=-np.inf) > 2 * tolerance_mm)
    lasts = np.append(firsts[1:], len(z_mm)) - 1
    if np.any(z_mm[lasts] - z_mm[firsts] > 2 * tolerance_mm):
        return None
    return z_mm[(firsts + lasts) // 2]


def _own_planes(z_mm: Planes) -> Planes:
    """The fewest planes that have every contour within a tenth of their own spacing."""
    for tolerance_mm in (0.25, 0.125, 0.06, 0.03):
        planes_mm = _gathered(z_mm, tolerance_mm)
        if planes_mm is not None and len(planes_mm) > 1:
            off_mm = np.abs(z_mm - planes_mm[nearest_plane(planes_mm, z_mm)]).max()
            if off_mm <= _ONE_PLANE * _usual_mm(planes_mm):
                return planes_mm
    return distinct_planes(z_mm, SAME_PLANE_MM if np.ptp(z_mm) > 0.11 else np.inf)


def _usual_mm(planes_mm: Planes) -> float:
    steps_mm = np.sort(np.diff(planes_mm))
    return float(steps_mm[(len(steps_mm) - 1) // 2])


def _faces(
    planes_mm: Planes, reaches_mm: NDArray[np.float64], joined: NDArray[np.bool_] | bool = False
) -> NDArray[np.float64]:
    low_mm, high_mm = planes_mm - reaches_mm[:, 0], planes_mm + reaches_mm[:, 1]
    # Rounding in z must leave neither a crack nor an overlap between neighbours.
    touching = joined | (low_mm[1:] - high_mm[:-1] < _TOUCHING * np.diff(planes_mm))
    middles_mm = ((planes_mm[1:] + planes_mm[:-1]) / 2)[touching]
    low_mm[1:][touching] = high_mm[:-1][touching] = middles_mm
    return np.column_stack([low_mm, high_mm])


def distinct_planes(z_mm: NDArray[np.float64], tolerance_mm: float) -> NDArray[np.float64]:
    planes_mm: list[float] = []
    for z in np.unique(z_mm):
        if not planes_mm or z - planes_mm[-1] > tolerance_mm:
            planes_mm.append(z)
    return np.array(planes_mm)


def nearest_plane(planes_mm: NDArray[np.float64], z_mm: NDArray[np.float64]) -> NDArray[np.intp]:
    # The small shift sends contours exactly halfway between images all the same way.
    return np.searchsorted((planes_mm[1:] + planes_mm[:-1]) / 2 + 1e-3, z_mm)


def _halves(steps_mm: NDArray[np.float64]) -> NDArray[np.float64]:
    """A row (down, up) per plane. End planes reach as far outwards as inwards."""
    padded_mm = np.pad(steps_mm, 1, mode="edge") / 2
    return np.column_stack([padded_mm[:-1], padded_mm[1:]])


def _own_reaches(planes_mm: NDArray[np.float64], usual_mm: float) -> NDArray[np.float64]:
    steps_mm = np.diff(planes_mm)
    if not len(steps_mm):
        return np.full((1, 2), usual_mm / 2)
    real = steps_mm <= _SKIPPED_IMAGES * usual_mm
    # Three equal steps in a row are thicker slices, not gaps between lesions.
    same = np.isclose(steps_mm[1:], steps_mm[:-1], rtol=0.05)
    for start in np.flatnonzero(same[1:] & same[:-1]):
        real[start : start + 3] = True
    known_mm = np.pad(np.where(real, steps_mm, 0), 1)
    real |= steps_mm <= 1.05 * np.maximum(known_mm[:-2], known_mm[2:])
    halves_mm = _halves(np.where(real, steps_mm, np.nan))
    halves_mm = np.where(np.isnan(halves_mm), halves_mm[:, ::-1], halves_mm)
    return np.where(np.isnan(halves_mm), usual_mm / 2, halves_mm)
