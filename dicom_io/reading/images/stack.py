"""Placing a stack of parallel images, CT slices or dose frames, in the patient."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dicom_io.limits import require_memory
from dicom_io.reading.attributes import Attributes

SAME_PLANE_MM = 0.01
# Uneven planes go on a grid of their smallest gap, but no finer than this share of the mean gap.
_MOST_REFINEMENT = 8


@dataclass(frozen=True)
class ImagePlane:
    first_xyz_mm: NDArray[np.float64]
    """The centre of the first pixel."""
    steps_xyz_mm: NDArray[np.float64]
    """The moves to the next row and to the next column."""
    normal_xyz: NDArray[np.float64]


def read_image_plane(attributes: Attributes) -> ImagePlane:
    cosines = attributes.numbers("ImageOrientationPatient", 6).reshape(2, 3)
    spacing_mm = attributes.lengths_mm("PixelSpacing", 2)
    if spacing_mm.min() <= 0:
        raise ValueError("PixelSpacing is not positive")
    if spacing_mm.min() < SAME_PLANE_MM:
        raise ValueError(f"PixelSpacing is under {SAME_PLANE_MM} mm")
    (ax, ay, az), (bx, by, bz) = cosines.tolist()
    normal_xyz = np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
    length = math.hypot(*normal_xyz)
    if not abs(length - 1) <= 0.01 or np.abs(cosines).max() > 1.01:
        raise ValueError("ImageOrientationPatient is not two perpendicular unit vectors")
    return ImagePlane(
        attributes.lengths_mm("ImagePositionPatient", 3),
        cosines[::-1] * spacing_mm[:, None],
        normal_xyz / length,
    )


def space_evenly(
    source: object, values: NDArray, positions_mm: NDArray[np.float64]
) -> tuple[NDArray, float]:
    """Return two or more planes evenly spaced between the same ends, and the signed step.

    Even input is returned as it is. Anything else is interpolated linearly along the first axis.
    """
    count = len(positions_mm)
    span_mm = float(positions_mm[-1] - positions_mm[0])
    distances_mm = np.abs(positions_mm - positions_mm[0])
    if np.abs(distances_mm - np.linspace(0, abs(span_mm), count)).max() <= SAME_PLANE_MM:
        return values, span_mm / (count - 1)
    gaps_mm = np.diff(distances_mm)
    steps = min(round(abs(span_mm) / gaps_mm.min()), _MOST_REFINEMENT * (count - 1))
    require_memory(source, (steps + 1) * values[0].nbytes)
    places = np.interp(np.linspace(0, abs(span_mm), steps + 1), distances_mm, np.arange(count))
    even = np.empty((steps + 1, *values.shape[1:]), values.dtype)
    for index, place in enumerate(places):
        below = min(int(place), count - 2)
        share = place - below
        blend = (1 - share) * values[below] + share * values[below + 1]
        even[index] = blend if values.dtype.kind == "f" else np.rint(blend)
    return even, span_mm / steps
