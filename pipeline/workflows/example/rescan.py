"""The synthetic head as a later scan would show it: moved on the couch, and with other noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import affine_transform

from dicom_io import Contour, CtVolume, Rigid, Roi

_COS, _SIN = np.cos(np.radians(5)), np.sin(np.radians(5))
MOVE = Rigid(np.array([[_COS, -_SIN, 0], [_SIN, _COS, 0], [0, 0, 1]]), np.array([10.0, -10, 5]))
"""15 mm, and 5° about the long axis, which leaves each contour in an image plane."""
_MORE_PIXELS, _NOISE_HU, _AIR_HU = 8, 8.0, -1000


def rescanned(ct: CtVolume, rois: Sequence[Roi]) -> tuple[CtVolume, tuple[Roi, ...]]:
    old, spacing_mm = ct.grid, np.array(ct.grid.spacing_xyz_mm)
    origin_mm = old.origin_xyz_mm + MOVE.offset_mm - spacing_mm * (_MORE_PIXELS, _MORE_PIXELS, 0)
    shape_zyx = np.add(old.shape_zyx, (0, 2 * _MORE_PIXELS, 2 * _MORE_PIXELS))
    grid, back = (
        replace(old, origin_xyz_mm=tuple(origin_mm), shape_zyx=tuple(shape_zyx)),
        MOVE.inverse,
    )
    matrix = back.rotation * spacing_mm / spacing_mm[:, None]
    offset = ((back.moved(origin_mm) - old.origin_xyz_mm) / spacing_mm).round(9)
    hounsfield = affine_transform(
        ct.hounsfield, matrix[::-1, ::-1], offset[::-1], grid.shape_zyx, float, 1, cval=_AIR_HU
    )
    noise = np.random.default_rng(1).normal(0, _NOISE_HU, grid.shape_zyx) * (
        hounsfield > _AIR_HU / 2
    )
    moved = (replace(roi, contours=tuple(map(_moved, roi.contours))) for roi in rois)
    return CtVolume(grid, np.rint(hounsfield + noise).astype(np.int16)), tuple(moved)


def _moved(contour: Contour) -> Contour:
    xyz_mm = MOVE.moved(np.insert(contour.points_xy_mm, 2, contour.z_mm, axis=1))
    return Contour(float(xyz_mm[0, 2]), xyz_mm[:, :2].round(2))
