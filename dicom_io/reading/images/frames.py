"""The frames of an enhanced CT, each as if it were a file of one slice."""

from dataclasses import replace

from pydicom.dataset import Dataset

from dicom_io.limits import MOST_VOXELS_PER_AXIS, require_at_most
from dicom_io.reading.attributes import Attributes

_PER_FRAME = "PerFrameFunctionalGroupsSequence"
_MACROS = (
    "UnassignedSharedConvertedAttributesSequence",
    "UnassignedPerFrameConvertedAttributesSequence",
    "CTImageFrameTypeSequence",
    "PixelMeasuresSequence",
    "PlaneOrientationSequence",
    "PlanePositionSequence",
    "PixelValueTransformationSequence",
)


def frames_of(image: Attributes) -> list[Attributes]:
    """In the order of the pixels. An ordinary slice is its own one frame."""
    count = int(image.number("NumberOfFrames", default=1)) or 1
    if count == 1 and _PER_FRAME not in image.dataset:
        return [image]
    require_at_most(image.path, "frames", count, MOST_VOXELS_PER_AXIS)
    if len(own := image.items(_PER_FRAME)) != count:
        raise ValueError(f"it has {count} frames, but its {_PER_FRAME} places {len(own)}")
    shared = _macros(image.items("SharedFunctionalGroupsSequence"))
    frames = []
    for groups in own:
        parts = (image, *shared, *_macros([groups]))
        merged = Dataset({tag: each for part in parts for tag, each in part.dataset.items()})
        merged.set_original_encoding(*image.dataset.original_encoding)
        frames.append(replace(image, dataset=merged))
    return frames


def _macros(groups: list[Attributes]) -> list[Attributes]:
    return [item for each in groups for macro in _MACROS for item in each.items(macro)[:1]]
