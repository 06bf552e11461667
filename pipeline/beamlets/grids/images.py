"""One dose grid as MetaImage, NRRD or NIfTI."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import Dose, Grid, InputError, Warn, to_patient_axes
from pipeline.beamlets.grids.itk import read_with_itk
from pipeline.beamlets.grids.nifti import read_nifti
from pipeline.beamlets.stored import parsing

IMAGE_SUFFIXES = (".mha", ".mhd", ".nrrd", ".nhdr", ".nii", ".nii.gz")


def is_image(path: Path) -> bool:
    return path.name.lower().endswith(IMAGE_SUFFIXES)


def read_image(path: Path, warn: Warn) -> Dose:
    is_nifti = path.name.lower().endswith((".nii", ".nii.gz"))
    with parsing(path, "image"):
        values, first_mm, steps_mm = read_nifti(path, warn) if is_nifti else read_with_itk(path)
        try:
            grid, values = to_patient_axes(values, first_mm, steps_mm[::-1])
        except ValueError as error:
            raise InputError(f"{path}: {error}. Resample the dose onto an upright grid.") from error
        return Dose(grid, np.require(values, np.float32, ["C", "W"]), path=path)


def write_image(path: Path, dose_gy: NDArray[np.float32], grid: Grid) -> None:
    import SimpleITK as sitk  # slow to import, and most runs do without it

    image = sitk.GetImageFromArray(dose_gy.reshape(grid.shape_zyx))
    image.SetOrigin(grid.origin_xyz_mm)
    image.SetSpacing(grid.spacing_xyz_mm)
    try:
        sitk.WriteImage(image, str(path), useCompression=True, compressionLevel=6)
    except RuntimeError as error:
        raise OSError(str(error).strip().splitlines()[-1]) from error
