"""Files that users already have must keep opening.

Never regenerate tests/stored: a new version of a format gets a new sample beside the old one.
"""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import pipeline
from dicom_io import own_files
from pipeline.core import Beam
from pipeline.engines.photons.model_file import model_text, read_photon_model
from pipeline.engines.protons.model import read_model
from pipeline.engines.tables import read_ct_curve
from pipeline.export import read_solver_state
from pipeline.prescription import prescription_text, read_prescription
from tests import phantom
from tests.beamlets.test_readers import dense, load

STORED = Path(__file__).parent / "stored"
GRID = pipeline.Grid((-2, 10, 0.5), (2, 2.5, 3), (2, 2, 3))


@pytest.mark.parametrize("name", ["prescription.toml", "prescription.csv"])
def test_prescription(name):
    read = read_prescription(STORED / name)
    assert (read.fractions, read.rbe, read.prescribed_gy, read.notes) == (30, 1.1, {"CTV": 60}, ())
    assert [
        (g.structure, g.metric.value, g.upper, g.dose_gy, g.volume, g.volume_unit, g.priority)
        for g in read.goals
    ] == [
        ("CTV", "D", False, 57, 95, "%", None),
        ("Moelle épinière + 3mm", "D", True, 45, 0.03, "cc", 1),
        ("Moelle épinière + 3mm", "V", True, 30, 20, "%", None),
    ]


def test_sidecar():
    influence = load(STORED / "sidecar")
    assert influence.grid == GRID
    # The file holds 0 to 11, with y fastest and z backwards, and each stands for 0.5 Gy.
    assert dense(influence).tolist() == [
        [[[3, 4, 5], [3.5, 4.5, 5.5]], [[0, 1, 2], [0.5, 1.5, 2.5]]]
    ]


@pytest.mark.parametrize("name", ["matrix", "grids"])
def test_beamlet_folder(name):
    influence = load(STORED / name)
    assert (influence.grid, influence.frame_uid) == (GRID, "2.25.1")
    assert (influence.kind, influence.notes) == ("stored sample", ("A note.",))
    expected_gy = np.zeros((2, 2, 2, 3))
    expected_gy[0, 0, 0, 1], expected_gy[0, 0, 1, 2], expected_gy[1, 1, 1, 0] = 1.5, 0.25, 2
    np.testing.assert_array_equal(dense(influence), expected_gy)
    spots = influence.spots
    assert spots.beams == (Beam(80, 10, (0, 11, 2), "protons", (2000, 2500), 41, 150),)
    assert (spots.beam_index.tolist(), spots.patient_position) == ([0, 0], "FFS")
    assert spots.energy_mev.tolist() == [100, 120.5]
    assert spots.position_xy_mm.tolist() == [[-5, 0], [5, 2.5]]


def test_scenario_and_plan_in_a_beamlet_folder():
    influence = load(STORED / "matrix")
    (scenario,), plan = influence.scenarios, influence.given_plan
    assert scenario.name == "range +3.5%"
    assert [array.tolist() for array in scenario.matrix.arrays] == [
        [0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3],
        [0, 0, 1],
        [0.75, 0.125, 1],
    ]
    assert (plan.label, plan.weights.tolist(), plan.absolute) == ("Clinic", [3, 4], True)


def test_beam_model():
    model = read_model(STORED / "beam_model.toml", print)
    assert {name: np.asarray(value).tolist() for name, value in vars(model).items()} == {
        "name": "stored",
        "energies_mev": [80, 200],
        "spot_sigma_mm": [6, 3],
        "energy_spread_percent": [1.2, 0.5],
        "range_offset_mm": [0.5, -1],
        "source_distance_mm": [1900, 2300],
        "range_shifter_mm": 40,
        "air_gap_mm": 60,
        "protons_per_mu": 3e6,
        "halo_share": 0.5,
        "halo_sigma_mm": 7,
        "halo_growth": 0.05,
        "cutoff": 0.002,
    }


def test_ct_curve():
    curve = read_ct_curve(STORED / "ct_curve.toml", print)
    assert [values.tolist() for values in curve] == [[-1000, 0, 2000], [0.001, 1, 2.1]]


def test_an_earlier_result_is_recognised():
    folder = STORED / "result"
    assert {"result.json", "weights.csv", "tables/goals.csv"} <= own_files(folder)
    record = phantom.record(folder)
    assert (record["format"], record["status"], record["fractions"]) == (1, "met", 5)
    assert record["plans"][0]["goals"][0]["achieved"] == pytest.approx(2.000105)
    assert phantom.weights(folder) == pytest.approx([3.957522, 0.796784, 3.957454])


def test_solver_state():
    folder = STORED / "start"
    assert read_solver_state(folder / "solver_state.npz").start.weights.tolist() == [2, 0.5]
    matrix, goals = [[1.0, 0.2], [0.2, 1.0], [0.5, 0.0]], {"T": ["Dmin >= 2 Gy"]}
    # No warning, so its digests still say that it was made on this matrix.
    assert pipeline.solve(matrix, {"T": [0]}, goals, start=folder).warnings == ()


