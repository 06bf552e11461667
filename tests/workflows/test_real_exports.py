"""Real exports, and folders that leave a choice, through the commands."""

import html
import shutil

import pydicom
import pytest

from dicom_io import InputError, write_structure_set
from dicom_io.reading.structure_set import read_structure_set
from pipeline.cli import commands
from pipeline.cli.arguments import parse_arguments
from pipeline.core import Progress
from tests import dicom_files as files
from tests.dicom_files import real_data


@pytest.fixture
def run(capsys):
    def run(*words):
        arguments = parse_arguments(list(map(str, words)))
        assert getattr(commands, arguments.command)(arguments, Progress()) == 0
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("name", "listed"),
    [
        ("head_phantom", {"177 slices": 1, "RTPLAN:": 1}),
        ("eclipse_prostate", {"EclipseProstate_Dose.nrrd": 1}),
        ("raystation_proton", {"Reference dose:": 3}),
        ("breast", {"maximum 14.68 Gy": 1}),
        ("nelms", {"POI_1": 20, "Reference dose:": 6}),
        ("beamlet_formats", {"there is no RTSTRUCT": 1}),
    ],
)
def test_inspect_real_exports(run, name, listed):
    text = run("inspect", real_data(name))
    assert {words: text.count(words) for words in listed} == listed


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("eclipse_prostate", ["EclipseProstate_Dose.nrrd"]),
        ("raystation_proton", []),
        ("breast", []),
        ("nelms", ["Linear_AntPost_2mm_Aligned.dcm", "--structures", "Sphere_20_0.dcm"]),
    ],
)
def test_compare_real_exports(run, tmp_path, name, words):
    folder = real_data(name)
    words = [word if word.startswith("--") else folder / word for word in words]
    run("compare", folder, *words, "--out", tmp_path / "out")
    assert (tmp_path / "out" / "report.html").exists()


def test_awkward_names_reach_the_report_and_the_export(run, tmp_path):
    names = ["GTV/28/06", "GTV|28|06", "../Riñón", "肝脏"]
    box = [(z_mm, files.rectangle((-6.3554956912994385, 40), (-30, 10))) for z_mm in (0, 2)]
    path = files.write_structure_set(tmp_path / "in" / "rtstruct.dcm", dict.fromkeys(names, box))
    files.write_dose(tmp_path / "in" / "dose.dcm", files.base_dose_gy())
    run("compare", path.parent, "--out", tmp_path / "out")
    report = html.unescape((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert all(name in report for name in names)
    assert {each.name for each in tmp_path.iterdir()} == {"in", "out"}

    read, exported = read_structure_set(path, print), tmp_path / "exported.dcm"
    for contour in read.rois[0].contours:
        contour.points_xy_mm[:] /= 3
    write_structure_set(exported, uid="2.25.6", study=read.study, ct=None, rois=read.rois, label="")
    dataset = pydicom.dcmread(exported)
    assert [roi.ROIName for roi in dataset.StructureSetROISequence] == names
    numbers = dataset.ROIContourSequence[0].ContourSequence[0].ContourData
    assert max(len(number.original_string) for number in numbers) <= 16


def test_choices_are_listed_and_taken(run, tmp_path):
    for series_uid in ("2.25.8", "2.25.9"):
        files.write_ct(tmp_path / series_uid, planes_z_mm=(0, 2), series_uid=series_uid)
    first = files.write_structure_set(tmp_path / "first.dcm", {"Box": files.BOX})
    files.write_structure_set(tmp_path / "second.dcm", {"Other": files.BOX})
    text = run("inspect", tmp_path)
    assert all(word in text for word in ("2.25.8", "2.25.9", "--ct-series", "Box", "Other"))
    chosen = "--structures", first, "--ct-series", "2.25.9"
    assert "16.000 cc" in run("inspect", tmp_path, *chosen)
    with pytest.raises(InputError, match="there are no beams"):
        run("beamlets", tmp_path, *chosen)
    shutil.rmtree(tmp_path / "2.25.8")
    for command, flag in (("inspect", "--structures"), ("beamlets", "--from-plan")):
        with pytest.raises(InputError, match=r"current folder.*Write .+first\.dcm"):
            run(command, tmp_path, flag, "first.dcm")
