"""Text files as editors and spreadsheets save them."""

import codecs

from dicom_io import Warn

# UTF-32 first: its little-endian mark starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, warn: Warn) -> str:
    """With plain line ends. Raises ValueError if it is not text."""
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8" or b"\0" in raw:
            raise ValueError(
                "this is not a text file, or it is damaged. Save it as UTF-8."
            ) from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        warn("it is not Unicode, so it was read as Western European text (Windows-1252).")
    return _tidy(text)


def decode_loosely(raw: bytes) -> str:
    """For a file's first bytes, or a program's output whose numbers alone matter."""
    return _tidy(raw.decode(_encoding(raw), errors="replace"))


def _encoding(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw and 4 * raw.count(0) > len(raw):
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    return encoding


def _tidy(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
