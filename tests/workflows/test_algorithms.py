"""Choosing the photon algorithm, and plans whose goals hold in lung."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pipeline
from dicom_io.api import read_dose
from pipeline.engines.photons.model_file import model_text
from tests import dicom_files, phantom
from tests.dicom_files import item
from tests.photon_files import PLAN_UID, beam, sweeps, write_cube, write_plan
from tests.workflows.test_photons import GENERIC, MACHINE, model_in, run

RELEASED = Path(__file__).parents[1] / "stored" / "photon_beam_model.toml"
FIELDS = "".join(
    f'[[beams]]\nradiation = "photons"\nenergy = 6\ngantry = {each}\n' for each in range(0, 360, 72)
)
GOALS = 'fractions = 5\n[goals]\nPTV = ["D95% >= 50 Gy", "D2% <= 65 Gy"]\n'
COARSE = "[engine]\nvoxel = 4\n"


def tumour_in_lung(x, y, z):
    tumour = (np.hypot(x - 10, y + 5) < 14) & (abs(z) < 12)
    return np.select(
        [np.maximum(abs(x), abs(y)) > 100, tumour, np.hypot(x, y) < 75], [-1000, 0, -780]
    )


@pytest.fixture
def lung(tmp_path):
    folder = write_cube(tmp_path / "lung", tumour_in_lung)
    (folder / "prescription.toml").write_text(GOALS + FIELDS + COARSE, encoding="utf-8")
    return folder


def algorithm_of(out):
    name = phantom.record(out)["algorithm"]["name"]
    assert model_in(out)["algorithm"] == name
    return name


def test_the_flag_comes_first_and_then_the_prescription_the_model_and_the_cone(tmp_path):
    folder, out = write_cube(tmp_path / "cube"), tmp_path / "out"
    write_plan(folder / "plan.dcm", beam())
    cases = [
        ("", [], "cone"),
        ("", ["--beam-model", RELEASED], "pencil"),
        ('algorithm = "Cone"', ["--beam-model", RELEASED], "cone"),
        ('algorithm = "cone"', ["--algorithm", "pencil"], "pencil"),
    ]
    for line, words, expected in cases:
        (folder / "prescription.toml").write_text(COARSE + line, encoding="utf-8")
        assert run("recompute", folder, "--out", out, *words) == 0
        assert algorithm_of(out) == expected
        assert phantom.record(out)["algorithm"]["disagreements"] == []
        page = (out / "report.html").read_text(encoding="utf-8")
        assert {"cone": "collapsed cone", "pencil": "pencil beam"}[
            expected
        ] + ", dose to water" in page
        mixed = "fitted with the pencil beam" in " ".join(phantom.record(out)["warnings"])
        assert mixed == (expected == "cone" and bool(words))


def test_a_released_model_gives_the_dose_that_it_gave(tmp_path):
    """The figures are those of release 934c7b5."""
    folder = write_cube(tmp_path / "lung", tumour_in_lung)
    write_plan(folder / "plan.dcm", *sweeps(0, 120, 240))
    (folder / "prescription.toml").write_text(COARSE, encoding="utf-8")
    assert run("recompute", folder, "--beam-model", RELEASED) == 0
    ptv = phantom.record(folder / "results")["plans"][0]["structures"]["PTV"]
    assert [ptv["Dmean"], ptv["D95%"], ptv["D2%"]] == pytest.approx(
        [1.30909, 1.27336, 1.3491], rel=1e-4
    )


@pytest.mark.parametrize("delivery", ["fluence", "imrt"])
def test_goals_hold_in_the_cones_dose_and_the_report_shows_the_pencil_beams_too(
    lung, delivery, capsys
):
    assert run(lung, "--delivery", delivery) == 0
    record = phantom.record(out := lung / "results")
    both = {each["metric"]: each for each in record["algorithm"]["disagreements"]}
    assert both["D95%"]["cone_gy"] == record["plans"][0]["structures"]["PTV"]["D95%"] >= 50
    assert both["D95%"]["pencil_gy"] > 55
    shown = f"{both['D95%']['pencil_gy']:.2f} Gy"
    assert shown in capsys.readouterr().out
    assert shown in (out / "report.html").read_text(encoding="utf-8")
    assert not any("lung" in each for each in record["warnings"])
    if delivery == "imrt":
        given = "--from-plan", out / "rtplan.dcm", "--beam-model", out / "beam_model.toml"
        for name in ("cone", "pencil"):
            assert run("recompute", lung, *given, "--algorithm", name, "--out", lung / name) == 0
            again = phantom.record(lung / name)["plans"][0]["structures"]["PTV"]["D95%"]
            assert again == pytest.approx(both["D95%"][f"{name}_gy"], rel=1e-4)


def test_a_pencil_beam_plan_in_lung_is_warned_of_with_the_cones_figure(lung):
    result = pipeline.plan(lung, delivery="fluence", algorithm="pencil")
    (low, *_) = phantom.record(lung / "results")["algorithm"]["disagreements"]
    assert result.status == "met" and low["cone_gy"] < 45
    assert any(f"gives {low['cone_gy']:.1f} Gy" in each for each in result.warnings)


def test_goals_that_conflict_in_lung_are_judged_on_the_cones_and_claim_no_proof(lung):
    """A proof from the pencil beam's matrix would say nothing of the cones' dose."""
    goals = GOALS.replace('["D95% >= 50 Gy"', '[{ goal = "D95% >= 50 Gy", priority = 1 }')
    goals += 'Cord = ["Dmax <= 0.5 Gy"]\n'
    (lung / "prescription.toml").write_text(goals + FIELDS + COARSE, encoding="utf-8")
    result = pipeline.plan(lung, delivery="fluence")
    assert result.goals[0].met and not result.goals[2].met and result.conflicts
    assert all(each.bound is None for group in result.conflicts for each in group)


def test_a_fit_in_lung_finds_the_machine(tmp_path):
    """The dose is synthetic: our engine's, for a machine that differs from the generic one."""
    folder, made = write_cube(tmp_path / "lung", tumour_in_lung), tmp_path / "made"
    write_plan(folder / "plan.dcm", *sweeps(0, 72, 144, 216, 288))
    (given := tmp_path / "machine.toml").write_text(
        model_text(replace(GENERIC, energies=(MACHINE,)))
    )
    (folder / "prescription.toml").write_text(COARSE, encoding="utf-8")
    assert run("recompute", folder, "--beam-model", given, "--out", made) == 0
    dose, cited = read_dose(made / "rtdose.dcm"), [item(ReferencedSOPInstanceUID=PLAN_UID)]
    place = dose.grid.origin_xyz_mm, dose.grid.spacing_xyz_mm
    dicom_files.write_dose(folder / "d.dcm", dose.dose_gy, *place, ReferencedRTPlanSequence=cited)
    assert run("recompute", folder) == 0
    model = model_in(folder / "results")
    assert model["within_3_percent"] > 99
    assert model["energies"][0]["gy_per_mu"] == pytest.approx(MACHINE.gy_per_mu, rel=0.02)


