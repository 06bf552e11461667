"""Recognise the beamlets in a file or folder, and hand them to their reader."""

import re
from pathlib import Path

from dicom_io import InputError
from dicom_io._dose import read_dose
from dicom_io._objects import Dose
from dicom_io._scan import is_dicom
from pipeline._beamlets.grid_files import read_grid_files
from pipeline._beamlets.images import is_image, read_image
from pipeline._beamlets.influence import Influence, Reading
from pipeline._beamlets.matrad import is_mat_file, read_matrad
from pipeline._beamlets.native import MANIFEST, read_native

_HOW = (
    "Put one dose grid per beamlet (RTDOSE, MetaImage, NRRD or NIfTI) or a matRad or pyRadPlan "
    ".mat file there, or name another place with --beamlets. To calculate proton beamlets, run "
    "`beamlets PATIENT_DIR --target NAME --gantry DEGREES`, or list [[beams]] in the prescription."
)
# Pixel data that a header names, and notes.
_COMPANIONS = (".raw", ".zraw", ".raw.gz", ".txt", ".md", ".json", ".log", ".toml", "thumbs.db")


def load_beamlets(path: Path, reading: Reading) -> Influence:
    try:
        return _load(path, reading)
    except OSError as error:
        raise InputError(
            f"{error.filename or path}: cannot read this ({error.strerror}). Check its permissions."
        ) from error


def natural_order(path: Path) -> list[list[tuple[int, str]]]:
    """A sort key that puts beamlet2 before beamlet10."""
    return [
        [(int(digits or -1), text) for digits, text in re.findall(r"(\d+)|(\D+)", part.lower())]
        for part in path.parts
    ]


def _load(path: Path, reading: Reading) -> Influence:
    if not path.exists():
        raise InputError(f"{path}: there are no beamlets here. {_HOW}")
    folder = path if path.is_dir() else path.parent
    if (folder / MANIFEST).is_file() and path in (folder, folder / MANIFEST):
        return read_native(folder, reading)
    files = sorted(_visible_files(path), key=lambda file: (natural_order(file), file))
    matrices, grids, unknown = [], [], []
    for file in files:
        with file.open("rb") as stream:
            head = stream.read(132)
        if is_mat_file(head):
            matrices.append(file)
        # A damaged .dcm must fail in its reader: skipping it would shift every later column.
        elif is_image(file) or file.suffix.lower() == ".dcm" or is_dicom(file):
            grids.append(file)
        elif not file.name.lower().endswith(_COMPANIONS):
            unknown.append(file)
    if len(matrices) + bool(grids) > 1:
        found = ", ".join(file.name for file in [*matrices, *grids[:1]])
        raise InputError(
            f"{path}: it holds several sets of beamlets ({found}). Name one with --beamlets."
        )
    if not matrices and not grids:
        raise InputError(f"{path}: there are no beamlets in a known format here. {_HOW}")
    if unknown:
        names = ", ".join(file.name for file in unknown[:5])
        reading.warn(f"{path}: {len(unknown)} files are not beamlets and were left out ({names}).")
    if matrices:
        return read_matrad(matrices[0], reading)

    def read(file: Path) -> Dose:
        return read_image(file) if is_image(file) else read_dose(file, reading.warn)

    return read_grid_files(folder, grids, read, reading)


def _visible_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return [
        file
        for file in path.rglob("*")
        if not any(part.startswith(".") for part in file.relative_to(path).parts)
        and not file.is_dir()
    ]
