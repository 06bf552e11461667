import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pipeline
from benchmarks.let import let_by_depth
from dicom_io import Grid
from pipeline.__main__ import main
from pipeline.core import POSITIONS, Beam, BeamFrame, Spots, Workers
from pipeline.engines.medium import Medium
from pipeline.engines.protons.dose import spot_doses
from pipeline.engines.protons.model import read_model
from pipeline.engines.protons.physics import depth_curves, range_mm
from pipeline.engines.protons.tracing import water_depth_mm
from tests import dicom_files, phantom
from tests.beamlets.test_readers import dense, load

# The beam travels along +y and enters at y = 0.
TANK = Grid((-50, 0.25, -50), (2, 0.5, 2), (51, 560, 51))
DEPTHS_MM = TANK.centres_mm(1)


def spot(energy_mev, bone_mm=0, **beam):
    power = np.ones(TANK.shape_zyx, np.float32)
    power[:, (DEPTHS_MM > 20) & (DEPTHS_MM - bone_mm < 20)] = 1.6
    medium = Medium(TANK, power, power > 0)
    beams = (Beam(0, 0, (0, 0, 0), "protons", **beam),)
    spots = Spots(beams, np.array([0]), np.array([float(energy_mev)]), np.zeros((1, 2)))
    with Workers(2) as workers:
        ((_, (rows, values)),) = spot_doses(medium, TANK, spots, read_model(None, print), workers)
    dose_gy = np.zeros(TANK.voxel_count)
    dose_gy[rows] = values
    return dose_gy.reshape(TANK.shape_zyx)


def distal_80_mm(dose_gy):
    curve = dose_gy.sum(axis=(0, 2))
    beyond = slice(curve.argmax(), None)
    return np.interp(-0.8 * curve.max(), -curve[beyond], DEPTHS_MM[beyond])


def sigma_mm(dose_gy, depth_mm):
    """Of the core: from the fall between the axis and 4 mm off it."""
    profile = dose_gy[25, int(depth_mm / 0.5)]
    return 4 / np.sqrt(2 * np.log(profile[25] / profile[27]))


@pytest.mark.slow
@pytest.mark.parametrize(("energy_mev", "pstar_mm"), [(100, 77.2), (150, 157.7), (200, 259.6)])
def test_ranges_in_water_match_nist_pstar(energy_mev, pstar_mm):
    assert distal_80_mm(spot(energy_mev)) == pytest.approx(pstar_mm, abs=0.5)


@pytest.mark.slow
def test_bone_and_a_range_shifter_pull_the_peak_back_by_their_water_equivalent():
    water_mm = distal_80_mm(spot(150))
    assert water_mm - distal_80_mm(spot(150, bone_mm=30)) == pytest.approx(30 * 0.6, abs=0.2)
    assert water_mm - distal_80_mm(spot(150, shifter_mm=41)) == pytest.approx(41, abs=0.2)


@pytest.mark.slow
def test_lateral_spread_follows_the_universal_curve():
    dose_gy = spot(150)
    assert sigma_mm(dose_gy, 0) == pytest.approx(3.4, abs=0.02)  # the model's size in air
    # Preston and Koehler: at the end of range in water, sigma is about 2.25% of the range.
    assert np.sqrt(sigma_mm(dose_gy, 156) ** 2 - 3.4**2) == pytest.approx(0.0225 * 157.7, rel=0.08)


@pytest.mark.slow
def test_a_range_shifter_widens_the_spot_more_over_a_longer_air_gap():
    near, far = (spot(120, shifter_mm=41, shifter_distance_mm=gap) for gap in (20, 200))
    assert 3.88 < sigma_mm(near, 1) < 0.8 * sigma_mm(far, 1)  # 3.88 mm is the size in air


@pytest.mark.slow
@pytest.mark.parametrize("energy_mev", [100, 200])
def test_energy_is_conserved_but_for_what_neutrons_carry_off(energy_mev):
    joules = spot(energy_mev).sum() * TANK.voxel_cc / 1000
    share = joules / (1e6 * energy_mev * 1.602e-13)
    # About 1.2% of the protons meet a nucleus per cm, with 64% of their first energy on average,
    # and 40% of that escapes.
    lost = 1 - 1 / (1 + 0.012 * {100: 7.72, 200: 25.96}[energy_mev])
    assert share == pytest.approx(1 - lost * 0.64 * 0.4, abs=0.01)


@pytest.mark.parametrize(
    ("position", "gantry", "couch", "source"),
    [
        ("HFS", 0, 0, (0, -1, 0)),  # anterior
        ("HFS", 90, 0, (1, 0, 0)),  # the patient's left
        ("FFS", 90, 0, (-1, 0, 0)),
        ("HFP", 0, 0, (0, 1, 0)),
        ("HFDL", 0, 0, (-1, 0, 0)),  # lying on the left side, the right is up
        ("HFS", 90, 270, (0, 0, 1)),  # the vertex field
    ],
)
def test_the_source_is_where_iec_61217_puts_it(position, gantry, couch, source):
    axes = BeamFrame(Beam(gantry, couch, (0, 0, 0), "protons"), position).axes
    assert axes[2] == pytest.approx(source, abs=1e-12)


