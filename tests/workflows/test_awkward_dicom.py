"""Input that has broken other tools, from the folder to the figures.

Each test changes one thing in a patient whose ROI `Box` has 16.0 cc and a mean of 22.3 Gy.
"""

import math
import shutil
import sys
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid
from pydicom.data import get_testdata_file
from pydicom.dataelem import RawDataElement
from pydicom.pixels import get_decoder
from pydicom.tag import Tag

from dicom_io import InputError, find_dicom, read_dose_file
from dicom_io.reading.ct import read_ct_volume
from dicom_io.reading.file import read_whole
from dicom_io.reading.images.pixels import read_pixels
from pipeline.core import Prescription, Workers
from pipeline.evaluation import Assessor, statistics
from pipeline.prescription import prescription_from
from pipeline.structures import read_anatomy, resolve_names
from pipeline.workflows.references.load import load_references
from tests import dicom_files as files
from tests.dicom_files import BOX, base_dose_gy, edited, item, rectangle, write_ct, write_dose
from tests.workflows.test_references import Case, dvhs

PLANES_Z_MM = range(0, 9, 2)
OUTER, HOLE = rectangle((0, 40), (-30, 10)), rectangle((10, 30), (-20, 0))


class Folder(Case):
    def __init__(self, folder):
        super().__init__(folder)
        self.ct = [folder / "ct" / f"slice{index}.dcm" for index in range(21)]
        self.rtstruct, self.rtdose = folder / "rtstruct.dcm", folder / "dose.dcm"

    def draw(self, **rois):
        files.write_structure_set(self.rtstruct, rois)

    def replace_ct(self, *arguments, **options):
        shutil.rmtree(self.folder / "ct")
        self.ct = write_ct(self.folder / "ct", *arguments, **options)

    def score(self, goals=None, ct_series_uid=None, **options):
        self.warnings.clear()
        warn = self.warnings.append
        inventory = find_dicom(self.folder, (), warn)
        self.patient = read_anatomy(self.folder, inventory, warn, None, ct_series_uid)
        self.references = load_references(self.patient, (), warn, **options)
        wanted = prescription_from({"goals": goals}, "goals") if goals else Prescription("none", ())
        with Workers(1) as workers:
            assessor = Assessor(resolve_names(self.patient, wanted, warn), workers, warn)
            plans = [assessor.score(reference) for reference in self.references]
        assert len(plans) <= 1
        self.dvhs = plans[0].dvhs if plans else {}
        return self.dvhs

    def expect(self, volume_cc=16.0, mean_gy=22.3, *, name="Box", warning=None, **options):
        dvh = self.score(**options)[name]
        assert dvh.volume_cc == pytest.approx(volume_cc, rel=1e-4)
        assert dvh.mean_gy == pytest.approx(mean_gy, abs=0.005)
        assert warning in " ".join(self.warnings) if warning else not self.warnings

    def refuse(self, message, **options):
        with pytest.raises(InputError, match=message):
            self.score(**options)

    def ct_volume(self):
        return read_ct_volume(self.patient.ct, self.warnings.append)


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return files.write_base_case(tmp_path_factory.mktemp("base")).dose.parent


@pytest.fixture
def case(base, tmp_path):
    return Folder(shutil.copytree(base, tmp_path / "patient"))


def on_planes(*polygons, planes_z_mm=PLANES_Z_MM):
    return [(z_mm, polygon) for z_mm in planes_z_mm for polygon in polygons]


def contours(dataset, index=0):
    return dataset.ROIContourSequence[index].ContourSequence


def set_type(path, kind, index=0):
    with edited(path) as dataset:
        for contour in contours(dataset, index):
            del contour.ContourGeometricType
            if kind:
                contour.ContourGeometricType = kind


def set_raw(dataset, keyword, value):
    value += b" " * (len(value) % 2)
    dataset[keyword] = RawDataElement(Tag(keyword), None, len(value), value, 0, True, True)


def patch(path, old, new):
    assert old in path.read_bytes() and len(old) == len(new)
    path.write_bytes(path.read_bytes().replace(old, new))


