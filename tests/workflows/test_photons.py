"""Photons from a plain export: recompute, the beam model, and planning."""

import shutil
import tomllib
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import pipeline
from dicom_io.api import read_dose
from pipeline.__main__ import main
from pipeline.engines.photons.model import generic_model
from pipeline.engines.photons.model_file import model_text
from tests import dicom_files, phantom
from tests.dicom_files import item, real_data
from tests.engines.test_materials_and_plans import Tank
from tests.photon_files import PLAN_UID, beam, point, sweeps, write_cube, write_plan

COARSE = "[engine]\nvoxel = 4\n"
GOALS = '[goals]\nPTV = ["D95% >= 50 Gy", "D2% <= 55 Gy"]\nCord = ["Dmax <= 15 Gy"]\n'
GENERIC = generic_model([(6.0, True)], "agility")
MACHINE = replace(
    GENERIC.energies[0], gy_per_mu=0.0095, tpr_20_10=0.69, leaf_offset_mm=0.9, source_sigma_mm=2.2
)


def run(*words):
    return main([str(word) for word in words])


def rates(out):
    return {each["criteria"]: each["pass_percent"] for each in phantom.record(out)["gamma"]}


def model_in(out):
    return tomllib.loads((out / "beam_model.toml").read_text(encoding="utf-8"))


def write_export(folder, *beams):
    """Its dose is synthetic: our engine's, for a machine that differs from the generic one."""
    write_plan(write_cube(folder) / "plan.dcm", *beams, groups=[(20, range(1, len(beams) + 1))])
    scratch, given = folder.with_name(f"{folder.name} made"), folder.with_name("machine.toml")
    given.write_text(model_text(replace(GENERIC, energies=(MACHINE,))), encoding="utf-8")
    (folder / "prescription.toml").write_text(COARSE, encoding="utf-8")
    assert run("recompute", folder, "--beam-model", given, "--out", scratch) == 0
    dose, cited = read_dose(scratch / "rtdose.dcm"), [item(ReferencedSOPInstanceUID=PLAN_UID)]
    place = dose.grid.origin_xyz_mm, dose.grid.spacing_xyz_mm
    dicom_files.write_dose(
        folder / "dose.dcm", dose.dose_gy, *place, ReferencedRTPlanSequence=cited
    )
    return folder


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    return write_export(
        tmp_path_factory.mktemp("photons") / "export", *sweeps(0, 72, 144, 216, 288)
    )


@pytest.fixture(scope="module")
def recomputed(export):
    out = export.with_name("recomputed")
    assert run("recompute", export, "--out", out) == 0
    return out


@pytest.fixture
def cube(tmp_path):
    return write_cube(tmp_path / "cube")


def test_a_fit_finds_the_machine_and_says_what_it_fitted(recomputed):
    (found,) = model_in(recomputed)["energies"]
    assert found["gy_per_mu"] == pytest.approx(MACHINE.gy_per_mu, rel=0.015)
    assert found["tpr_20_10"] == pytest.approx(MACHINE.tpr_20_10, abs=0.005)
    assert found["leaf_offset_mm"] == pytest.approx(MACHINE.leaf_offset_mm, abs=0.2)
    assert rates(recomputed)["1%/1mm"] > 99.9
    record, page = (
        phantom.record(recomputed),
        (recomputed / "report.html").read_text(encoding="utf-8"),
    )
    assert record["plans"][0]["delivery"].items() > {"technique": "imrt", "mu": 750}.items()
    assert "Fitted to the very dose that it is compared with: Gy per MU, beam quality" in page
    assert all(f'id="{name}"' in page for name in ("gamma", "profiles", "dvh"))
    cited = pydicom.dcmread(recomputed / "rtdose.dcm").ReferencedRTPlanSequence[0]
    assert cited.ReferencedSOPInstanceUID == PLAN_UID


def test_a_given_model_serves_the_next_plan_as_it_is(recomputed, tmp_path, capsys):
    arc = beam({"GantryAngle": 270, "GantryRotationDirection": "CW"}, point(1, GantryAngle=30))
    other, given = write_export(tmp_path / "other", arc), recomputed / "beam_model.toml"
    shutil.copytree(recomputed, out := other / "results")
    assert run("recompute", other, "--beam-model", out / "beam_model.toml") == 0
    assert rates(out)["2%/2mm"] > 99
    assert (out / "beam_model.toml").read_bytes() == given.read_bytes()
    said = capsys.readouterr().out
    assert "from beam_model.toml, fitted in an earlier run" in said
    assert "Nothing was fitted" not in said


