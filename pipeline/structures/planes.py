"""How far each contour plane's slab reaches along z."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

SAME_PLANE_MM = 0.02
# Planes of different ROIs this close, as a share of the spacing, stand for one image.
_SAME_IMAGE = 0.25
# Without a CT, a step this many times the usual one is taken for images with no contour.
_SKIPPED_IMAGES = 1.5


def distinct_planes(z_mm: NDArray[np.float64], tolerance_mm: float) -> NDArray[np.float64]:
    planes_mm: list[float] = []
    for z in np.unique(z_mm):
        if not planes_mm or z - planes_mm[-1] > tolerance_mm:
            planes_mm.append(z)
    return np.array(planes_mm)


def nearest_plane(planes_mm: NDArray[np.float64], z_mm: NDArray[np.float64]) -> NDArray[np.intp]:
    # The small shift sends contours exactly halfway between images all the same way.
    return np.searchsorted((planes_mm[1:] + planes_mm[:-1]) / 2 + 1e-3, z_mm)


def slab_faces(
    rois_z_mm: Sequence[NDArray[np.float64]], ct_z_mm: NDArray[np.float64]
) -> list[NDArray[np.float64]] | None:
    """Per ROI, a row (low z, high z) for each of its planes; None if nothing gives a spacing."""
    if not rois_z_mm:
        return []
    steps_mm = np.concatenate([np.diff(z_mm) for z_mm in rois_z_mm])
    if not len(steps_mm):
        steps_mm = np.diff(distinct_planes(ct_z_mm, SAME_PLANE_MM))
    if not len(steps_mm):
        steps_mm = np.diff(distinct_planes(np.concatenate(rois_z_mm), SAME_PLANE_MM))
    if not len(steps_mm):
        return None
    usual_mm = float(np.quantile(steps_mm, 0.5, method="lower"))
    tolerance_mm = min(_SAME_IMAGE * usual_mm, 0.5 * steps_mm.min())
    all_z_mm = distinct_planes(np.concatenate(rois_z_mm), tolerance_mm)
    by_rois_mm = _reaches_without_ct(all_z_mm, usual_mm)
    use_ct = len(ct_z_mm) > 1 and all(_has_an_image_each(z_mm, ct_z_mm) for z_mm in rois_z_mm)

    faces = []
    for z_mm in rois_z_mm:
        reaches_mm = by_rois_mm[nearest_plane(all_z_mm, z_mm)]
        if use_ct:
            within = _within(z_mm, ct_z_mm)
            reaches_mm[within] = _halves(np.diff(ct_z_mm))[nearest_plane(ct_z_mm, z_mm[within])]
        low_mm, high_mm = z_mm - reaches_mm[:, 0], z_mm + reaches_mm[:, 1]
        # Rounding in z must leave neither a crack nor an overlap between neighbours.
        touching = low_mm[1:] - high_mm[:-1] < _SAME_IMAGE * np.diff(z_mm)
        middles_mm = ((z_mm[1:] + z_mm[:-1]) / 2)[touching]
        low_mm[1:][touching] = high_mm[:-1][touching] = middles_mm
        faces.append(np.column_stack([low_mm, high_mm]))
    return faces


def _halves(steps_mm: NDArray[np.float64]) -> NDArray[np.float64]:
    """A row (down, up) per plane. End planes reach as far outwards as inwards."""
    padded_mm = np.pad(steps_mm, 1, mode="edge") / 2
    return np.column_stack([padded_mm[:-1], padded_mm[1:]])


def _within(z_mm: NDArray[np.float64], ct_z_mm: NDArray[np.float64]) -> NDArray[np.bool_]:
    halves_mm = _halves(np.diff(ct_z_mm))
    slack_mm = _SAME_IMAGE * min(halves_mm[0, 0], halves_mm[-1, 1])
    return (z_mm >= ct_z_mm[0] - slack_mm) & (z_mm <= ct_z_mm[-1] + slack_mm)


def _has_an_image_each(z_mm: NDArray[np.float64], ct_z_mm: NDArray[np.float64]) -> bool:
    """Whether the planes are the CT's, but for a common shift."""
    z_mm = z_mm[_within(z_mm, ct_z_mm)]
    if not len(z_mm):
        return True
    images = nearest_plane(ct_z_mm, z_mm)
    shifts_mm = z_mm - ct_z_mm[images]
    step_mm = float(np.median(np.diff(ct_z_mm)))
    return bool(
        np.all(np.diff(images) > 0)
        and np.ptp(shifts_mm) <= _SAME_IMAGE * step_mm
        and np.abs(shifts_mm).max() <= (0.5 + _SAME_IMAGE) * step_mm
    )


def _reaches_without_ct(planes_mm: NDArray[np.float64], usual_mm: float) -> NDArray[np.float64]:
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