@pytest.mark.parametrize(
    ("outline", "volume_cc", "mean_gy"),
    [
        pytest.param(BOX, 16, 22.3, id="plain"),
        pytest.param(on_planes(OUTER, HOLE), 12, 22.3, id="hole"),
        pytest.param(on_planes(OUTER, HOLE[::-1]), 12, 22.3, id="hole wound back"),
        pytest.param(
            on_planes(OUTER, HOLE, rectangle((16, 24), (-14, -6))), 12.64, 22.3, id="island"
        ),
        pytest.param(
            [*BOX, *on_planes(OUTER, planes_z_mm=(-16, -14))], 22.4, 21.214, id="two lesions"
        ),
        pytest.param(on_planes([*OUTER, OUTER[0], HOLE[0], *HOLE[::-1]]), 12, 22.3, id="keyhole"),
        pytest.param([*BOX, (2, [(5, 5)]), (12, [(0, 0), (9, 9)])], 16, 22.3, id="stray points"),
        pytest.param([(z + 0.13, xy) for z, xy in BOX], 16, 22.326, id="just off the slices"),
        pytest.param([(z + 1, xy) for z, xy in BOX], 16, 22.5, id="between the slices"),
        pytest.param(on_planes(rectangle((1, 39), (-29, 9))), 14.44, 22.3, id="through centres"),
    ],
)
def test_outlines(case, outline, volume_cc, mean_gy):
    case.draw(Box=outline)
    case.expect(volume_cc, mean_gy)


def test_xor_contours(case):
    case.draw(Box=on_planes(OUTER, HOLE))
    set_type(case.rtstruct, "CLOSEDPLANAR_XOR")
    case.expect(12)


@pytest.mark.parametrize("kind", ["POINT", "OPEN_PLANAR", "OPEN_NONPLANAR"])
def test_points_and_lines(case, kind):
    case.draw(Box=BOX, Marker=[(0, OUTER[:1] if kind == "POINT" else OUTER)])
    set_type(case.rtstruct, kind, 1)
    case.expect()
    case.refuse('"Marker" has no volume', goals={"Marker": ["Dmax <= 5 Gy"]})


@pytest.mark.filterwarnings("ignore:The value length")
@pytest.mark.parametrize("kind", [None, "INTERPOLATED_PLANAR"])
def test_unknown_contour_type(case, kind):
    set_type(case.rtstruct, kind)
    case.expect(warning="taken as closed")


@pytest.mark.parametrize("form", ["empty sequence", "no sequence", "no item"])
def test_empty_roi_and_stray_observation(case, form):
    case.draw(Empty=[], Box=BOX)
    with edited(case.rtstruct) as dataset:
        dataset.RTROIObservationsSequence.insert(0, item(ReferencedROINumber=99))
        if form == "no sequence":
            del dataset.ROIContourSequence[0].ContourSequence
        elif form == "no item":
            del dataset.ROIContourSequence[0]
    case.expect()
    assert list(case.dvhs) == ["Box"]
    assert case.patient.structures[0].why_no_volume == "it has no contours"


def test_rois_of_one_name(case):
    case.draw(Lesion=BOX, Other=on_planes(HOLE))
    with edited(case.rtstruct) as dataset:
        dataset.StructureSetROISequence[1].ROIName = "Lesion"
    case.expect(name="Lesion #1")
    case.expect(4, name="Lesion #2")
    case.refuse("#1.*#2", goals={"Lesion": ["Dmax <= 5 Gy"]})


@pytest.mark.parametrize(
    ("name", "declared", "codec", "warning"),
    [
        ("GTV/28/06", None, "ascii", None),
        ("a\\b|c", None, "ascii", None),
        ("Riñón", "ISO_IR 100", "latin-1", None),
        ("肝脏", "ISO_IR 192", "utf-8", None),
        ("肝脏", "GB18030", "gb18030", None),
        ("Riñón", "ISO_IR 192", "latin-1", "character set"),
        ("肝脏", None, "utf-8", "character set"),
    ],
)
def test_names(case, name, declared, codec, warning):
    stored = name.encode(codec).ljust(10)
    files.write_structure_set(case.rtstruct, {"X" * 10: BOX}, SpecificCharacterSet=declared)
    patch(case.rtstruct, b"X" * 10, stored)
    case.expect(name=name, warning=warning, goals={name: ["Dmax <= 50 Gy"]})


@pytest.mark.parametrize(
    ("outline", "volume_cc"),
    [
        (on_planes(OUTER, planes_z_mm=range(16, 25, 2)), 16),
        (on_planes(rectangle((-100, 100), (-30, 10))), 80),
    ],
)
def test_contours_beyond_the_ct(case, outline, volume_cc):
    case.draw(Box=outline)
    assert case.score()["Box"].volume_cc == pytest.approx(volume_cc)
    assert "beyond the CT images, and are kept whole: Box" in case.warnings[0]


