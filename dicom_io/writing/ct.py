"""Writing a CT series."""

import uuid
from pathlib import Path

from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage

from dicom_io.objects import CtSeries, CtSlice, CtVolume, Study
from dicom_io.writing.common import decimal_string, fitted_text, new_object, save


def write_ct(
    folder: Path,
    *,
    volume: CtVolume,
    study: Study,
    series_uid: str,
    description: str,
    patient_position: str = "HFS",
) -> CtSeries:
    """Write a file per slice into an existing folder. Their UIDs derive from `series_uid`."""
    grid = volume.grid
    if volume.hounsfield.shape != grid.shape_zyx:
        raise ValueError(f"a CT of shape {volume.hounsfield.shape} does not lie on {grid}")
    slices = []
    for index, z_mm in enumerate(grid.centres_mm(2)):
        uid = f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'{series_uid}.{index}').int}"
        image = new_object(CTImageStorage, uid, "CT", study)
        image.SeriesInstanceUID = series_uid
        image.SeriesDescription = fitted_text(description, 64)
        image.PatientPosition = patient_position
        image.InstanceNumber = index + 1
        image.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
        image.KVP = image.AcquisitionNumber = None
        image.ImageLaterality = "U"
        _set_slice(image, volume, index)
        path = folder / f"ct{index + 1:03}.dcm"
        save(image, path)
        slices.append(CtSlice(path, uid, float(z_mm)))
    (x_mm, y_mm), (width_mm, height_mm, _) = map(grid.centres_mm, (0, 1)), grid.spacing_xyz_mm
    return CtSeries(
        series_uid,
        study,
        tuple(slices),
        patient_position,
        low_xy_mm=(float(x_mm[0] - width_mm / 2), float(y_mm[0] - height_mm / 2)),
        high_xy_mm=(float(x_mm[-1] + width_mm / 2), float(y_mm[-1] + height_mm / 2)),
    )


def _set_slice(image: Dataset, volume: CtVolume, index: int) -> None:
    grid = volume.grid
    _, image.Rows, image.Columns = grid.shape_zyx
    x_mm, y_mm, z_mm = grid.spacing_xyz_mm
    corner_xyz_mm = (*grid.origin_xyz_mm[:2], grid.centres_mm(2)[index])
    image.ImagePositionPatient = [decimal_string(value) for value in corner_xyz_mm]
    image.ImageOrientationPatient = ["1", "0", "0", "0", "1", "0"]
    image.PixelSpacing = [decimal_string(y_mm), decimal_string(x_mm)]
    image.SliceThickness = decimal_string(z_mm)
    image.SamplesPerPixel = 1
    image.PhotometricInterpretation = "MONOCHROME2"
    image.BitsAllocated = image.BitsStored = 16
    image.HighBit = 15
    image.PixelRepresentation = 1
    image.RescaleIntercept, image.RescaleSlope, image.RescaleType = "0", "1", "HU"
    image.WindowCenter, image.WindowWidth = "40", "400"
    image.add_new("PixelData", "OW", volume.hounsfield[index].astype("<i2").tobytes())
