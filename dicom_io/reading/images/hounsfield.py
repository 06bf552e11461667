"""The CT numbers of one slice."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dicom_io.reading.attributes import Attributes
from dicom_io.reading.images.pixels import significant

_INT16 = np.iinfo(np.int16)
_AIR_HU, _DENSEST_BONE_HU = -1000, 3071


def to_hounsfield(
    stored: NDArray[np.integer], attributes: Attributes, note_guess: Callable[[], None]
) -> NDArray:
    """From whole words. Padding is air; `note_guess` is called if it is not declared."""
    values = significant(stored, attributes).astype(np.float32)
    slope = attributes.number("RescaleSlope", default=1)
    intercept_hu = attributes.number("RescaleIntercept", default=0)
    if not 0 < abs(slope) <= _INT16.max or abs(intercept_hu) > 2**32:
        raise ValueError(f"RescaleSlope is {slope:g} and RescaleIntercept {intercept_hu:g}")
    values *= slope
    values += intercept_hu
    padding = _padding(attributes, stored)
    corners = values[0, [0, 0, -1, -1], [0, -1, 0, -1]]
    if padding is None and corners.min() == corners.max() > _DENSEST_BONE_HU:
        padding = values == corners[0]
        note_guess()
    if padding is not None and np.any(padding := padding & (values > _AIR_HU)):
        values[_from_the_rim(padding)] = _AIR_HU
    return np.rint(values, out=values).clip(_INT16.min, _INT16.max, out=values)


def _padding(attributes: Attributes, stored: NDArray[np.integer]) -> NDArray[np.bool_] | None:
    """Writers disagree on the value's sign, so its bits are read as the pixels' are."""
    given = [attributes.dataset.get(key) for key in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    words = [
        int.from_bytes(v, "little") if isinstance(v, bytes) else v for v in given if v is not None
    ]
    if given[0] is None:
        return None
    ends = np.array(words, np.int64).astype(stored.dtype)
    return (stored >= ends.min()) & (stored <= ends.max())


def _from_the_rim(padding: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Some files name a value that tissue has too, so only what touches the rim is padding."""
    from scipy.ndimage import label  # slow to import, and few series need it

    parts = label(padding[0])[0]
    rim = np.unique(np.concatenate([parts[0], parts[-1], parts[:, 0], parts[:, -1]]))
    return padding & np.isin(parts, rim)