def test_stored_beamlets_are_pencil_beams_and_say_so(lung, capsys):
    assert (
        run(
            "beamlets",
            lung,
            "--target",
            "PTV",
            "--gantry",
            0,
            90,
            "--energy",
            6,
            "--voxel",
            8,
            8,
            8,
        )
        == 0
    )
    assert tomllib.loads((lung / "beamlets/beam_model.toml").read_text())["algorithm"] == "pencil"
    run(lung, "--algorithm", "cone", "--cycles", 2)
    assert 'The algorithm "cone" was not used' in capsys.readouterr().err
    assert "algorithm" not in phantom.record(lung / "results")


def test_an_unknown_algorithm_is_refused_wherever_it_is_given(lung, tmp_path, capsys):
    with pytest.raises(pipeline.InputError, match='no algorithm "AAA"'):
        pipeline.plan(lung, algorithm="AAA")
    model = tmp_path / "model.toml"
    model.write_text(model_text(replace(GENERIC, algorithm="acuros")), encoding="utf-8")
    assert run(lung, "--beam-model", model) == 2
    assert 'model.toml: there is no algorithm "acuros"' in capsys.readouterr().err
    (lung / "prescription.toml").write_text(GOALS + FIELDS + COARSE + "algorithm = 3")
    assert run(lung) == 2
    assert 'there is no algorithm "3". Give "cone" or "pencil".' in capsys.readouterr().err
