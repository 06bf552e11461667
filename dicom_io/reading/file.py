"""Recognising and opening DICOM files, and turning every failure into an InputError."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.filereader import read_partial

from dicom_io.errors import InputError, Warn
from dicom_io.limits import MOST_NESTING
from dicom_io.reading.archive import file_exists, read_start
from dicom_io.reading.attributes import Attributes
from dicom_io.reading.bounded_file import BoundedFile

_SNIFFED_BYTES = 1024
_FIRST_GROUPS = (b"\x02\x00", b"\x08\x00", b"\x00\x08")
_UNDEFINED_LENGTH = 0xFFFFFFFF
_FIRST_PIXEL_TAG = 0x7FE00008
_BULKY_TAGS = frozenset({0x30060039, 0x300A00B0, 0x300A03A2})  # contours, beams, ion beams

# pydicom's parser remarks on faults that it has repaired or that the readers report themselves.
# The filter is set once because catch_warnings is not safe in threads.
warnings.filterwarnings(
    "ignore", category=UserWarning, module=r"pydicom\.(filereader|charset|pixels|encaps)"
)
warnings.filterwarnings("ignore", ".* for VR UI", UserWarning, r"pydicom\.valuerep")


def is_dicom(path: Path) -> bool:
    """Whether the file starts like DICOM, with or without a preamble."""
    try:
        return starts_like_dicom(path)
    except OSError:
        return False


def starts_like_dicom(path: Path) -> bool:
    """As `is_dicom`, but a file that cannot be opened raises OSError."""
    if not file_exists(path):
        return False
    start = read_start(path, _SNIFFED_BYTES)
    # Two bytes alone would also match raw numbers; a bare data set soon names its SOP class.
    return start[128:132] == b"DICM" or (start[:2] in _FIRST_GROUPS and b"1.2.840.10008." in start)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame the file for whatever goes wrong while its content is interpreted."""
    try:
        yield
    except InputError:
        raise
    except RecursionError as error:
        raise _too_deep(path) from error
    except MemoryError as error:
        raise InputError(
            f"{path}: there is not enough memory to read it. Free some, or export a smaller file."
        ) from error
    except Exception as error:  # pydicom parses lazily, and fails with a dozen exception types
        if isinstance(error, OSError) and error.strerror:
            raise InputError(
                f"{path}: the file cannot be read ({error.strerror}). "
                "Check its path and permissions."
            ) from error
        cause = str(error).rstrip(".")[:200] or type(error).__name__
        raise InputError(
            f"{path}: this DICOM file is damaged or incomplete ({cause}). Export it again."
        ) from error


def read_header(path: Path, warn: Warn) -> Attributes:
    """The attributes that come before any contours, beams or pixels."""
    return _read(path, warn, lambda tag, *_: int(tag) >= _FIRST_PIXEL_TAG or tag in _BULKY_TAGS)


def read_whole(path: Path, warn: Warn) -> Attributes:
    return _read(path, warn, None)


def _read(path: Path, warn: Warn, stop_when: Callable[..., bool] | None) -> Attributes:
    with reading(path):
        with BoundedFile(path) as stream:
            if not starts_like_dicom(path):
                raise InputError(f"{path}: this is not a DICOM file. Export it as DICOM.")
            dataset = read_partial(stream, stop_when, force=True)
        for element in dataset.values():
            # pydicom hands back a value that the end of the file cut short without complaint.
            if (
                isinstance(element, RawDataElement)
                and element.length != _UNDEFINED_LENGTH
                and len(element.value or b"") < element.length
            ):
                raise ValueError(f"it ends in the middle of element {element.tag}")
        _require_shallow(dataset, path)
        return Attributes.of_file(dataset, path, warn)


def _require_shallow(dataset: Dataset, path: Path) -> None:
    """Only sequences of undefined length are parsed by now; the rest open on demand."""
    level = [dataset]
    for _ in range(MOST_NESTING + 1):
        level = [
            child
            for parent in level
            for element in parent.values()
            if element.VR == "SQ" and not isinstance(element, RawDataElement)
            for child in element.value
        ]
    if level:
        raise _too_deep(path)


def _too_deep(path: Path) -> InputError:
    return InputError(
        f"{path}: its sequences are nested more than {MOST_NESTING} deep. Export it again."
    )
