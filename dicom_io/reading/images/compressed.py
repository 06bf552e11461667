"""Decoding compressed pixels, once the stream is known to fit the header."""

import struct

import numpy as np
from numpy.typing import NDArray
from pydicom.encaps import generate_frames
from pydicom.pixels import get_decoder
from pydicom.uid import (
    UID,
    JPEG2000TransferSyntaxes,
    JPEGLSTransferSyntaxes,
    JPEGTransferSyntaxes,
    RLELossless,
)

from dicom_io.errors import InputError
from dicom_io.reading.attributes import Attributes

JPEG = (*JPEGTransferSyntaxes, *JPEGLSTransferSyntaxes)
_MOST_RLE_RATIO = 64  # two bytes stand for at most 128
_JPEG_FRAME_MARKERS = frozenset({*range(0xC0, 0xD0), 0xF7}) - {0xC4, 0xC8, 0xCC}
_JPEG_END = b"\xff\xd9"


def decompress(
    attributes: Attributes, syntax: UID, shape: tuple[int, int, int]
) -> NDArray[np.integer]:
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        raise InputError(
            f"{attributes.path}: pixels stored as '{syntax.name}' cannot be decoded. "
            "Export the file uncompressed."
        ) from None
    stored = attributes.raw("PixelData")
    # The offset table's length is the one that is read without regard to the data's size.
    if int.from_bytes(stored[4:8], "little") > len(stored):
        raise ValueError("the offset table of PixelData is longer than PixelData")
    frames = list(generate_frames(stored, number_of_frames=shape[0]))
    if len(frames) != shape[0]:
        raise ValueError(f"PixelData has {len(frames)} frames, not {shape[0]}")
    frame_bytes = shape[1] * shape[2] * attributes.unsigned("BitsAllocated") // 8
    for frame in frames:
        if syntax == RLELossless:
            # Outside these sizes the runs cannot fill the frame exactly, whatever they hold.
            if not frame_bytes / _MOST_RLE_RATIO <= len(frame) <= 2 * frame_bytes + 1024:
                raise ValueError(f"{len(frame):,} bytes of RLE cannot hold {frame_bytes:,}")
            continue
        size = _jpeg2000_size(frame) if syntax in JPEG2000TransferSyntaxes else _jpeg_size(frame)
        if size != (*shape[1:], 1):
            raise ValueError(
                f"a compressed frame has {size} rows, columns and samples, not {(*shape[1:], 1)}"
            )
    if syntax in JPEG:
        return _decode_jpeg(attributes, syntax, frames)
    if not decoder.is_available:
        raise _no_decoder(attributes, syntax, "pylibjpeg pylibjpeg-openjpeg")
    return decoder.as_array(attributes.dataset)[0].reshape(shape)


def _decode_jpeg(attributes: Attributes, syntax: UID, frames: list[bytes]) -> NDArray[np.integer]:
    """Not through pydicom, whose plug-in for these is under the GPL."""
    try:
        from imagecodecs import jpeg8_decode, jpegls_decode
    except ImportError:
        raise _no_decoder(attributes, syntax, "imagecodecs") from None
    decode = jpegls_decode if syntax in JPEGLSTransferSyntaxes else jpeg8_decode
    # The streams know no sign, so it is taken from the header.
    kind = "i" if attributes.unsigned("PixelRepresentation", default=0) else "u"
    values = np.stack([decode(frame) for frame in frames])
    return values.astype(f"{kind}{attributes.unsigned('BitsAllocated') // 8}")


def _no_decoder(attributes: Attributes, syntax: UID, packages: str) -> InputError:
    return InputError(
        f"{attributes.path}: pixels stored as '{syntax.name}' need a decoder. Run "
        f"'pip install {packages}', or export the file uncompressed."
    )


def _jpeg_size(frame: bytes) -> tuple[int, ...]:
    """A decoder allocates by the stream's own header, and pads a stream that was cut short."""
    if _JPEG_END not in frame[-16:] and not frame.rstrip(b"\0\xff").endswith(_JPEG_END):
        raise ValueError("a JPEG frame is cut short")
    at = 2
    while frame[at : at + 1] == b"\xff":
        if frame[at + 1] in _JPEG_FRAME_MARKERS:
            return struct.unpack_from(">HHB", frame, at + 5)
        at += 1 if frame[at + 1] == 0xFF else 2 + int.from_bytes(frame[at + 2 : at + 4], "big")
    raise ValueError("a JPEG frame has no header")


def _jpeg2000_size(frame: bytes) -> tuple[int, ...]:
    if (at := frame.find(b"\xff\x4f\xff\x51")) < 0:
        raise ValueError("a JPEG 2000 frame has no header")
    right, bottom, left, top, samples = struct.unpack_from(">4I16xH", frame, at + 8)
    return bottom - top, right - left, samples
