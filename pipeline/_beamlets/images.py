"""One dose grid as MetaImage, NRRD or NIfTI."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, InputError
from dicom_io._grid import to_patient_axes
from dicom_io._objects import Dose

IMAGE_SUFFIXES = (".mha", ".mhd", ".nrrd", ".nhdr", ".nii", ".nii.gz")


def is_image(path: Path) -> bool:
    return path.name.lower().endswith(IMAGE_SUFFIXES)


def read_image(path: Path) -> Dose:
    import SimpleITK as sitk  # slow to import, and most runs do without it

    try:
        image = sitk.ReadImage(str(path))
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{path}: cannot read this image ({cause}). Export it again.") from error
    if image.GetDimension() != 3 or image.GetNumberOfComponentsPerPixel() != 1:
        raise InputError(f"{path}: this is not a 3D image with one value a voxel. Export a dose.")
    steps_mm = (np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()).T[::-1]
    try:
        grid, values = to_patient_axes(
            sitk.GetArrayViewFromImage(image), np.array(image.GetOrigin()), steps_mm
        )
    except ValueError as error:
        raise InputError(f"{path}: {error}. Resample the dose onto an upright grid.") from error
    return Dose(path, grid, np.array(values, dtype=np.float32, order="C"))


def write_image(path: Path, dose_gy: NDArray[np.float32], grid: Grid) -> None:
    import SimpleITK as sitk

    image = sitk.GetImageFromArray(dose_gy.reshape(grid.shape_zyx))
    image.SetOrigin(grid.origin_xyz_mm)
    image.SetSpacing(grid.spacing_xyz_mm)
    try:
        sitk.WriteImage(image, str(path), useCompression=True, compressionLevel=6)
    except RuntimeError as error:
        raise OSError(str(error).strip().splitlines()[-1]) from error
