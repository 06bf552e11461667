"""MetaImage, NRRD and NIfTI as other programs and editors leave them."""

import bz2
import gzip
import os
import re
import struct
import sys
import zlib

import numpy as np
import pytest
import SimpleITK as sitk

from dicom_io import Grid, InputError
from pipeline.beamlets import read_image

GRID = Grid((1, 2, 3), (1.5, 2, 2.5), (6, 7, 8))
DOSE_GY = np.random.default_rng(0).random(GRID.shape_zyx, np.float32)
BOM = b"\xef\xbb\xbf"


def written(folder, name, change=bytes, dose_gy=DOSE_GY):
    """A name that starts with z is compressed."""
    image, path = sitk.GetImageFromArray(dose_gy), folder / name
    image.SetOrigin(GRID.origin_xyz_mm)
    image.SetSpacing(GRID.spacing_xyz_mm)
    sitk.WriteImage(image, path, name.startswith("z"))
    path.write_bytes(change(path.read_bytes()))
    return path


def swap(old, new):
    def change(data):
        changed, count = re.subn(old, lambda _: new, data, count=1)
        assert count
        return changed

    return change


def encoded(name, pack, more=b""):
    def change(data):
        header, values = data.split(b"\n\n", 1)
        return (
            header.replace(b"encoding: raw", b"encoding: " + name + more) + b"\n\n" + pack(values)
        )

    return change


def put(offset, layout, *values):
    end = offset + struct.calcsize(layout)
    return lambda data: data[:offset] + struct.pack(layout, *values) + data[end:]


def as_text(values):
    return " ".join(map(str, np.frombuffer(values, "<f4"))).encode()


def in_two_streams(values):
    return gzip.compress(values[:99]) + gzip.compress(values[99:])


def big_endian(data):
    header, values = data[: -DOSE_GY.nbytes], DOSE_GY.astype(">f4").tobytes()
    return header.replace(b"MSB = False", b"MSB = True") + values


READABLE = {
    "byte-order mark": ("a.mhd", lambda data: BOM + data[data.index(b"NDims") :]),
    "Windows line ends": ("a.mhd", lambda data: data.replace(b"\n", b"\r\n")),
    "Windows path": ("a.mhd", swap(rb"a\.raw", b".\\a.raw")),
    "no NDims": ("a.mha", swap(rb"NDims = 3\n", b"")),
    "no compressed size": ("z.mha", swap(rb"CompressedDataSize.*\n", b"")),
    "compressed beside it": ("z.mhd", bytes),
    "synonyms": ("a.mha", lambda d: d.replace(b"Spacing", b"Size").replace(b"Offset", b"Origin")),
    "big endian": ("a.mha", big_endian),
    "values at the end": ("a.mha", swap(b"ElementDataFile", b"HeaderSize = -1\nElementDataFile")),
    "last line end": ("a.mha", lambda data: data + b"\r\n"),
    "padded stream": ("z.mha", lambda data: data + bytes(9)),
    "NRRD with a mark": ("a.nhdr", lambda data: BOM + data.replace(b"\n", b"\r\n")),
    "bzip2": ("a.nrrd", encoded(b"bzip2", bz2.compress)),
    "zlib for gzip": ("a.nrrd", encoded(b"gzip", zlib.compress)),
    "two streams": ("a.nrrd", encoded(b"gz", in_two_streams)),
    "text": ("a.nrrd", encoded(b"ascii", as_text)),
    "byte skip": ("a.nrrd", encoded(b"raw", lambda values: b"abc" + values, b"\nbyte skip: 3")),
    "no space": ("a.nrrd", swap(rb"space: .*\n", b"")),
    "own keys": ("a.nrrd", swap(b"encoding", b"sizes:=large\nencoding")),
    "gzip as .nii": ("a.nii", gzip.compress),
    "plain as .nii.gz": ("a.nii.gz", gzip.decompress),
    "a fourth axis of one": ("a.nii", put(40, "<h", 4)),
    "sform before qform": ("a.nii", lambda data: put(254, "<h", 2)(put(268, "<f", 50)(data))),
    "qform without its sign": ("a.nii", lambda data: put(254, "<h", 0)(put(76, "<f", 0)(data))),
}  # fmt: skip


@pytest.mark.parametrize("kind", READABLE)
def test_unusual_files_give_the_same_dose_at_the_same_place(tmp_path, capfd, kind):
    dose = read_image(written(tmp_path, *READABLE[kind]), print)
    assert dose.grid == GRID
    np.testing.assert_array_equal(dose.dose_gy, DOSE_GY)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", [".Mha", ".NRRD", ".Nii.Gz"])
@pytest.mark.parametrize("stem", ["95% é", b"\xe9"])
def test_any_name_will_do(tmp_path, stem, suffix):
    if isinstance(stem, bytes) and sys.platform != "linux":
        pytest.skip("only Linux allows names that are not Unicode")
    path = written(tmp_path, f"a{suffix.lower()}").rename(tmp_path / (os.fsdecode(stem) + suffix))
    np.testing.assert_array_equal(read_image(path, print).dose_gy, DOSE_GY)


def flipped(data):
    return data[:-500] + bytes([data[-500] ^ 4]) + data[-499:]


REFUSED = {
    "damaged zlib": ("z.mha", flipped, "decompressing|holds"),
    "damaged gzip": ("z.nrrd", flipped, "decompressing|holds"),
    "too few packed": ("z.mha", swap(b"8 7 6", b"8 7 7"), "calls for"),
    "too many packed": ("z.nrrd", swap(b"8 7 6", b"8 7 5"), "more values"),
    "too many": ("a.mha", swap(b"8 7 6", b"8 7 5"), "more values"),
    "decimal commas": ("a.mha", swap(b"Offset = 1 2 3", b"Offset = 1,5 2,5 3,5"), "1,5"),
    "no spacing": ("a.mha", swap(rb"ElementSpacing.*\n", b""), "ElementSize"),
    "no origin": ("a.nrrd", swap(rb"space origin.*\n", b""), "spaceorigin"),
    "another space": ("a.nrrd", swap(b"left-posterior-superior", b"scanner-xyz"), "scanner-xyz"),
    "no position": ("a.nii", put(252, "<2h", 0, 0), "no position"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_would_be_a_wrong_dose_is_refused(tmp_path, kind):
    name, change, cause = REFUSED[kind]
    with pytest.raises(InputError, match=f"{name}: .*({cause})"):
        read_image(written(tmp_path, name, change), print)


def test_nifti_keeps_nan_and_is_not_taken_for_its_neighbour(tmp_path):
    written(tmp_path, "a.nii")
    path = written(tmp_path, "a.nii.gz", dose_gy=DOSE_GY * np.nan)
    assert np.isnan(read_image(path, print).dose_gy).all()


def test_nifti_scaling_and_units(tmp_path):
    path = written(tmp_path, "a.nii", lambda data: put(112, "<2f", 2, 1)(put(123, "B", 1)(data)))
    dose = read_image(path, print)
    assert dose.grid.origin_xyz_mm == (1000, 2000, 3000)
    np.testing.assert_allclose(dose.dose_gy, 2 * DOSE_GY + 1, rtol=1e-6)
