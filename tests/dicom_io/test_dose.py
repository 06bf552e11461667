"""Reading RT Dose."""

import numpy as np
import pydicom
import pytest

from dicom_io import Grid, InputError, read_dose_file
from tests import dicom_files as files

BASE_GY = files.base_dose_gy()


def assert_linear_dose(path, atol_gy=1e-5, warn=pytest.fail):
    dose = read_dose_file(path, warn)
    x_mm, y_mm, z_mm = (dose.grid.centres_mm(axis) for axis in range(3))
    expected_gy = 20 + 0.1 * x_mm + 0.05 * y_mm[:, None] + 0.2 * z_mm[:, None, None]
    np.testing.assert_allclose(dose.dose_gy, expected_gy, atol=atol_gy)
    assert dose.dose_gy.dtype == np.float32 and dose.dose_gy.flags.c_contiguous
    return dose


@pytest.mark.parametrize("position", files.ORIENTATIONS)
def test_every_position_with_oblong_pixels(tmp_path, position):
    path = files.write_dose(
        tmp_path / "d", BASE_GY[:, ::2, :40], spacing_xyz_mm=(2, 4, 2), position=position
    )
    assert assert_linear_dose(path).grid == Grid((-63, -63, -20), (2, 4, 2), (21, 32, 40))


@pytest.mark.parametrize("encoding", ["explicit", "big endian", "deflated", "bare", "no syntax"])
@pytest.mark.parametrize("pixel_type", ["<u2", "<u4", "<i2"])
def test_encodings(tmp_path, encoding, pixel_type):
    path = files.write_dose(tmp_path / "d", BASE_GY, pixel_type=pixel_type)
    files.reencode(path, encoding)
    assert_linear_dose(path, atol_gy=1e-3)


@pytest.mark.parametrize(
    ("frames", "first_z_mm", "offsets_mm"),
    [
        (range(21), -20, range(-20, 21, 2)),
        (range(20, -1, -1), 20, range(0, -41, -2)),
        ([0, 1, 2, 4, 8, 20], -20, [0, 2, 4, 8, 16, 40]),
    ],
    ids=["absolute", "falling", "uneven"],
)
def test_frame_offsets(tmp_path, frames, first_z_mm, offsets_mm):
    path = files.write_dose(
        tmp_path / "d",
        BASE_GY[list(frames)],
        (-63, -63, first_z_mm),
        GridFrameOffsetVector=list(offsets_mm),
    )
    assert assert_linear_dose(path).grid == Grid((-63, -63, -20), (2, 2, 2), (21, 64, 64))


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"GridFrameOffsetVector": [0, 4, 2]}, "neither rises nor falls"),
        ({"GridFrameOffsetVector": [0, 2]}, "2 values, not 3"),
        ({"DoseUnits": "RELATIVE"}, "RELATIVE.*reference dose"),
        ({"PixelData": None}, "no dose grid"),
        ({"DoseGridScaling": None}, "DoseGridScaling is missing"),
        ({"DoseGridScaling": 0}, "DoseGridScaling is 0"),
        ({"Rows": 60}, "PixelData has"),
        ({"Modality": "CT"}, "not RTDOSE"),
        ({"ImageOrientationPatient": [1, 0, 0, 0, 0.965926, -0.258819]}, "tilted by 15°"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, attributes, message):
    path = files.write_dose(tmp_path / "odd.dcm", BASE_GY[:3], **attributes)
    with pytest.raises(InputError, match=f"odd.dcm.*{message}"):
        read_dose_file(path, pytest.fail)


def test_a_lone_plane_needs_a_thickness(tmp_path):
    path = files.write_dose(tmp_path / "d", BASE_GY[:1], NumberOfFrames=None)
    with pytest.raises(InputError, match="needs a volume"):
        read_dose_file(path, pytest.fail)
    files.write_dose(path, BASE_GY[:1], SliceThickness=3, GridFrameOffsetVector=[0, 5, 10])
    assert assert_linear_dose(path).grid.spacing_xyz_mm == (2, 2, 3)


def test_negative_values_are_kept_and_reported(tmp_path):
    path = files.write_dose(tmp_path / "d", BASE_GY - 20, pixel_type="<i4", DoseType="ERROR")
    warnings = []
    assert read_dose_file(path, warnings.append).dose_gy.min() == pytest.approx(-13.45)
    assert "negative" in warnings[0] and "ERROR" in warnings[1]


def test_decimal_commas(tmp_path):
    path = files.write_dose(tmp_path / "d", BASE_GY, PixelSpacing=["2.0", "2.0"])
    path.write_bytes(path.read_bytes().replace(b"2.0\\2.0", b"2,0\\2,0"))
    warnings = []
    assert_linear_dose(path, warn=warnings.append)
    assert len(warnings) == 1 and "decimal commas" in warnings[0]


@pytest.mark.filterwarnings("ignore::UserWarning")  # pytest resets the package's own filter
def test_a_missing_or_cut_file_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_dose_file(tmp_path / "absent", pytest.fail)
    path = files.write_dose(tmp_path / "d", BASE_GY[:2, :2, :2])
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError):
            read_dose_file(path, pytest.fail)


@pytest.mark.parametrize("name", ["raystation_proton", "breast", "nelms"])
def test_real_doses_agree_with_pydicom(name):
    checked = 0
    for path in files.real_data(name).rglob("*.dcm"):
        dataset = pydicom.dcmread(path, force=True)
        if dataset.Modality == "RTDOSE":
            dose = read_dose_file(path, pytest.fail)
            expected_gy = dataset.pixel_array * float(dataset.DoseGridScaling)
            np.testing.assert_allclose(dose.dose_gy, expected_gy, rtol=1e-6)
            assert dose.grid.origin_xyz_mm == pytest.approx(list(dataset.ImagePositionPatient))
            checked += 1
    assert checked