def keys_in(value, above=()):
    if isinstance(value, dict):
        for key, item in value.items():
            yield (*above, key)
            yield from keys_in(item, (*above, key))
    elif isinstance(value, list):
        for item in value:
            yield from keys_in(item, above)


def test_a_new_result_has_all_that_the_stored_one_has(patient, tmp_path):
    out = tmp_path / "out"
    pipeline.plan(patient, out=out)
    stored, new = phantom.record(STORED / "result"), phantom.record(out)
    assert new["format"] == stored["format"]
    assert set(keys_in(stored)) <= set(keys_in(new))
    assert (out / "weights.csv").read_bytes().startswith(b"beamlet,weight")


def test_the_photon_beam_models_limits():
    limits = read_photon_model(STORED / "photon_beam_model_limits.toml", print).limits
    assert list(vars(limits).values())[:8] == [22.5, 1.0, 145, 200, 4.8, 400, 20, True]
    assert limits.rate_mu_min((6, True)) == limits.rate_mu_min((10, False)) == 400


def test_the_photon_beam_model():
    path = STORED / "photon_beam_model.toml"
    model = read_photon_model(path, pytest.fail)
    assert (model.name, model.mlc, model.fitted) == ("Linac 2", "hd120", ("gy_per_mu", "tpr_20_10"))
    six, ten = model.of((6, True)), model.of((10, False))
    assert (six.gy_per_mu, six.tpr_20_10, six.leaf_offset_mm, six.electrons) == (
        0.008,
        0.67,
        0.45,
        0.2,
    )
    assert (ten.transmission, ten.off_axis_at(50)) == (0.013, pytest.approx(0.815))
    stored = tomllib.loads(path.read_text(encoding="utf-8"))
    assert tomllib.loads(model_text(model)) == stored | {"algorithm": "pencil"}


def test_a_prescription_with_a_protocol_and_two_levels():
    lungs, cord, index, scaled, eud = read_prescription(STORED / "prescription_levels.toml").goals
    assert (lungs.dose_gy, lungs.limit, lungs.acceptable.limit) == (20, 10, 15)
    assert (cord.limit, cord.mandatory, eud.exponent, eud.mandatory) == (30, True, 8, False)
    assert (index.dose_gy, index.limit, index.acceptable.limit) == (50, 1.2, 1.5)
    assert scaled.dose_gy == pytest.approx(30)


def test_a_prescription_with_points_and_automatic_beams():
    prescription = read_prescription(STORED / "prescription_beams.toml")
    (coverage, paddick), (beam,) = prescription.goals, prescription.engine.beams
    assert (coverage.points, coverage.acceptable.limit) == (10, 47)
    assert (paddick.limit, prescription.ceiling.value) == (pytest.approx(0.85), 140)
    assert (beam.automatic, beam.count, beam.flash_mm) == ({"arc", "couch", "collimator"}, 4, 20)
    assert (beam.avoid_rois, beam.avoid_deg) == (("Lens_L",), ((300, 60),))
    assert (prescription.engine.algorithm, prescription.engine.max_mu) == ("cone", 900)


def test_a_prescription_with_prior_courses_and_outcome_models(tmp_path):
    stored = read_prescription(STORED / "prescription_priors.toml")
    (tmp_path / "again.toml").write_text(prescription_text(stored, ""), encoding="utf-8")
    for read in (stored, read_prescription(tmp_path / "again.toml")):
        (_, cord, stem, bleeding), (first, second) = read.goals, read.priors
        assert (cord.total, cord.limit, stem.let_um_per_kev, stem.limit) == (True, 60, 0.04, 62)
        assert (bleeding.limit, bleeding.priority, len(read.models)) == (pytest.approx(5), 2, 2)
        # 5% is 1.645 standard deviations under the TD50.
        assert bleeding.dose_gy == pytest.approx(76.9 * (1 - 1.645 * 0.13), abs=0.01)
        assert (first.dose, first.registration) == (STORED / "course1/RD.dcm", STORED / "REG.dcm")
        assert (first.fractions, first.recovery) == (25, {"SpinalCord": 0.25})
        assert (second.registration, read.normalise.dose_gy) == ("rigid", 60)


def test_let_in_a_beamlet_folder():
    """Voxel n lies n/16 mm deep, and a curve has a value every 4/16 mm."""
    influence, voxels = load(STORED / "matrix_let"), np.array([1, 5, 9])
    assert influence.let.of_spot(0, voxels).tolist() == [1.25, 2.5, 4]
    assert influence.let.of_spot(1, voxels).tolist() == [0.625, 1.5, 3]
    assert influence.scenarios[0].let.of_spot(0, voxels).tolist() == [1, 1, 1]
    assert load(STORED / "matrix").let is None
