"""Two CTs in one picture, to check a registration by eye."""

import base64
import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import map_coordinates

from dicom_io import CtVolume, box_of
from pipeline.core import Registration
from pipeline.report.planes.cuts import AXIAL, CORONAL, SAGITTAL, Plane
from pipeline.structures import to_index

_PIXELS, _AIR_HU = 420, -1000
_WINDOW_HU, _GREYS = (-600, 200, 1200), (0, 150, 255)


def blended_planes(
    registration: Registration, ct: CtVolume | None, focus_xyz_mm: NDArray[np.float64]
) -> list[tuple[Plane, str]]:
    """Each plane, with the address of its picture. There are none unless both CTs are known.

    The patient's own CT is green and the earlier one magenta, so where they agree it is grey.
    """
    if ct is None or (earlier := registration.ct) is None:
        return []
    found = []
    for plane in (AXIAL, CORONAL, SAGITTAL):
        xyz_mm = _pixels_xyz_mm(plane, box_of(ct.grid), focus_xyz_mm)
        own, moved = _greys(ct, xyz_mm), _greys(earlier, registration.rigid.inverse.moved(xyz_mm))
        Image.fromarray(np.dstack([moved, own, moved])).save(
            buffer := io.BytesIO(), "JPEG", quality=88
        )
        found.append(
            (plane, f"data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}")
        )
    return found


def _pixels_xyz_mm(plane: Plane, box_mm: NDArray, focus_mm: NDArray) -> NDArray[np.float64]:
    """[row, column, axis], for square pixels."""
    pixel_mm = np.ptp(box_mm[:, [plane.across, plane.along]], axis=0).max() / _PIXELS
    across_mm, along_mm = (
        np.arange(box_mm[0, at], box_mm[1, at], pixel_mm) for at in (plane.across, plane.along)
    )
    xyz_mm = np.tile(focus_mm, (len(along_mm), len(across_mm), 1))
    xyz_mm[..., plane.across], xyz_mm[..., plane.along] = (
        across_mm,
        along_mm[:: plane.down_sign, None],
    )
    return xyz_mm


def _greys(ct: CtVolume, xyz_mm: NDArray[np.float64]) -> NDArray[np.uint8]:
    index_zyx = np.moveaxis(to_index(ct.grid, xyz_mm), -1, 0)[::-1]
    hounsfield = map_coordinates(ct.hounsfield, index_zyx, np.float32, order=1, cval=_AIR_HU)
    return np.interp(hounsfield, _WINDOW_HU, _GREYS).astype(np.uint8)
