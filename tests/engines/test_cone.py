"""The collapsed cone, against Monte Carlo and against what physics demands of any transport."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import legendre

from benchmarks import slabs
from dicom_io import Grid, PhotonBeam
from pipeline.core import Workers
from pipeline.engines.medium import Medium
from pipeline.engines.photons.cone.directions import DEGREES, HARMONICS, harmonics
from pipeline.engines.photons.cone.lattice import BLOCK, lattices
from pipeline.engines.photons.cone.point_kernel import point_kernel
from pipeline.engines.photons.cone.spectrum import Spectrum, water
from pipeline.engines.photons.cone.transport import transported
from pipeline.engines.photons.engine import Engine, Voxels
from pipeline.engines.photons.model import generic_model
from pipeline.engines.photons.tracing import Direction, Tracer

ELECTRONS, PHOTONS = point_kernel(Spectrum.of_quality(0.675, True))
GENERIC = generic_model([(6.0, True), (10.0, True), (18.0, True), (10.0, False)], "agility")
NO_BOLUS = frozenset()
DIRECTIONS = st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda each: np.linalg.norm(each) > 0.1)


def field(side_mm=100, gantry=0, couch=0, energy=(6.0, True), isocentre=(0, 0, 0), mu=1):
    jaws_mm, angles = np.tile([-side_mm / 2, side_mm / 2], (2, 2, 1)), [[gantry, couch, 0.0]] * 2
    setup = "HFS", NO_BOLUS, isocentre, 1000, np.arange(2.0), np.array(angles, float)
    return PhotonBeam(1, "", energy, mu, 1, *setup, jaws_mm, ())


def dose_gy(beams, grid=None, density=None, model=GENERIC, threads=2):
    """In a phantom of ±100 mm that goes on to y = 200. By default, of water and at the origin."""
    z, y, x = np.meshgrid(*(np.arange(-98, end, 4.0) for end in (100, 200, 100)), indexing="ij")
    values = (np.ones_like(x) if density is None else density(x, y, z)).astype(np.float32)
    medium = Medium(Grid((-98, -98, -98), (4, 4, 4), values.shape), values, values > 0)
    grid = grid or Grid((0, 0, 0), (2.5, 2.5, 2.5), (1, 1, 1))
    every = np.arange(grid.voxel_count, dtype=np.int32)
    voxels = Voxels({NO_BOLUS: medium}, {NO_BOLUS: Tracer(medium)}, grid, every)
    with Workers(threads) as workers:
        return Engine(model, voxels).dose_gy(beams, workers).reshape(grid.shape_zyx)


TOO_HIGH = pytest.mark.xfail(strict=True, reason="the cones are up to 4.6% too high here")
CURVES = [
    pytest.param(*each, marks=[TOO_HIGH] * (each == (10, 10, "bone")))
    for each in slabs.monte_carlo()
]


@pytest.mark.slow
@pytest.mark.parametrize(("mv", "side_mm", "slab"), CURVES)
def test_depth_doses_in_slabs_are_those_of_monte_carlo(mv, side_mm, slab):
    errors, near = slabs.errors_percent(mv, side_mm, slab, "cone"), slabs.at_interface(slab)
    # The curves have up to 1% of noise. Straight cones are known to lag behind an interface.
    assert abs(errors[~near].mean()) < 2
    assert np.abs(errors[~near]).max() < (6 if slab == "lung" else 4)
    assert np.abs(errors[near]).max() < (16 if side_mm == 10 and slab == "lung" else 8)


def test_a_pencil_beam_is_far_off_in_lung():
    assert slabs.errors_percent(6, 30, "lung", "pencil")[9] > 10


def test_the_scored_kernels_give_electrons_the_share_that_nist_does():
    """From 0.3 to 2 MeV they stop within 8 mm, where scatter has hardly begun."""
    known = water()
    near = known.absorbed[2:7, known.half_sides_mm == 8, known.ahead_mm == 12][:, 0]
    shares = (known.absorption_per_mm / known.attenuation_per_mm)[2:7]
    assert near == pytest.approx(shares, abs=0.03)


@given(DIRECTIONS, DIRECTIONS)
def test_the_harmonics_obey_the_addition_theorem(one, other):
    cosine = np.dot(one, other) / np.linalg.norm(one) / np.linalg.norm(other)
    by_degree = np.bincount(DEGREES, np.prod(harmonics(np.array([one, other])), axis=0))
    polynomials = legendre.legvander(cosine, DEGREES[-1])[0]
    assert by_degree == pytest.approx((2 * np.arange(len(by_degree)) + 1) * polynomials, abs=1e-6)


@settings(max_examples=10)
@given(DIRECTIONS, st.integers(0, 99), st.sampled_from([(2, 2, 2), (2, 2, 3), (4, 3, 2)]))
def test_energy_is_kept_whatever_the_densities(direction, seed, spacing_mm):
    density = np.random.default_rng(seed).uniform(0.8, 3, (31, 31, 31)).astype(np.float32)
    # Sideways steps take the flux between voxels, which keeps it only if those are alike.
    density[:] = density[:, :1, :1]
    terma = np.zeros((*density.shape, HARMONICS), np.float32)
    terma[15, 15, 15] = harmonics(np.array([direction]))[0] / density[15, 15, 15]
    with Workers(1) as workers:
        dose = transported(terma, density, spacing_mm, ELECTRONS, workers)
    assert (dose * density).sum() == pytest.approx(ELECTRONS.total, rel=0.005)


def test_a_uniform_source_gives_one_dose_whatever_the_density():
    """Fano's theorem."""
    density = np.full((41, 41, 41), 3, np.float32)
    density[16:25, 16:25, 16:25] = np.random.default_rng(0).uniform(0, 2, (9, 9, 9))
    terma = np.tile(harmonics(np.array([[1.0, 2, 3]]))[0].astype(np.float32), (*density.shape, 1))
    with Workers(1) as workers:
        dose = transported(terma, density, (2.5, 2.5, 2.5), ELECTRONS, workers)
    assert dose[14:27, 14:27, 14:27] == pytest.approx(ELECTRONS.total, rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("own", GENERIC.energies, ids=lambda each: f"{each.mv}{each.flattened}")
def test_the_reference_field_gives_the_models_own_figures(own):
    energy, deep = (own.mv, own.flattened), Grid((0, 100, 0), (2.5,) * 3, (1, 1, 1))
    usual_gy = dose_gy([field(energy=energy)]).item()
    assert usual_gy == pytest.approx(own.gy_per_mu, rel=0.004)
    deep_gy = dose_gy([field(energy=energy, isocentre=(0, 100, 0))], deep).item()
    assert deep_gy / usual_gy == pytest.approx(own.tpr_20_10, abs=0.005)


@pytest.mark.slow
def test_the_middle_of_a_ball_gets_one_dose_from_every_side():
    def ball(x, y, z):
        """With lung round a small tumour. Its edges are soft, so that the voxels do not show."""
        radius_mm = np.sqrt(x**2 + y**2 + z**2)
        return np.interp(radius_mm, [8, 16, 52, 60, 88, 96], [1, 0.25, 0.25, 1, 1, 0])

    angles = (0, 0), (90, 0), (17, 0), (45, 0), (235, 0), (55, 45), (90, 90)
    doses_gy = [dose_gy([field(30, *each)], density=ball).item() for each in angles]
    assert doses_gy == pytest.approx([np.mean(doses_gy)] * len(angles), rel=0.01)


def lung(x, y, z):
    return np.where(np.abs(y - 10) < 80, 0.2, 1)


@pytest.mark.slow
@pytest.mark.parametrize("energy", [(6.0, True), (18.0, True)])
def test_a_small_grid_in_lung_gets_the_dose_of_a_whole_one(energy):
    whole = Grid((-100, -100, -100), (2.5,) * 3, (81, 121, 81))
    beams = [field(40, energy=energy)]
    expected_gy = dose_gy(beams, whole, lung)[40, 40, 40]
    assert dose_gy(beams, density=lung).item() == pytest.approx(expected_gy, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("spacing_mm", [(1.5, 1.5, 1.5), (2, 2, 3), (5, 5, 5), (8, 8, 2)])
def test_the_dose_hardly_depends_on_the_voxels(spacing_mm):
    beams, point = [field(30, 40)], Grid((0, 0, 0), spacing_mm, (1, 1, 1))
    expected_gy = dose_gy(beams, density=lung).item()
    assert dose_gy(beams, point, lung).item() == pytest.approx(expected_gy, rel=0.015)


@given(st.floats(0, 360), st.floats(-90, 90), st.floats(0, 360), st.floats(-60, 30))
def test_no_voxel_in_a_field_is_left_out_of_the_blocks_that_are_traced(gantry, couch, turn, edge):
    grid = Grid((-50, -40, -30), (3, 3, 4), (17, 27, 35))
    density = (np.random.default_rng(0).random(grid.shape_zyx) > 0.3).astype(np.float32)
    wanted = np.arange(0, grid.voxel_count, 7, dtype=np.int32)
    fine, _ = lattices(Medium(grid, density, density > 0), grid, wanted)
    direction = Direction(gantry, couch, turn, (5, 0, -3), 1000, "HFS")
    field_mm = np.array([[edge, edge + 25], [-10, 15]])
    seen_mm = direction.in_plane_mm(fine.xyz_mm.reshape(3, -1).T)
    inside = np.all((seen_mm > field_mm[:, 0]) & (seen_mm < field_mm[:, 1]), axis=1)
    blocks = fine.blocks_within(direction, field_mm)
    assert set(np.flatnonzero(inside) // BLOCK) <= set(blocks)
    assert len(blocks) < 0.7 * fine.xyz_mm.shape[1]


@pytest.mark.slow
def test_beams_add_up_and_threads_change_nothing():
    grid = Grid((-40, -40, 0), (4, 4, 4), (1, 21, 21))
    beams = [field(30, 20, mu=3), field(50, 200), field(40, 90, energy=(10.0, False), mu=2)]
    together_gy = dose_gy(beams, grid, lung)
    apart_gy = sum(dose_gy([each], grid, lung) for each in beams)
    assert together_gy == pytest.approx(apart_gy, abs=1e-3 * float(together_gy.max()))
    assert np.array_equal(dose_gy(beams, grid, lung, threads=3), together_gy)


@pytest.mark.slow
def test_a_flattened_beam_is_softer_off_its_axis():
    """Tailor et al. give 5.8% more attenuation at 5.7°, and the primary beam loses 0.45% a mm."""
    flat = replace(GENERIC.of((6.0, True)), off_axis_mm=(0,), off_axis=(1,), head_scatter=0)
    falls = []
    for offset_mm in (0, 100):
        jaws_mm = np.tile([[offset_mm - 10, offset_mm + 10], [-10, 10]], (2, 1, 1)).astype(float)
        beam = replace(field(isocentre=(-offset_mm, 0, 0)), jaws_mm=jaws_mm)
        near_gy, far_gy = (
            dose_gy([beam], point, model=replace(GENERIC, energies=(flat,))).item()
            for y in (-50, 150)
            for point in [Grid((offset_mm * y / 1000, y, 0), (2.5,) * 3, (1, 1, 1))]
        )
        falls.append(far_gy / near_gy)
    # The slanted ray's path is 0.5% longer too.
    assert falls[1] / falls[0] == pytest.approx(np.exp(-0.063 * 0.0045 * 200), abs=0.012)
