"""Small DICOM files for tests, written with pydicom alone so that they check our own code.

Arrays are given as [z, y, x] on rising patient axes, and stored as the patient position demands.
Extra keyword arguments set DICOM attributes; None removes one.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import pytest
from numpy.typing import ArrayLike, NDArray
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

STUDY_UID = "2.25.1"
FRAME_UID = "2.25.2"
CT_SERIES_UID = "2.25.3"
ORIENTATIONS = {
    "HFS": (1, 0, 0, 0, 1, 0),
    "FFS": (-1, 0, 0, 0, 1, 0),
    "HFP": (-1, 0, 0, 0, -1, 0),
    "FFP": (1, 0, 0, 0, -1, 0),
    "HFDL": (0, -1, 0, 1, 0, 0),
    "HFDR": (0, 1, 0, -1, 0, 0),
    "FFDL": (0, 1, 0, 1, 0, 0),
    "FFDR": (0, -1, 0, -1, 0, 0),
}
BASE_PLANES_Z_MM = tuple(range(-20, 21, 2))
BASE_DOSE_ORIGIN_XYZ_MM = (-63.0, -63.0, -20.0)
BASE_DOSE_SPACING_XYZ_MM = (2.0, 2.0, 2.0)

Outline = Sequence[tuple[float, ArrayLike]]
"""The contours of one ROI, each as (z, xy points) in mm."""


def real_data(name: str) -> Path:
    """A public data set kept beside the checkout; the test is skipped without it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data" / name
    if not folder.is_dir():
        pytest.skip(f"the public data set {name} is not in ../shared/data")
    return folder


def rectangle(x_mm: tuple[float, float], y_mm: tuple[float, float]) -> list[tuple[float, float]]:
    return [(x_mm[0], y_mm[0]), (x_mm[1], y_mm[0]), (x_mm[1], y_mm[1]), (x_mm[0], y_mm[1])]


BOX: Outline = [(z_mm, rectangle((0, 40), (-30, 10))) for z_mm in range(0, 9, 2)]


def base_dose_gy() -> NDArray[np.float64]:
    """A different slope along each axis, so that any mirroring or swap shows."""
    z_mm, y_mm, x_mm = np.ogrid[-20:21:2, -63:64:2, -63:64:2]
    return 20 + 0.1 * x_mm + 0.05 * y_mm + 0.2 * z_mm


@dataclass(frozen=True)
class BaseCase:
    ct: list[Path]
    structure_set: Path
    dose: Path


def write_base_case(folder: Path, position: str = "HFS") -> BaseCase:
    """A water CT, the ROI `Box` of 16.0 cc, and a dose whose mean in it is 22.3 Gy."""
    ct = write_ct(folder / "ct", position=position)
    return BaseCase(
        ct,
        write_structure_set(folder / "rtstruct.dcm", {"Box": BOX}, ct=ct),
        write_dose(folder / "dose.dcm", base_dose_gy(), position=position),
    )


def write_ct(
    folder: Path,
    hounsfield: NDArray | None = None,
    *,
    planes_z_mm: Sequence[float] = BASE_PLANES_Z_MM,
    origin_xy_mm: tuple[float, float] = (-63.5, -63.5),
    spacing_xy_mm: tuple[float, float] = (1.0, 1.0),
    position: str = "HFS",
    series_uid: str = CT_SERIES_UID,
    **attributes: Any,
) -> list[Path]:
    """One file per plane, in the order of the planes; 128 x 128 pixels of water by default."""
    if hounsfield is None:
        hounsfield = np.zeros((len(planes_z_mm), 128, 128))
    paths = []
    for index, z_mm in enumerate(planes_z_mm):
        image = _new(uid.CTImageStorage, "CT")
        image.SeriesInstanceUID = series_uid
        image.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
        image.PatientPosition = position
        image.SliceThickness = 2
        image.RescaleSlope, image.RescaleIntercept = 1, -1024
        stored = np.rint(hounsfield[index : index + 1] + 1024).astype("<u2")
        _set_image(image, stored, (*origin_xy_mm, z_mm), (*spacing_xy_mm, 1.0), position)
        paths.append(_save(image, folder / f"slice{index}.dcm", attributes))
    return paths


def write_structure_set(
    path: Path,
    rois: Mapping[str, Outline],
    *,
    ct: Sequence[Path] = (),
    kinds: Mapping[str, str] | None = None,
    frame_uid: str = FRAME_UID,
    **attributes: Any,
) -> Path:
    """ROIs numbered from 1. `ct` is the slices to cite, `kinds` gives types such as EXTERNAL."""
    dataset = _new(uid.RTStructureSetStorage, "RTSTRUCT")
    del dataset.FrameOfReferenceUID
    dataset.StructureSetLabel = "Test structures"
    frame = item(FrameOfReferenceUID=frame_uid)
    if ct:
        images = [pydicom.dcmread(image, stop_before_pixels=True) for image in ct]
        series = item(
            SeriesInstanceUID=images[0].SeriesInstanceUID,
            ContourImageSequence=[item(ReferencedSOPInstanceUID=i.SOPInstanceUID) for i in images],
        )
        frame.RTReferencedStudySequence = [item(RTReferencedSeriesSequence=[series])]
    dataset.ReferencedFrameOfReferenceSequence = [frame]
    numbered = list(enumerate(rois, start=1))
    dataset.StructureSetROISequence = [
        item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame_uid)
        for number, name in numbered
    ]
    dataset.ROIContourSequence = [
        item(
            ReferencedROINumber=number,
            ROIDisplayColor=[255, 128, 0],
            ContourSequence=[_contour(z_mm, points) for z_mm, points in rois[name]],
        )
        for number, name in numbered
    ]
    dataset.RTROIObservationsSequence = [
        item(ReferencedROINumber=number, RTROIInterpretedType=(kinds or {}).get(name, ""))
        for number, name in numbered
    ]
    return _save(dataset, path, attributes)