def test_oblique_contours(case):
    cos, sin = math.cos(math.radians(10)), math.sin(math.radians(10))
    with edited(case.rtstruct) as dataset:
        for contour in contours(dataset):
            turned = np.reshape(contour.ContourData, (-1, 3)) @ [
                [1, 0, 0],
                [0, cos, sin],
                [0, -sin, cos],
            ]
            contour.ContourData = turned.round(4).ravel().tolist()
    assert not case.score() and "'Box' cannot be used" in case.warnings[0]
    case.refuse('"Box".*oblique', goals={"Box": ["Dmax <= 5 Gy"]})


def test_stale_and_missing_links(case):
    case.replace_ct()
    case.expect(warning="placed by their coordinates")
    with edited(case.rtstruct) as dataset:
        study = dataset.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0]
        del study.RTReferencedSeriesSequence[0].ContourImageSequence
    case.expect()
    case.draw(Box=BOX)
    case.expect()


@pytest.mark.filterwarnings("ignore:The value for the data element")
def test_contour_too_long_for_explicit_vr(case):
    ends = np.array([*OUTER, OUTER[0]])
    places = np.arange(4000) / 1000
    points = np.column_stack([np.interp(places, range(5), axis) for axis in ends.T]) + 1e-6
    case.draw(Box=[(0, points), *BOX[1:]])
    files.reencode(case.rtstruct, "explicit")
    assert b"\x06\x30\x50\x00UN" in case.rtstruct.read_bytes()
    case.expect()


def test_other_frames_of_reference(case):
    write_dose(case.rtdose, base_dose_gy(), FrameOfReferenceUID="2.25.77")
    case.refuse(r"dose\.dcm.*2\.25\.77.*rtstruct\.dcm.*2\.25\.2")
    files.write_structure_set(case.rtstruct, {"Box": BOX}, frame_uid="2.25.77")
    case.refuse(r"rtstruct\.dcm.*2\.25\.77.*slice0\.dcm.*2\.25\.2")


@pytest.mark.parametrize("encoding", ["bare", "no syntax", "big endian", "deflated"])
def test_encodings(case, encoding):
    for path in (*case.ct, case.rtstruct, case.rtdose):
        files.reencode(path, encoding)
    (case.folder / "notes.txt").write_text("not DICOM", encoding="utf-8")
    case.expect()
    assert not case.ct_volume().hounsfield.any()


def test_big_endian_dose_of_another_writer():
    paths = [get_testdata_file(n, download=False) for n in ("rtdose.dcm", "rtdose_expb.dcm")]
    little, big = (read_dose_file(Path(path), print, 1.0).dose_gy for path in paths)
    np.testing.assert_array_equal(little, big)


def compress(path, kind):
    dataset = pydicom.dcmread(path)
    if kind == "RLE":
        dataset.compress(uid.RLELossless, generate_instance_uid=False)
    else:  # only GDCM's stream is taken, as it makes up its own geometry
        writer = sitk.ImageFileWriter()
        writer.SetFileName(str(path))
        writer.SetImageIO("GDCMImageIO")
        writer.UseCompressionOn()
        writer.SetCompressor(kind)
        writer.Execute(sitk.GetImageFromArray(dataset.pixel_array))
        written = pydicom.dcmread(path)
        dataset["PixelData"] = written["PixelData"]
        dataset.file_meta.TransferSyntaxUID = written.file_meta.TransferSyntaxUID
    pydicom.dcmwrite(path, dataset, implicit_vr=False, little_endian=True)
    return dataset.file_meta.TransferSyntaxUID


@pytest.mark.parametrize(
    ("kind", "syntax"),
    [("RLE", uid.RLELossless), ("JPEG", uid.JPEGLosslessSV1), ("JPEG2000", uid.JPEG2000Lossless)],
)
def test_compressed_ct(case, monkeypatch, kind, syntax):
    hounsfield = np.random.default_rng(0).integers(-1000, 2000, (5, 40, 48))
    case.replace_ct(hounsfield, planes_z_mm=PLANES_Z_MM, spacing_xy_mm=(3, 3))
    case.draw(Box=BOX)
    assert {compress(path, kind) for path in case.ct} == {syntax}
    case.expect()
    np.testing.assert_array_equal(case.ct_volume().hounsfield, hounsfield)
    monkeypatch.setattr(type(get_decoder(syntax)), "is_available", False)
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    package = "imagecodecs" if kind == "JPEG" else "pylibjpeg"
    with pytest.raises(InputError, match=f"{syntax.name[:12]}.*pip install {package}"):
        case.ct_volume()


