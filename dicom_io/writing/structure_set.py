"""Writing an RT Structure Set."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, RTStructureSetStorage

from dicom_io.objects import Contour, CtSeries, Roi, Study
from dicom_io.writing.common import (
    RESEARCH_ONLY,
    decimal_string,
    fitted_text,
    new_object,
    reference,
    save,
    set_inherited,
)

# Retired, but it is what planning systems expect a study reference to name.
_DETACHED_STUDY = "1.2.840.10008.3.1.2.3.1"
_ON_SLICE_MM = 0.05


def write_structure_set(
    path: Path, *, uid: str, study: Study, ct: CtSeries | None, rois: Sequence[Roi], label: str
) -> None:
    """Write unapproved ROIs. With a CT, each contour refers to the slice that it lies on."""
    if not rois or len({roi.number for roi in rois}) < len(rois):
        raise ValueError("a structure set needs at least one ROI, each with its own number")
    dataset = new_object(RTStructureSetStorage, uid, "RTSTRUCT", study)
    dataset.StructureSetLabel = fitted_text(label, 16) or "DVSF research"
    dataset.StructureSetDescription = RESEARCH_ONLY
    dataset.StructureSetDate = dataset.InstanceCreationDate
    dataset.StructureSetTime = dataset.InstanceCreationTime
    dataset.ApprovalStatus = "UNAPPROVED"
    frame = Dataset()
    set_inherited(frame, "FrameOfReferenceUID", dataset.FrameOfReferenceUID)
    if ct:
        frame.RTReferencedStudySequence = [_study_item(dataset.StudyInstanceUID, ct)]
    dataset.ReferencedFrameOfReferenceSequence = [frame]
    dataset.StructureSetROISequence = [_name_item(roi, frame.FrameOfReferenceUID) for roi in rois]
    dataset.ROIContourSequence = [_contours_item(roi, ct) for roi in rois]
    dataset.RTROIObservationsSequence = [_observation_item(roi) for roi in rois]
    save(dataset, path)


def _study_item(study_uid: str, ct: CtSeries) -> Dataset:
    series = Dataset()
    set_inherited(series, "SeriesInstanceUID", ct.series_uid)
    series.ContourImageSequence = [reference(CTImageStorage, image.uid) for image in ct.slices]
    item = reference(_DETACHED_STUDY, study_uid)
    item.RTReferencedSeriesSequence = [series]
    return item


def _name_item(roi: Roi, frame_uid: str) -> Dataset:
    item = Dataset()
    item.ROINumber = roi.number
    set_inherited(item, "ReferencedFrameOfReferenceUID", frame_uid)
    item.ROIName = fitted_text(roi.name, 64)
    item.ROIGenerationAlgorithm = ""
    return item


def _contours_item(roi: Roi, ct: CtSeries | None) -> Dataset:
    item = Dataset()
    item.ReferencedROINumber = roi.number
    if roi.colour_rgb:
        item.ROIDisplayColor = list(roi.colour_rgb)
    if roi.contours:
        item.ContourSequence = [_contour_item(contour, ct) for contour in roi.contours]
    return item


def _contour_item(contour: Contour, ct: CtSeries | None) -> Dataset:
    item = Dataset()
    if ct:
        nearest = ct.slices[int(np.abs(ct.planes_z_mm - contour.z_mm).argmin())]
        if abs(nearest.z_mm - contour.z_mm) <= _ON_SLICE_MM:
            item.ContourImageSequence = [reference(CTImageStorage, nearest.uid)]
    item.ContourGeometricType = "CLOSED_PLANAR"
    item.NumberOfContourPoints = len(contour.points_xy_mm)
    text = "\\".join(
        decimal_string(value_mm, digits=9)
        for x_mm, y_mm in contour.points_xy_mm.tolist()
        for value_mm in (x_mm, y_mm, contour.z_mm)
    )
    # As bytes, since pydicom is slow to check each number. Implicit VR leaves "OB" out of the file.
    item.add_new("ContourData", "OB", (text + " " * (len(text) % 2)).encode())
    return item


def _observation_item(roi: Roi) -> Dataset:
    item = Dataset()
    item.ObservationNumber = item.ReferencedROINumber = roi.number
    set_inherited(item, "RTROIInterpretedType", roi.kind)
    item.ROIInterpreter = ""
    return item
