"""Choosing the CT series that a structure set was drawn on, and reading its pixels."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io.errors import InputError, Warn
from dicom_io.grid import Grid, box_of, same_grid, to_patient_axes
from dicom_io.limits import require_grid_size, require_memory
from dicom_io.objects import CtSeries, CtSlice, CtVolume, StructureSet
from dicom_io.reading.attributes import Attributes
from dicom_io.reading.file import read_whole, reading
from dicom_io.reading.images.frames import frames_of
from dicom_io.reading.images.hounsfield import to_hounsfield
from dicom_io.reading.images.pixels import read_pixels
from dicom_io.reading.images.stack import SAME_PLANE_MM, read_image_plane, space_evenly
from dicom_io.reading.scan import Header
from dicom_io.reading.study import read_study
from dicom_io.reading.understood import check_attributes

_GAP_RATIO = 1.5  # halfway between the usual spacing and one missing slice
_MOST_GAPS_NAMED = 3
# Values of ImageType and FrameType. Such an image's RescaleType may be just "unspecified".
_NOT_HOUNSFIELD = frozenset(
    {"ELECTRON_DENSITY", "EFF_ATOMIC_NUM", "MAT_SPECIFIC", "MAT_FRACTIONAL", "MAT_VALUE_BASED"}
)
_INT16 = np.iinfo(np.int16)


@dataclass(frozen=True)
class _Image:
    header: Header
    """With the frame's own attributes."""
    frame: int
    z_mm: float
    grid: Grid
    """Moved to z = 0, so that the slices of a stack compare equal."""


def group_by_series(images: Sequence[Header]) -> list[list[Header]]:
    """Without scouts."""
    by_series: defaultdict[str, list[Header]] = defaultdict(list)
    for image in images:
        if "LOCALIZER" not in image.attributes.code("ImageType"):
            by_series[image.series_uid].append(image)
    return list(by_series.values())


def describe_series(images: Sequence[Header]) -> str:
    first = images[0]
    return (
        f"{first.series_uid} ('{first.label}', {count_images(images)} images such as {first.path})"
    )


def count_images(images: Sequence[Header]) -> int:
    """Each frame counts. A count that is no number is for the reader to report."""
    counts = (image.attributes.code("NumberOfFrames") for image in images)
    return sum(int(count) if count.isdecimal() else 1 for count in counts)


def select_ct(
    images: Sequence[Header], structure_set: StructureSet, warn: Warn, chosen_uid: str | None = None
) -> CtSeries | None:
    """The series under the structure set, from headers alone; None if there is no CT."""
    series = group_by_series(images)
    if chosen_uid is not None:
        listed = "; ".join(map(describe_series, series))
        if not (series := [each for each in series if each[0].series_uid == chosen_uid]):
            remedy = f"Give --ct-series one of: {listed}" if listed else "Export the CT into it"
            raise InputError(f"The patient folder has no CT series {chosen_uid}. {remedy}.")
    if not series:
        return None
    headers = _choose_series(series, structure_set, warn, chosen=chosen_uid is not None)
    stack = _one_per_plane(_place(headers, warn), structure_set, warn)
    first = stack[0]
    for image in stack:
        if not same_grid(image.grid, first.grid):
            raise InputError(
                f"{image.header.path}: this CT slice differs from {first.header.path} in size, "
                "pixel spacing or x-y position. Resample the CT onto one upright grid."
            )
    require_grid_size(first.header.path, (len(stack), *first.grid.shape_zyx[1:]))
    _warn_of_gaps(stack, warn)
    cited = structure_set.image_uids
    if cited and cited.isdisjoint(image.header.uid for image in stack):
        warn(
            f"{structure_set.path}: none of the slice UIDs that it cites is among the CT files, "
            "so its contours were placed by their coordinates."
        )
    low_xy_mm, high_xy_mm = map(tuple, box_of(first.grid)[:, :2].tolist())
    attributes = replace(first.header.attributes, warn=warn)
    return CtSeries(
        series_uid=first.header.series_uid,
        study=read_study(attributes, first.header.frame_uid or structure_set.study.frame_uid),
        slices=tuple(
            CtSlice(image.header.path, image.header.uid, image.z_mm, image.frame) for image in stack
        ),
        patient_position=attributes.code("PatientPosition"),
        low_xy_mm=low_xy_mm,
        high_xy_mm=high_xy_mm,
        spacing_xy_mm=first.grid.spacing_xyz_mm[:2],
    )