@pytest.mark.parametrize("name", ["MR_small_jpeg_ls_lossless.dcm", "MR_small_RLE.dcm"])
def test_compressed_pixels_of_another_writer(name):
    packed, plain = (get_testdata_file(n, download=False) for n in (name, "MR_small.dcm"))
    found = read_pixels(read_whole(Path(packed), print))
    np.testing.assert_array_equal(found[0], pydicom.dcmread(plain).pixel_array)


@pytest.mark.parametrize("bits", [12, 16])
def test_signed_pixels_in_lossless_jpeg(case, bits):
    signed = np.random.default_rng(0).integers(-2000, 2000, (1, 40, 48)).astype("<i2")
    (path,) = write_ct(case.folder / "signed", signed, planes_z_mm=[0])
    with edited(path) as dataset:
        dataset.PixelData = (signed.view("<u2") & (2**bits - 1)).tobytes()
    compress(path, "JPEG")
    with edited(path) as dataset:
        dataset.PixelRepresentation, dataset.BitsStored, dataset.HighBit = 1, bits, bits - 1
    np.testing.assert_array_equal(read_pixels(read_whole(path, print)), signed)


def test_long_decimal_strings(case):
    with edited(case.rtdose) as dataset:
        set_raw(dataset, "ImagePositionPatient", b"-6.30000000000000001e1\\-63\\-20")
    case.expect()


def test_decimal_commas(case):
    for path in case.ct:
        with edited(path) as dataset:
            dataset.PixelSpacing = ["1.0", "1.0"]
        patch(path, b"1.0\\1.0", b"1,0\\1,0")
    case.expect(warning="decimal commas")
    assert case.patient.ct.high_xy_mm == (64, 64)
    case.draw(Box=on_planes(rectangle((0.5, 40.5), (-30, 10))))
    patch(case.rtstruct, b"0.5\\", b"0,5\\")
    case.expect(16, 22.35, warning="rtstruct.dcm: decimal commas")


def test_uneven_slices(case):
    case.replace_ct(planes_z_mm=[-4, -2, 0, 2, 4, 8, 12, 16])
    case.draw(Box=on_planes(OUTER, planes_z_mm=(0, 2, 4, 8)))
    case.expect(17.6, 22.4, warning="gap between z = 4 and 8")
    planes_z_mm = [-2, 0, 2, 4, 6.1, 8.1, 10.1]
    case.replace_ct(planes_z_mm=planes_z_mm)
    case.draw(Box=on_planes(OUTER, planes_z_mm=planes_z_mm[1:-1]))
    case.expect(16.16, 22.31)


def test_missing_slice(case):
    case.ct[12].unlink()
    case.expect(warning="between z = 2 and 6 mm")


def test_duplicate_slices(case):
    shutil.copy(case.ct[3], case.folder / "copy")
    case.expect()
    write_ct(case.folder / "second", np.ones((2, 128, 128)), planes_z_mm=(0, 2))
    case.expect(warning="several images at one position")
    case.draw(Box=BOX)
    case.refuse("different CT images at z = 0")


