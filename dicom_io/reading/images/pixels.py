"""The stored integers of an image or dose grid."""

import numpy as np
from numpy.typing import NDArray
from pydicom.uid import UncompressedTransferSyntaxes

from dicom_io.limits import require_grid_size, require_room
from dicom_io.reading.attributes import Attributes
from dicom_io.reading.images.compressed import JPEG, decompress

_WORKING_BYTES_PER_VOXEL = 12  # decoded, as floats, and turned onto the patient axes


def read_pixels(attributes: Attributes, whole_words: bool = False) -> NDArray[np.integer]:
    """The values as [frame, row, column], perhaps as a read-only view of the file's bytes.

    With `whole_words`, the bits above BitsStored are kept.
    """
    shape = (
        int(attributes.number("NumberOfFrames", default=1)) or 1,
        attributes.unsigned("Rows"),
        attributes.unsigned("Columns"),
    )
    stored = attributes.raw("PixelData")
    if not stored:
        raise ValueError("PixelData is missing")
    require_grid_size(attributes.path, shape)
    bits = attributes.unsigned("BitsAllocated")
    if bits not in (8, 16, 32) or attributes.unsigned("SamplesPerPixel", default=1) != 1:
        raise ValueError("its pixels are not single integers of 8, 16 or 32 bits")
    count = shape[0] * shape[1] * shape[2]
    syntax = attributes.dataset.file_meta.get("TransferSyntaxUID")
    if syntax and syntax not in UncompressedTransferSyntaxes:
        require_room(attributes.path, _WORKING_BYTES_PER_VOXEL * count)
        values = decompress(attributes, syntax, shape)
        return significant(values, attributes) if syntax in JPEG and not whole_words else values

    order = "<" if attributes.dataset.original_encoding[1] else ">"
    kind = "i" if attributes.unsigned("PixelRepresentation", default=0) else "u"
    expected_bytes = count * bits // 8
    if len(stored) not in (expected_bytes, expected_bytes + expected_bytes % 2):
        raise ValueError(
            f"PixelData has {len(stored)} bytes, but {shape} frames, rows and columns "
            f"need {expected_bytes}"
        )
    require_room(attributes.path, _WORKING_BYTES_PER_VOXEL * count)
    values = np.frombuffer(stored, f"{order}{kind}{bits // 8}", count).reshape(shape)
    return values if whole_words else significant(values, attributes)


def significant(values: NDArray[np.integer], attributes: Attributes) -> NDArray[np.integer]:
    bits = 8 * values.itemsize
    spare_bits = bits - attributes.unsigned("BitsStored", default=bits)
    # Spare bits may hold anything; shifting back also extends the sign.
    return (values << spare_bits) >> spare_bits if 0 < spare_bits < bits else values
