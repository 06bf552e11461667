"""Beams that a run chooses, and what planners ask of them."""

import tomllib

import numpy as np
import pydicom
import pytest

from benchmarks.plan_check import check_plan
from dicom_io.api import read_dose
from tests import phantom
from tests.photon_files import PLANES_Z_MM, write_cube
from tests.solids import circle, prism
from tests.workflows.test_photons import run

GOALS = """fractions = 25
[goals]
PTV = ["D95% >= 50 Gy", "D2% <= 55 Gy"]
Cord = ["Dmax <= 15 Gy"]
"""
PHOTONS = '[[beams]]\nradiation = "photons"\nenergy = 6\n'
ENGINE = '[engine]\nvoxel = 4\nalgorithm = "pencil"\n'


@pytest.fixture
def cube(tmp_path):
    return write_cube(tmp_path / "cube")


def planned(folder, text, *words):
    (folder / "prescription.toml").write_text(text, encoding="utf-8")
    return run(folder, "--no-explain", *words)


def beams_of(folder):
    return phantom.record(folder / "results")["plans"][0]["delivery"]["beams"]


def test_chosen_fields_keep_out_of_a_sector_and_their_printed_lines_give_the_same_plan(
    cube, capsys
):
    table = PHOTONS + 'gantry = "auto"\ncollimator = "auto"\ncount = 5\navoid = [[300, 60]]\n'
    assert planned(cube, GOALS + table + ENGINE) == 0
    first, printed = beams_of(cube), phantom.record(cube / "results")["chosen_beams"]
    assert len(first) == 5 and all(60 < each["gantry"] < 300 for each in first)
    assert printed.strip() in capsys.readouterr().out
    assert planned(cube, GOALS + printed + ENGINE) == 0
    assert beams_of(cube) == first and "chosen_beams" not in phantom.record(cube / "results")


def test_an_arc_is_cut_where_it_would_enter_through_an_roi(cube):
    table = PHOTONS + 'arc = [181, 179]\navoid = ["Cord"]\n'
    assert planned(cube, GOALS + table + ENGINE, "--cycles", 20) in (0, 3)
    # The cord lies straight behind the target, and the two of them overlap within 50°.
    ((first_deg, last_deg),) = (each["gantry"] for each in beams_of(cube))
    assert [first_deg, last_deg] == pytest.approx([180 + 50, 180 - 50], abs=12)


def test_proton_fields_are_chosen_too(tmp_path):
    folder = write_cube(
        tmp_path / "cube", lambda x, y, z: -1000 * (np.maximum(abs(x), abs(y)) > 100)
    )
    table = '[[beams]]\ngantry = "auto"\ncount = 2\navoid = ["Cord"]\n[engine]\nvoxel = 4\n'
    assert planned(folder, GOALS + table) == 0
    chosen = tomllib.loads(phantom.record(folder / "results")["chosen_beams"])["beams"]
    assert len(chosen) == 2 and all(abs(each["gantry"] - 180) > 35 for each in chosen)


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("", 'arc = "auto"'),
        (PHOTONS + 'gantry = 180\navoid = ["Cord"]\n', "enters through what it is to avoid"),
        (PHOTONS + 'arc = "auto"\navoid = [[0, 359]]\n', "no arc is left"),
        (PHOTONS + 'arc = "auto"\navoid = ["Lens"]\n', "Lens"),
        (PHOTONS + 'arc = "auto"\n[engine]\nmax_mu = 5\n', "max_mu is 5"),
        (PHOTONS + 'gantry = 0\ncouch = 20\n[engine]\nmlc = "halcyon"\n', "couch"),
    ],
)
def test_beams_that_cannot_be_had_are_refused_with_a_remedy(cube, capsys, lines, said):
    assert planned(cube, GOALS + lines) == 2
    assert said in capsys.readouterr().err and not (cube / "results").exists()


def test_the_lines_that_are_offered_for_a_sheet_without_beams_can_be_used(cube, capsys):
    (cube / "goals.csv").write_text("Structure,Goal\nPTV,D95% >= 50 Gy\n", encoding="utf-8")
    assert run(cube, "--prescription", cube / "goals.csv") == 2
    offered = capsys.readouterr().err.split("\n\n")[1]
    assert planned(cube, f"{offered}\ncount = 1\n{ENGINE}", "--cycles", 1) in (0, 3)
    assert len(beams_of(cube)) == 1