@pytest.mark.parametrize(
    ("old", "new", "status", "message"),
    [
        ("mv = 6.0", "mv = 10.0", 0, "has no 6 MV, so its 10 MV was used"),
        ('"agility"', '"hd120"', 0, "for another MLC (hd120)"),
        ("format = 1", "format = 2", 2, "its format is 2"),
        ('"photons"', '"protons"', 2, 'no line radiation = "photons"'),
        ("tpr_20_10 = 0.69", "tpr_20_10 = 69", 2, "tpr_20_10 is 69"),
        ("tongue_mm", "tonge_mm", 2, "tonge_mm"),
    ],
)
def test_a_model_that_does_not_suit_is_told_of(export, tmp_path, capsys, old, new, status, message):
    text = export.with_name("machine.toml").read_text(encoding="utf-8")
    (tmp_path / "model.toml").write_text(text.replace(old, new), encoding="utf-16")
    options = ["--beam-model", tmp_path / "model.toml", "--out", tmp_path / "out"]
    assert run("beamlets", export, "--voxel", 10, 10, 10, *options) == status
    assert message in capsys.readouterr().err


def test_another_plans_dose_gives_a_poor_fit(export, tmp_path, capsys):
    folder = shutil.copytree(export, tmp_path / "patient")
    write_plan(folder / "plan.dcm", *sweeps(30, 100, mu=20))
    assert run("recompute", folder, "--fit", "scale") == 0
    said = capsys.readouterr().err
    assert all(words in said for words in ("fit is poor", "cGy per MU", "may be our engine's"))
    assert model_in(folder / "results")["fitted"] == ["gy_per_mu"]


def test_an_export_alone_is_planned_on_its_own_beams_and_dose(export, tmp_path, capsys):
    folder = shutil.copytree(export, tmp_path / "patient")
    (folder / "prescription.toml").unlink()
    assert run("inspect", folder) == 0
    listing = capsys.readouterr().out
    assert "5 fixed fields of 6 MV photons" in listing and "Nothing is missing" in listing
    assert run(folder, "--delivery", "fluence") == 0
    assert "the goals come from the reference dose" in capsys.readouterr().err
    out, before = folder / "results", phantom.snapshot(folder / "results")
    table = np.genfromtxt(out / "weights.csv", delimiter=",", names=True)
    assert set(table["gantry_deg"]) == {0, 72, 144, 216, 288}
    delivery = phantom.record(out)["plans"][0]["delivery"]
    assert [each["gantry"] for each in delivery.pop("beams")] == [0, 72, 144, 216, 288]
    assert delivery == {"technique": "fluence", "mu": None}
    assert model_in(out)["fitted"] and (out / "prescription_from_reference.toml").exists()
    assert run("recompute", folder, "--fit", "none") == 0
    assert (
        before.items() < phantom.snapshot(out).items() and (out / "recomputed/rtdose.dcm").exists()
    )


def test_listed_beams_give_a_plan_and_the_same_dose_as_a_matrix(cube, tmp_path):
    listed = (
        "gantry = 0\ncollimator = 30",
        'arc = [120, 80]\ndirection = "ccw"',
        "gantry = 250\ncouch = 10",
    )
    beams = "".join(f'[[beams]]\nradiation = "photons"\nenergy = 6\n{each}\n' for each in listed)
    (cube / "prescription.toml").write_text(
        f'{COARSE}mlc = "hd120"\n{GOALS}{beams}', encoding="utf-8"
    )
    result = pipeline.plan(cube, delivery="fluence", algorithm="pencil")
    assert result.status == "met" and model_in(cube / "results")["mlc"] == "hd120"
    assert run("beamlets", cube) == 0
    stored = pipeline.read_beamlets(cube / "beamlets")
    assert [each.gantry_deg for each in stored._read.spots.beams] == [0, 115, 105, 95, 85, 250]
    apart_gy = result.dose_gy.ravel() - stored.matrix @ result.weights
    assert apart_gy.min() > -1e-3 and apart_gy.max() < 0.02 * 50
    assert (cube / "beamlets/beam_model.toml").exists()


def test_lung_beside_a_target_gets_a_warning(tmp_path, capsys):
    for name, lung_x_mm in (("near", 32), ("far", 60)):
        folder = write_cube(
            tmp_path / name, lambda x, y, z, at=lung_x_mm: np.where(x > at, -750, 0)
        )
        options = ["--target", "PTV", "--gantry", 0, "--energy", 6, "--voxel", 10, 10, 10]
        assert run("beamlets", folder, *options) == 0
        assert ("lung or air lie in or beside PTV" in capsys.readouterr().err) == (name == "near")