def write_dose(
    path: Path,
    dose_gy: NDArray,
    origin_xyz_mm: Sequence[float] = BASE_DOSE_ORIGIN_XYZ_MM,
    spacing_xyz_mm: Sequence[float] = BASE_DOSE_SPACING_XYZ_MM,
    *,
    position: str = "HFS",
    pixel_type: str = "<u4",
    **attributes: Any,
) -> Path:
    """An RTDOSE that uses nearly the whole range of `pixel_type`."""
    dataset = _new(uid.RTDoseStorage, "RTDOSE")
    dataset.DoseUnits, dataset.DoseType, dataset.DoseSummationType = "GY", "PHYSICAL", "PLAN"
    scaling = f"{(float(np.abs(dose_gy).max()) or 1) / (0.99 * np.iinfo(pixel_type).max):.6e}"
    dataset.DoseGridScaling = scaling
    dataset.NumberOfFrames = len(dose_gy)
    dataset.FrameIncrementPointer = 0x3004000C
    dataset.GridFrameOffsetVector = _decimals(np.arange(len(dose_gy)) * spacing_xyz_mm[2])
    stored = np.rint(np.asarray(dose_gy, float) / float(scaling)).astype(pixel_type)
    _set_image(dataset, stored, origin_xyz_mm, spacing_xyz_mm, position)
    return _save(dataset, path, attributes)


@contextmanager
def edited(path: Path) -> Iterator[Dataset]:
    """Change a file in place."""
    dataset = pydicom.dcmread(path)
    yield dataset
    dataset.save_as(path)


def item(**attributes: Any) -> Dataset:
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def _decimals(values: ArrayLike) -> list[str]:
    return [f"{value:.9g}" for value in np.ravel(values)]


def _contour(z_mm: float, points_xy_mm: ArrayLike) -> Dataset:
    points = np.asarray(points_xy_mm, float)
    return item(
        ContourGeometricType="CLOSED_PLANAR",
        NumberOfContourPoints=len(points),
        ContourData=_decimals(np.column_stack([points, np.full(len(points), z_mm)])),
    )


def _new(sop_class: str, modality: str) -> Dataset:
    return item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=sop_class,
        SOPInstanceUID=uid.generate_uid(),
        Modality=modality,
        PatientName="Test^Phantom",
        PatientID="T1",
        StudyInstanceUID=STUDY_UID,
        SeriesInstanceUID=uid.generate_uid(),
        FrameOfReferenceUID=FRAME_UID,
    )


def _set_image(
    dataset: Dataset,
    values: NDArray,
    origin_xyz_mm: Sequence[float],
    spacing_xyz_mm: Sequence[float],
    position: str,
) -> None:
    """Walk the voxels in stored order, and look each one up by its patient index."""
    along_row, along_column = np.reshape(ORIENTATIONS[position], (2, 3))
    directions = np.array([np.cross(along_row, along_column), along_column, along_row])
    counts_xyz = np.array(values.shape[::-1])
    start_xyz = np.where(directions.sum(axis=0) < 0, counts_xyz - 1, 0)
    stored_indices = np.moveaxis(np.indices(np.abs(directions) @ counts_xyz), 0, -1)
    x, y, z = np.moveaxis(start_xyz + stored_indices @ directions, -1, 0)
    stored = values[z, y, x]
    dataset.ImageOrientationPatient = list(ORIENTATIONS[position])
    dataset.ImagePositionPatient = _decimals(origin_xyz_mm + start_xyz * np.array(spacing_xyz_mm))
    dataset.PixelSpacing = _decimals(np.abs(directions[1:]) @ spacing_xyz_mm)
    dataset.Rows, dataset.Columns = stored.shape[1:]
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
    dataset.BitsAllocated = dataset.BitsStored = 8 * stored.itemsize
    dataset.HighBit = dataset.BitsStored - 1
    dataset.PixelRepresentation = int(stored.dtype.kind == "i")
    dataset.add_new("PixelData", "OW", stored.tobytes())


def _save(dataset: Dataset, path: Path, attributes: Mapping[str, Any]) -> Path:
    for keyword, value in attributes.items():
        if value is None:
            dataset.pop(keyword, None)
        else:
            setattr(dataset, keyword, value)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def reencode(path: Path, encoding: str) -> None:
    """Store a file as "explicit", "big endian", "deflated", "bare" or with "no syntax"."""
    dataset = pydicom.dcmread(path)
    if encoding == "bare":
        dataset.preamble, dataset.file_meta = None, FileMetaDataset()
    elif encoding == "no syntax":
        del dataset.file_meta.TransferSyntaxUID
    else:
        dataset.file_meta.TransferSyntaxUID = {
            "explicit": uid.ExplicitVRLittleEndian,
            "big endian": uid.ExplicitVRBigEndian,
            "deflated": uid.DeflatedExplicitVRLittleEndian,
        }[encoding]
    if encoding == "big endian" and "PixelData" in dataset:
        words = np.frombuffer(dataset.PixelData, f"u{dataset.BitsAllocated // 8}")
        dataset.PixelData = words.byteswap().tobytes()
    pydicom.dcmwrite(
        path,
        dataset,
        implicit_vr=encoding in ("bare", "no syntax"),
        little_endian=encoding != "big endian",
    )
