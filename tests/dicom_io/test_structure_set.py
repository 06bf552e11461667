"""Reading RT Structure Sets."""

import numpy as np
import pytest

from dicom_io import InputError
from dicom_io.reading.structure_set import read_structure_set
from tests import dicom_files as files


@pytest.fixture
def path(tmp_path):
    rois = {"Other": files.BOX[:1], "Box": files.BOX}
    return files.write_structure_set(tmp_path / "s.dcm", rois, kinds={"Box": "PTV"})


def read(path):
    warnings = []
    return read_structure_set(path, warnings.append).rois, " ".join(warnings)


def assert_box(roi):
    assert (roi.name, roi.kind, roi.why_no_volume) == ("Box", "PTV", "")
    assert [contour.z_mm for contour in roi.contours] == [0, 2, 4, 6, 8]
    for contour in roi.contours:
        assert contour.points_xy_mm.tolist() == [[0, -30], [40, -30], [40, 10], [0, 10]]


@pytest.mark.parametrize("encoding", ["explicit", "big endian", "deflated", "bare", "no syntax"])
def test_encodings(path, encoding):
    files.reencode(path, encoding)
    structure_set = read_structure_set(path, pytest.fail)
    assert_box(structure_set.rois[1])
    assert structure_set.study.frame_uid == files.FRAME_UID


@pytest.mark.parametrize(
    ("kind", "warns"), [("CLOSEDPLANAR_XOR", False), ("", True), ("INTERPOLATED", True)]
)
def test_other_closed_types(path, kind, warns):
    with files.edited(path) as dataset:
        for contour in dataset.ROIContourSequence[1].ContourSequence:
            contour.ContourGeometricType = kind
    rois, warnings = read(path)
    assert_box(rois[1])
    assert warnings.count("taken as closed") == warns


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"ContourGeometricType": "POINT"}, "point"),
        ({"ContourGeometricType": "OPEN_NONPLANAR"}, "open line"),
        ({"ContourData": [0, 0, 0, 1, 1, 0]}, "fewer than three"),
        ({"ContourData": [0, 0, 0, 40, 0, 0, 40, 40, 7]}, "oblique"),
    ],
)
def test_rois_without_a_volume_say_why(path, change, why):
    with files.edited(path) as dataset:
        dataset.ROIContourSequence[0].ContourSequence[0].update(change)
    (other, box), warnings = read(path)
    assert not other.contours and why in other.why_no_volume
    assert ("'Other'" in warnings) == (why == "oblique")
    assert_box(box)


def test_items_are_matched_by_number(path):
    with files.edited(path) as dataset:
        del dataset.ROIContourSequence[0]
        dataset.RTROIObservationsSequence[0].ReferencedROINumber = 99
        dataset.StructureSetROISequence[0].ROIName = "Box"
    (empty, box), _ = read(path)
    assert (empty.number, empty.name, empty.why_no_volume) == (1, "Box", "it has no contours")
    assert_box(box)


@pytest.mark.parametrize(
    ("name", "character_set"),
    [("A\\B/C|D", None), ("Riñón", "ISO_IR 100"), ("肝臟", "ISO_IR 192"), ("肝乗", "GB18030")],
)
def test_names_survive(tmp_path, name, character_set):
    path = files.write_structure_set(tmp_path / "s", {name: []}, SpecificCharacterSet=character_set)
    assert read_structure_set(path, pytest.fail).rois[0].name == name


@pytest.mark.filterwarnings("ignore:Unknown encoding")
@pytest.mark.parametrize("declared", [b"ISO_IR 192", b" " * 10, b"NONSENSE  "])
def test_a_wrong_character_set_is_guessed(tmp_path, declared):
    path = tmp_path / "s"
    files.write_structure_set(path, {"Riñón": []}, SpecificCharacterSet="ISO_IR 100")
    path.write_bytes(path.read_bytes().replace(b"ISO_IR 100", declared))
    rois, warnings = read(path)
    assert rois[0].name == "Riñón" and "character set" in warnings


@pytest.mark.filterwarnings("ignore:The value for the data element")
def test_a_contour_too_long_for_explicit_vr(tmp_path):
    angles = np.linspace(0, 6.28, 4000)
    circle = 30 * np.column_stack([np.cos(angles), np.sin(angles)])
    path = files.write_structure_set(tmp_path / "s", {"Round": [(2, circle)]})
    files.reencode(path, "explicit")
    assert b"\x06\x30\x50\x00UN" in path.read_bytes()
    np.testing.assert_allclose(read(path)[0][0].contours[0].points_xy_mm, circle, atol=1e-6)


def test_long_numbers_with_decimal_commas(tmp_path):
    path = files.write_structure_set(tmp_path / "s", {"A": [(0, [(1.2345678,) * 2] * 3)]})
    stored = b"1.2345678\\1.2345678"
    path.write_bytes(path.read_bytes().replace(stored, b"-6,35549569129943\\1"))
    rois, warnings = read(path)
    assert rois[0].contours[0].points_xy_mm[0].tolist() == [-6.35549569129943, 1]
    assert "decimal commas" in warnings


def test_a_cut_file_is_refused(path):
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"s\.dcm.*damaged"):
        read(path)