def test_inspect_tells_of_an_avoided_roi_that_is_not_there(cube, capsys):
    text = GOALS + PHOTONS + 'arc = "auto"\navoid = ["Lens"]\n'
    (cube / "prescription.toml").write_text(text, encoding="utf-8")
    run("inspect", cube)
    assert 'there is no ROI "Lens"' in capsys.readouterr().out


def test_max_mu_holds_even_where_it_costs_a_goal(cube):
    # An open field gives the target under 1 cGy for each MU, and it needs 200.
    table = PHOTONS + "arc = [181, 179]\n"
    assert planned(cube, GOALS + table + ENGINE + "max_mu = 190\n", "--cycles", 150) == 3
    assert 170 < check_plan(cube / "results")["mu"] <= 190


def test_a_halcyon_plan_has_two_layers_and_is_calculated_again_from_its_file(cube):
    table = PHOTONS + 'flattened = false\narc = "auto"\ncollimator = "auto"\n'
    assert planned(cube, GOALS + table + "count = 1\n" + ENGINE + 'mlc = "halcyon"\n') == 0
    plan = pydicom.dcmread((out := cube / "results") / "rtplan.dcm")
    devices = plan.BeamSequence[0].BeamLimitingDeviceSequence
    pairs = {each.RTBeamLimitingDeviceType: each.NumberOfLeafJawPairs for each in devices}
    assert pairs == {"X": 1, "Y": 1, "MLCX1": 28, "MLCX2": 29}
    assert check_plan(out)["mu"] == pytest.approx(sum(each["mu"] for each in beams_of(cube)))
    given = "--from-plan", out / "rtplan.dcm", "--beam-model", out / "beam_model.toml"
    again = cube.with_name("again")
    assert run("recompute", cube, *given, "--out", again) == 0
    ours, theirs = (read_dose(each / "rtdose.dcm").dose_gy for each in (out, again))
    np.testing.assert_allclose(theirs, ours, atol=0.01)

    # As a clinic's plan, it brings its machine along.
    assert planned(cube, GOALS + ENGINE, *given, "--out", again) == 0
    assert phantom.record(again)["plans"][0]["delivery"]["technique"] == "vmat"
    assert check_plan(again)["mu"] > 200


def slab_at_skin(folder, skin_mm):
    """A round body whose front is at y = −skin_mm, and a target from 4 mm under it to y = −60."""
    cap = circle(skin_mm - 4)[circle(skin_mm - 4)[:, 1] < -60]
    cap[:, 0] = cap[:, 0].clip(-45, 45)
    rois = {
        "Body": prism([circle(skin_mm)], PLANES_Z_MM),
        "PTV": prism([cap], range(-22, 23, 4)),
    }
    return write_cube(folder, rois=rois, kinds={"Body": "EXTERNAL", "PTV": "PTV"})


@pytest.mark.parametrize(("flash", "holds"), [(0, False), (20, True)])
def test_flash_keeps_a_target_covered_when_the_skin_moves_out(tmp_path, flash, holds):
    folder, swollen = slab_at_skin(tmp_path / "now", 90), slab_at_skin(tmp_path / "later", 100)
    goals = 'fractions = 25\n[goals]\nPTV = ["D95% >= 47 Gy", "D2% <= 54 Gy"]\n'
    tables = "".join(f"{PHOTONS}gantry = {each}\nflash = {flash}\n" for each in (87, 273))
    assert planned(folder, goals + tables + ENGINE) == 0
    (swollen / "prescription.toml").write_text(goals + ENGINE, encoding="utf-8")
    out = folder / "results"
    given = "--from-plan", out / "rtplan.dcm", "--beam-model", out / "beam_model.toml"
    assert run("recompute", swollen, *given) == 0
    now, later = (
        phantom.record(each / "results")["plans"][0]["structures"]["PTV"]["D95%"]
        for each in (folder, swollen)
    )
    assert (later > 0.93 * now) == holds