def test_scout_and_second_series(case):
    scout = {"ImageType": ["LOCALIZER"], "ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}
    write_ct(case.folder / "scout", planes_z_mm=[1], **scout)
    write_ct(case.folder / "other", planes_z_mm=PLANES_Z_MM, series_uid="2.25.9")
    case.expect()
    assert len(case.patient.ct.slices) == 21
    case.expect(ct_series_uid="2.25.9", warning="cites another CT series")
    case.draw(Box=BOX)
    case.refuse(r"2\.25\.3.*2\.25\.9.*--ct-series")
    case.refuse(r"no CT series 7.*2\.25\.3.*2\.25\.9", ct_series_uid="7")
    case.expect(ct_series_uid="2.25.9")
    assert len(case.patient.ct.slices) == 5


def test_gantry_tilt(case):
    case.replace_ct(planes_z_mm=(0, 2), ImageOrientationPatient=[1, 0, 0, 0, 0.965926, -0.258819])
    case.refuse("tilted by 15°")


@pytest.mark.parametrize("position", list(files.ORIENTATIONS)[1:])
def test_patient_positions(case, position):
    files.write_base_case(case.folder, position)
    case.expect()


def test_oblong_pixels(case):
    case.replace_ct(np.zeros((21, 64, 128)), origin_xy_mm=(-63.5, -63), spacing_xy_mm=(1, 2))
    case.draw(Box=BOX)
    z_mm, y_mm, x_mm = np.ogrid[-20:21:2, -63:64:2, -63:64:1]
    write_dose(case.rtdose, 20 + 0.1 * x_mm + 0.05 * y_mm + 0.2 * z_mm, spacing_xyz_mm=(1, 2, 2))
    case.expect()
    assert case.patient.ct.high_xy_mm == (64, 64)


@pytest.mark.parametrize(
    ("frames", "start_mm"),
    [
        pytest.param(range(21), -20, id="absolute"),
        pytest.param(range(20, -1, -1), 0, id="falling"),
        pytest.param([0, 1, 2, *range(4, 21, 2)], 0, id="uneven"),
    ],
)
def test_frame_offsets(case, frames, start_mm):
    offsets_mm = [start_mm + 2 * (frame - frames[0]) for frame in frames]
    origin_mm = (-63, -63, -20 + 2 * frames[0])
    write_dose(case.rtdose, base_dose_gy()[frames], origin_mm, GridFrameOffsetVector=offsets_mm)
    case.expect()


@pytest.mark.parametrize("offsets_mm", [[0, 4, 2], [0, 2]])
def test_impossible_frame_offsets(case, offsets_mm):
    write_dose(case.rtdose, base_dose_gy()[:3], GridFrameOffsetVector=offsets_mm)
    case.refuse("dose.dcm.*GridFrameOffsetVector")


def test_one_file_per_dose_plane(case):
    case.rtdose.unlink()
    bare = {"SeriesInstanceUID": "2.25.5", "NumberOfFrames": None, "GridFrameOffsetVector": None}
    for index, plane_gy in enumerate(base_dose_gy()):
        write_dose(case.folder / f"{index}", plane_gy[None], (-63, -63, 2 * index - 20), **bare)
        if index == 0:
            case.refuse("a DVH needs a volume")
    case.expect()


@pytest.mark.parametrize("pixel_type", ["<u2", "<u4", "<i2", "<i4"])
def test_pixel_types(case, pixel_type):
    write_dose(case.rtdose, base_dose_gy(), pixel_type=pixel_type)
    case.expect()


def test_negative_and_error_doses(case):
    write_dose(case.rtdose, -base_dose_gy(), pixel_type="<i2", DoseType="ERROR")
    case.expect(16, -22.3, warning="negative values")
    assert "DoseType is ERROR" in " ".join(case.warnings)


@pytest.mark.parametrize("unit_gy", [20, 0.2])
def test_relative_dose(case, unit_gy):
    write_dose(case.rtdose, base_dose_gy() / unit_gy, DoseUnits="RELATIVE")
    case.refuse("RELATIVE.*--relative-dose")
    case.expect(relative_gy=unit_gy)


def test_beam_doses(case):
    case.plan()
    case.dose("dose.dcm", 0.5, "BEAM", [1], **dvhs())
    case.expect(16, 11.15, warning="beam 2 (Right) is missing")
    case.dose("second.dcm", 0.5, "BEAM", [2])
    case.expect()
    assert "summed" in case.notes and not case.references[0].stored
    case.dose("total.dcm")
    case.expect()


def test_dose_of_one_fraction(case):
    case.plan()
    case.dose("dose.dcm", 0.2, "FRACTION_SESSION")
    case.expect()
    assert "multiplied by 5" in case.notes


def test_dose_without_a_grid(case):
    case.dose("dose.dcm", PixelData=None, **dvhs())
    case.refuse("no dose grid")


def test_dose_grid_off_the_ct(case):
    write_dose(case.rtdose, base_dose_gy() + 0.05 + 0.14, (-62.5, -63, -19.3))
    case.expect()


def test_structure_partly_outside_the_dose(case):
    write_dose(case.rtdose, base_dose_gy()[:, :, :42])
    case.expect(16, 10.649, warning="50.0% of Box is outside")
    assert "counts as 0 Gy" in case.warnings[0] and "mean of 21.3 Gy" in case.warnings[0]


def test_tiny_structure(case):
    case.draw(Box=[(4, rectangle((19.5, 20.5), (-10.5, -9.5)))])
    case.expect(0.002)
    figures = statistics(case.dvhs["Box"])
    doses_gy = [figures[f"D{percent}%"] for percent in (99, 95, 50, 5, 1)]
    assert doses_gy == sorted(doses_gy) and figures["D0.03cc"] is None
