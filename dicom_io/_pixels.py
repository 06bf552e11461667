"""The stored integers of an image or dose grid."""

import numpy as np
from numpy.typing import NDArray
from pydicom.pixels import get_decoder
from pydicom.uid import UID, UncompressedTransferSyntaxes

from dicom_io._attributes import Attributes
from dicom_io._errors import InputError


def read_pixels(attributes: Attributes) -> NDArray[np.integer]:
    """The values as [frame, row, column], perhaps as a read-only view of the file's bytes."""
    shape = (
        int(attributes.number("NumberOfFrames", default=1)) or 1,
        attributes.unsigned("Rows"),
        attributes.unsigned("Columns"),
    )
    stored = attributes.raw("PixelData")
    if not stored:
        raise ValueError("PixelData is missing")
    syntax = attributes.dataset.file_meta.get("TransferSyntaxUID")
    if syntax and syntax not in UncompressedTransferSyntaxes:
        return _decompress(attributes, syntax).reshape(shape)

    bits = attributes.unsigned("BitsAllocated")
    if bits not in (8, 16, 32) or attributes.unsigned("SamplesPerPixel", default=1) != 1:
        raise ValueError("its pixels are not single integers of 8, 16 or 32 bits")
    order = "<" if attributes.dataset.original_encoding[1] else ">"
    kind = "i" if attributes.unsigned("PixelRepresentation", default=0) else "u"
    count = shape[0] * shape[1] * shape[2]
    expected_bytes = count * bits // 8
    if len(stored) not in (expected_bytes, expected_bytes + expected_bytes % 2):
        raise ValueError(
            f"PixelData has {len(stored)} bytes, but {shape} frames, rows and columns "
            f"need {expected_bytes}"
        )
    values = np.frombuffer(stored, f"{order}{kind}{bits // 8}", count).reshape(shape)
    spare_bits = bits - attributes.unsigned("BitsStored", default=bits)
    # Spare bits may hold anything; shifting back also extends the sign.
    return (values << spare_bits) >> spare_bits if 0 < spare_bits < bits else values


def _decompress(attributes: Attributes, syntax: UID) -> NDArray[np.integer]:
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        raise InputError(
            f"{attributes.path}: pixels stored as '{syntax.name}' cannot be decoded. "
            "Export the file uncompressed."
        ) from None
    if not decoder.is_available:
        raise InputError(
            f"{attributes.path}: pixels stored as '{syntax.name}' need a decoder. Run "
            "'pip install pylibjpeg pylibjpeg-libjpeg pylibjpeg-openjpeg', "
            "or export the file uncompressed."
        )
    return decoder.as_array(attributes.dataset)[0]