@given(gantry=st.floats(0, 360), couch=st.floats(0, 360), position=st.sampled_from(POSITIONS))
def test_depth_at_the_centre_of_a_cube_is_the_distance_to_its_face(gantry, couch, position):
    grid = Grid((-19, -18, -17.5), (2, 4, 5), (8, 10, 20))
    medium = Medium(grid, np.full(grid.shape_zyx, 1.5, np.float32), np.ones(grid.shape_zyx, bool))
    frame = BeamFrame(Beam(gantry, couch, (0, 0, 0), "protons"), position)
    assert np.linalg.det(frame.axes) == pytest.approx(1)
    depth_mm = water_depth_mm(medium, frame, np.zeros((1, 3)))[0]
    assert depth_mm == pytest.approx(1.5 * 20 / np.abs(frame.axes[2]).max())


BEAMS = ["--target", "Target", "--gantry", "0", "90", "--spot-spacing", "7"]


@pytest.fixture
def bare(patient):
    shutil.rmtree(patient / "beamlets")
    return patient


def manifest(folder):
    return json.loads((folder / "beamlets.json").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_both_kinds_of_folder_hold_the_same_beamlets_and_give_a_plan(bare, tmp_path):
    assert main(["beamlets", str(bare), *BEAMS, "--grids"]) == 0
    as_grids = dense(load(bare / "beamlets"))
    assert main(["beamlets", str(bare), *BEAMS]) == 0
    assert not list((bare / "beamlets").glob("*.mha"))
    assert np.array_equal(dense(load(bare / "beamlets")), as_grids)
    assert [beam["shifter_mm"] for beam in manifest(bare / "beamlets")["beams"]] == [41, 41]
    assert (
        pipeline.plan(bare, prescription={"goals": {"Target": ["D95% >= 50 Gy"]}}).status == "met"
    )
    assert "pencil-beam model for research" in (bare / "results/report.html").read_text("utf-8")


@pytest.mark.slow
def test_beams_in_the_prescription_are_calculated(bare):
    document = {"goals": {"Target": ["D95% >= 2 Gy"]}, "beams": [{"gantry": 0}, {"gantry": 120}]}
    assert pipeline.plan(bare, prescription=document).status == "met"
    assert not (bare / "beamlets").exists()


@pytest.mark.slow
def test_only_the_body_and_devices_stop_protons(bare, tmp_path):
    def deepest_mev(*options):
        assert main(["beamlets", str(bare), *BEAMS[:4], *options]) == 0
        return load(bare / "beamlets").spots.energy_mev.max()

    bolus = [(z, dicom_files.rectangle((-30, 30), (-38, -26))) for z in range(-10, 11, 2)]
    plain_mev, ranges = deepest_mev(), read_model(None, print).range_mm
    for kind, options, extra_mm in [
        ("", [], 0),
        ("BOLUS", [], 12),
        ("", ["--stopping-power", "X=2"], 24),
    ]:
        dicom_files.write_structure_set(
            bare / "rs.dcm", {**phantom.ROIS, "X": bolus}, kinds={"X": kind}
        )
        assert ranges(deepest_mev(*options)) - ranges(plain_mev) == pytest.approx(extra_mm, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--target", "Tumour", "--gantry", "0"], 'no ROI "Tumour"'),
        ([*BEAMS, "--stopping-power", "Body=15"], "out of the beam's range"),
        ([*BEAMS, "--no-range-shifter"], "out of the beam's range"),
        ([*BEAMS, "--voxel", "0", "1", "1"], "voxel size"),
        ([*BEAMS, "--beam-model", "absent.toml"], "absent.toml"),
        (["--gantry", "0"], "both --target and --gantry"),
        ([], "no beams"),
    ],
)
def test_bad_requests_write_nothing(bare, capsys, options, message):
    assert main(["beamlets", str(bare), *options]) == 2
    assert message in capsys.readouterr().err
    assert not (bare / "beamlets").exists()


def test_other_tools_beamlets_are_never_replaced(patient, capsys):
    assert main(["beamlets", str(patient), *BEAMS]) == 2
    assert "holds other files" in capsys.readouterr().err


def test_a_photon_plan_is_refused(bare, capsys):
    plan = dicom_files.real_data("breast") / "rtplan.dcm"
    assert main(["beamlets", str(bare), "--from-plan", str(plan)]) == 2
    assert "photon" in capsys.readouterr().err


@pytest.mark.slow
def test_let_follows_monte_carlo_from_the_entrance_to_the_distal_80_percent():
    _, theirs, ours = let_by_depth(dicom_files.real_data("") / "proton_let.csv")
    assert ours == pytest.approx(theirs, rel=0.15)


@pytest.mark.parametrize(("energy_mev", "pstar_kev_um"), [(100, 0.7289), (200, 0.4492)])
def test_let_at_the_entrance_is_the_stopping_power_of_nist_pstar(energy_mev, pstar_kev_um):
    curves = depth_curves(float(range_mm(energy_mev)), 0.5)
    assert curves.let_kev_um[0] == pytest.approx(pstar_kev_um, rel=0.01)