@pytest.mark.parametrize(
    ("beams", "options", "message"),
    [
        ('radiation = "photons"\ngantry = 0', [], "has no energy"),
        ("energy = 6\ngantry = 0", [], 'add radiation = "photons"'),
        (
            'radiation = "photons"\nenergy = 6\ngantry = 0\narc = [0, 9]',
            [],
            "both a gantry angle and an arc",
        ),
        (
            'radiation = "photons"\nenergy = 6\ngantry = 0\n[[beams]]\ngantry = 9',
            [],
            "mix protons and photons",
        ),
        (
            'radiation = "photons"\nenergy = 6\ngantry = 0\nisocentre = [0, 0, 900]',
            [],
            "outside every field",
        ),
        ('radiation = "photons"\nenergy = 6\ngantry = 0', ["--robust"], "protons only"),
        (
            'radiation = "photons"\nenergy = 6\ngantry = 0',
            ["--solver", "published", "--delivery", "fluence"],
            "dvsf beamlets",
        ),
        (
            'radiation = "photons"\nenergy = 6\ngantry = 0',
            ["--delivery", "vmat"],
            "its beams are all fixed fields",
        ),
    ],
)
def test_bad_requests_write_nothing(cube, capsys, beams, options, message):
    (cube / "prescription.toml").write_text(
        f"{COARSE}{GOALS}[[beams]]\n{beams}\n", encoding="utf-8"
    )
    assert run(cube, *options) == 2
    assert message in capsys.readouterr().err and not (cube / "results").exists()


def test_several_plans_need_a_choice_in_a_study_too(export, tmp_path, capsys):
    folder = shutil.copytree(export, tmp_path / "patient")
    write_plan(folder / "boost.dcm", *sweeps(10, 130, 250), SOPInstanceUID="2.25.21")
    (folder / "prescription.toml").write_text(COARSE + GOALS, encoding="utf-8")
    for command in ("plan", "recompute"):
        assert run(command, folder) == 2
        assert "Choose one with --from-plan" in capsys.readouterr().err
    shared = ["--from-plan", "boost.dcm", "--beam-model", export.with_name("machine.toml")]
    assert run("cohort", folder, *shared, "--out", tmp_path / "study") == 0
    assert model_in(tmp_path / "study/patient")["energies"][0]["gy_per_mu"] == MACHINE.gy_per_mu


def test_protons_are_recomputed_and_their_mu_fitted(tmp_path, capsys):
    tank = Tank(tmp_path / "tank")
    assert run("recompute", tank.folder, "--out", tmp_path / "first") == 0
    dose = read_dose(tmp_path / "first/rtdose.dcm")
    assert dose.grid.centres_mm(1)[dose.dose_gy.max(axis=(0, 2)).argmax()] == pytest.approx(
        26, abs=2
    )
    place = dose.grid.origin_xyz_mm, dose.grid.spacing_xyz_mm
    dicom_files.write_dose(
        tank.folder / "dose.dcm", 1.1 * dose.dose_gy, *place, DoseType="EFFECTIVE"
    )
    assert run("recompute", tank.folder) == 0
    assert (
        rates(tank.folder / "results")["1%/1mm"] == 100
        and "Nothing was fitted" in capsys.readouterr().out
    )
    with dicom_files.edited(tank.plan) as plan:
        plan.IonBeamSequence[0].PrimaryDosimeterUnit = "MU"
    assert run("recompute", tank.folder) == 0
    assert phantom.record(tank.folder / "results")["recomputed"] == {"fitted": ["protons per MU"]}
    assert rates(tank.folder / "results")["1%/1mm"] == 100


@pytest.mark.parametrize(
    ("name", "options", "least"),
    [
        ("alderson_vmat", [], {"2%/2mm": 99, "1%/1mm": 95}),
        ("alderson_vmat", ["--fit", "scale"], {"2%/2mm": 98}),
        ("breast", [], {"3%/3mm": 96}),
    ],
)
def test_real_plans_agree_with_their_planning_systems(tmp_path, name, options, least):
    assert run("recompute", real_data(name), *options, "--out", tmp_path) == 0
    assert all(rates(tmp_path)[criteria] >= percent for criteria, percent in least.items())


def test_our_own_dose_is_not_passed_off_as_a_check(export, recomputed, tmp_path, capsys):
    words = "--reference", recomputed / "rtdose.dcm", "--fit", "none", "--out", tmp_path
    assert run("recompute", export, *words) == 0
    assert "was written by this program, so agreement" in capsys.readouterr().out


def test_mu_are_not_compared_across_doses_a_fraction(export, tmp_path, capsys):
    (goals := tmp_path / "goals.toml").write_text(f"fractions = 2\n{COARSE}{GOALS}", "utf-8")
    words = "--prescription", goals, "--beam-model", export.with_name("machine.toml")
    assert run(export, *words, "--cycles", 1, "--no-explain", "--out", tmp_path / "out") in (0, 3)
    said, page = capsys.readouterr(), (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "DVSF has 2 fractions, but" in said.err and "by our engine has 20" in said.err
    again = "--reference", tmp_path / "out/rtdose.dcm", "--fit", "none", "--out", tmp_path / "again"
    assert run("recompute", export, *again) == 0
    assert "has 20 fractions, but out has 2" in capsys.readouterr().err
    new, old = phantom.record(tmp_path / "out")["plans"][::2]
    per_gy = [
        count * plan["delivery"]["mu"] / plan["structures"]["PTV"]["Dmean"]
        for count, plan in ((2, new), (20, old))
    ]
    for text in (said.out, page):
        assert (
            "do not compare" in text and "MU per Gy: {:.0f} against {:.0f}.".format(*per_gy) in text
        )