def read_ct_volume(series: CtSeries, warn: Warn) -> CtVolume:
    """Read the pixels. Uneven slices are interpolated onto even planes by their true position."""
    note_padding = cache(
        lambda: warn(
            f"{series.slices[0].path.parent}: the corners of the CT hold one value far above "
            "bone's, which was taken for padding, and so for air."
        )
    )
    # A multi-frame file's slices follow one another, so that it is read once.
    in_file_order = sorted(enumerate(series.slices), key=lambda each: each[1].path)
    read_frames, hounsfield = lru_cache(1)(_read_frames), None
    for index, image in in_file_order:
        with reading(image.path):
            attributes, stored = read_frames(image.path)[image.frame]
            grid, values = _upright(attributes, to_hounsfield(stored, attributes, note_padding))
            # What one slice has to say, all do; select_ct has passed it on.
            if hounsfield is None:
                check_attributes(replace(attributes, warn=warn), "ct", "it", "Export it in HU.")
                _warn_of_other_quantity(attributes, warn)
                if not (has_intercept := bool(attributes.code("RescaleIntercept"))):
                    warn(f"{image.path}: the CT has no RescaleIntercept, so 0 HU was assumed.")
                require_memory(image.path, len(series.slices) * values.size * _INT16.bits // 8)
                hounsfield = np.empty((len(series.slices), *values.shape[1:]), np.int16)
                step_mm = abs(attributes.number("SliceThickness", default=1)) or 1.0
            if bool(attributes.code("RescaleIntercept")) != has_intercept:
                raise ValueError("only some slices of its series have a RescaleIntercept")
            if values.shape != (1, *hounsfield.shape[1:]):
                raise ValueError("it does not hold one slice of the size of the others")
            hounsfield[index] = values[0]
    assert hounsfield is not None
    if len(hounsfield) > 1:
        hounsfield, step_mm = space_evenly(series.slices[0].path, hounsfield, series.planes_z_mm)
    origin_xyz_mm = (*grid.origin_xyz_mm[:2], series.slices[0].z_mm)
    spacing_xyz_mm = (*grid.spacing_xyz_mm[:2], step_mm)
    shape_zyx = (len(hounsfield), *grid.shape_zyx[1:])
    return CtVolume(Grid(origin_xyz_mm, spacing_xyz_mm, shape_zyx), hounsfield)


def _warn_of_other_quantity(image: Attributes, warn: Warn) -> None:
    for keyword in ("FrameType", "ImageType"):
        if kinds := _NOT_HOUNSFIELD.intersection(image.code(keyword).split("\\")):
            warn(
                f"{image.path}: its {keyword} is {min(kinds)}, so its values may not be CT "
                "numbers, but they were taken as such. Export the CT in HU."
            )
            return


def _read_frames(path: Path) -> list[tuple[Attributes, NDArray[np.integer]]]:
    attributes = read_whole(path, lambda _: None)
    stored = read_pixels(attributes, whole_words=True)
    return list(zip(frames_of(attributes), stored[:, None], strict=True))


def _choose_series(
    everything: list[list[Header]], structure_set: StructureSet, warn: Warn, *, chosen: bool
) -> list[Header]:
    frame_uid = structure_set.study.frame_uid
    cited = [
        s for s in everything if s[0].series_uid and s[0].series_uid == structure_set.series_uid
    ]
    cited = cited or [s for s in everything if any(i.uid in structure_set.image_uids for i in s)]
    candidates = cited or [s for s in everything if s[0].frame_uid == frame_uid] or everything
    for image in candidates[0]:
        if frame_uid and image.frame_uid and image.frame_uid != frame_uid:
            raise InputError(
                f"{structure_set.path} has the frame of reference {frame_uid}, but the CT "
                f"{image.path} has {image.frame_uid}, so their coordinates cannot be compared. "
                "Export the structure set together with the CT that it was drawn on."
            )
    if len(candidates) > 1:
        listed = "; ".join(map(describe_series, candidates))
        raise InputError(
            f"{structure_set.path} does not say which of these CT series it was drawn on: "
            f"{listed}. Choose one with --ct-series UID."
        )
    if structure_set.series_uid and not cited:
        which = "another CT series" if chosen else "a CT series that is not here"
        warn(
            f"{structure_set.path} cites {which}. The series of "
            f"{candidates[0][0].path} was used in its place."
        )
    return candidates[0]


def _place(headers: list[Header], warn: Warn) -> list[_Image]:
    """The axial images by rising z."""
    placed, frames = [], list(_frames(headers))
    for header, frame in frames:
        attributes = header.attributes
        with reading(header.path):
            plane = read_image_plane(attributes)
            if abs(plane.normal_xyz[2]) < math.sqrt(0.5):
                continue
            shape = (1, attributes.unsigned("Rows"), attributes.unsigned("Columns"))
            require_grid_size(header.path, shape)
            grid, _ = _upright(attributes, np.broadcast_to(np.int16(0), shape))
        at_zero = replace(grid, origin_xyz_mm=(*grid.origin_xyz_mm[:2], 0.0))
        placed.append(_Image(header, frame, float(plane.first_xyz_mm[2]), at_zero))
    if not placed:
        raise InputError(f"{headers[0].path}: this CT has no axial slices. Export an axial series.")
    if len(placed) < len(frames):
        warn(
            f"{headers[0].path.parent}: CT images that are not axial were left out "
            f"({len(frames) - len(placed)} of {len(frames)})."
        )
    geometry = ("PixelSpacing", "ImagePositionPatient", "ImageOrientationPatient")
    if any(b"," in placed[0].header.attributes.raw(keyword) for keyword in geometry):
        warn(f"{headers[0].path}: decimal commas in this CT series were read as decimal points.")
    return sorted(placed, key=lambda image: image.z_mm)


def _frames(headers: list[Header]) -> Iterator[tuple[Header, int]]:
    for header in headers:
        with reading(header.path):
            frames = frames_of(header.attributes)
        for frame, attributes in enumerate(frames):
            if "LOCALIZER" not in attributes.code("FrameType"):
                yield replace(header, attributes=attributes), frame


def _upright(attributes: Attributes, values: NDArray) -> tuple[Grid, NDArray]:
    plane = read_image_plane(attributes)
    try:
        return to_patient_axes(
            values, plane.first_xyz_mm, np.vstack([plane.normal_xyz, plane.steps_xyz_mm])
        )
    except ValueError as error:
        raise InputError(
            f"{attributes.path}: {error}, as by a gantry tilt. "
            "Resample the CT to upright axial slices."
        ) from error


def _one_per_plane(images: list[_Image], structure_set: StructureSet, warn: Warn) -> list[_Image]:
    planes: list[list[_Image]] = []
    for image in images:
        if planes and image.z_mm - planes[-1][0].z_mm <= SAME_PLANE_MM:
            planes[-1].append(image)
        else:
            planes.append([image])
    stack = []
    passed_over = 0
    read_frames = lru_cache(2)(_read_frames)

    def pixels(image: _Image) -> bytes:
        if "PerFrameFunctionalGroupsSequence" not in image.header.attributes.dataset:
            return read_whole(image.header.path, lambda _: None).raw("PixelData")
        with reading(image.header.path):
            return read_frames(image.header.path)[image.frame][1].tobytes()

    for rivals in planes:
        cited = [image for image in rivals if image.header.uid in structure_set.image_uids]
        kept, *others = cited or rivals
        for other in others:
            if pixels(other) != pixels(kept):
                if other.header.path == kept.header.path:
                    raise InputError(
                        f"{kept.header.path}: it has different frames at z = {kept.z_mm:g} mm, as "
                        "a 4D or multi-energy CT has. Export the one phase or image to plan on."
                    )
                raise InputError(
                    f"{kept.header.path} and {other.header.path} are different CT images at "
                    f"z = {kept.z_mm:g} mm in one series. Keep only one acquisition in the folder."
                )
        passed_over += len(rivals) - len(cited or rivals)
        stack.append(kept)
    if passed_over:
        warn(
            f"{stack[0].header.path.parent}: the CT series has several images at one position. "
            f"Those that the structure set cites were used, and {passed_over} left out."
        )
    return stack


def _warn_of_gaps(stack: list[_Image], warn: Warn) -> None:
    if len(stack) < 3:
        return
    z_mm = np.array([image.z_mm for image in stack])
    gaps_mm = np.diff(z_mm)
    usual_mm = np.sort(gaps_mm)[(len(gaps_mm) - 1) // 2]
    wide = np.flatnonzero(gaps_mm > _GAP_RATIO * usual_mm)
    if wide.size:
        places = ", ".join(
            f"z = {z_mm[i]:g} and {z_mm[i + 1]:g} mm" for i in wide[:_MOST_GAPS_NAMED]
        )
        more = f", and {wide.size - _MOST_GAPS_NAMED} more" if wide.size > _MOST_GAPS_NAMED else ""
        warn(
            f"{stack[0].header.path.parent}: the CT slices are mostly {usual_mm:g} mm apart, but "
            f"there is a gap between {places}{more}. Slices may be missing."
        )
