"""DICOM radiotherapy objects as plain typed values. Only the names below are public."""

from dicom_io._errors import InputError
from dicom_io._grid import Grid

__all__ = ["Grid", "InputError"]
