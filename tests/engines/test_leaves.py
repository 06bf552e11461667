"""Moving leaves: their fluence, its gradient, their limits, and the sweep of a given fluence."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.core import BeamChoice
from pipeline.engines.photons.figures import delivery_facts
from pipeline.engines.photons.leaves import penalties
from pipeline.engines.photons.leaves.fluence import Sweep
from pipeline.engines.photons.leaves.framing import bare_beam, track_of
from pipeline.engines.photons.leaves.sequence import Sector, sequenced, sweep_cost
from pipeline.engines.photons.leaves.track import Motion
from pipeline.engines.photons.leaves.variables import Variables
from pipeline.engines.photons.model import leaf_boundaries_mm, usual_limits

LIMITS = usual_limits("millennium120")


def track(arc_deg=0, half_mm=(40, 10), limits=LIMITS):
    choice = BeamChoice(0, energy_mv=6, arc_deg=arc_deg)
    beam = bare_beam(choice, (0, 0, 0), "HFS", leaf_boundaries_mm("millennium120"))
    corners_mm = np.array([[-1, 0, -1], [1, 0, 1]]) * [half_mm[0], 0, half_mm[1]]
    return track_of(beam, limits, corners_mm, 2.5, fractions=1)


def wild(own, seed):
    random, half_mm = np.random.default_rng(seed), own.columns_mm[-1]
    left_mm = random.uniform(-half_mm - 3, half_mm - 5, own.shape)
    right_mm = left_mm + own.gap_mm + random.exponential(20, own.shape)
    return Motion(left_mm, right_mm, random.uniform(0.1, 3, own.shape[0] - 1))


def test_a_sliding_gap_gives_its_share_of_the_way():
    own = track()
    left_mm = np.linspace(-45, 35, own.shape[0])[:, None].repeat(own.shape[1], axis=1)
    fluence = Sweep(own, 0.02, 0.5, 0).fluence(Motion(left_mm, left_mm + 9, np.full(30, 100 / 30)))
    # Each point is open for 10 of 80 mm, with the offsets, and behind a leaf for the rest.
    assert fluence[0, :, 8:-8] == pytest.approx(100 * (10 + 0.02 * 70) / 80, rel=0.01)


@pytest.mark.parametrize("arc_deg", [0, 40])
@pytest.mark.parametrize("what", ["fluence", "excess", "cost"])
def test_gradients_match_differences(arc_deg, what):
    own = track(arc_deg, limits=replace(LIMITS, span_mm=50))
    sweep, variables = Sweep(own, 0.02, 0.7, 0.3), Variables([own], 50.0)
    random = np.random.default_rng(1)
    x, pull = variables.of([wild(own, 0)]), random.normal(size=sweep.shape)

    def function(at):
        (motion,) = variables.motions(at)
        if what == "fluence":
            return np.sum(pull * sweep.fluence(motion)), sweep.gradient(motion, pull)
        return penalties.excess(own, motion) if what == "excess" else penalties.cost(own, motion, 2)

    gradient = variables.gradient(x, [function(x)[1]])
    for way in (random.normal(size=len(x)), np.eye(1, len(x), len(x) - 1)[0]):
        slope = (function(x + 1e-6 * way)[0] - function(x - 1e-6 * way)[0]) / 2e-6
        assert gradient @ way == pytest.approx(slope, rel=1e-4, abs=1e-9)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6), arc_deg=st.sampled_from([0, 37, -90]), span_mm=st.integers(70, 150)
)
def test_any_motion_is_written_within_the_limits(seed, arc_deg, span_mm):
    limits = replace(LIMITS, span_mm=span_mm, least_gap_mm=seed % 7)
    own = track(arc_deg, (60, 20), limits)
    beam = own.written(wild(own, seed), 1)
    leaves_mm, steps_mu = beam.mlcs[0].positions_mm, beam.mu * np.diff(beam.delivered)
    travels_mm = np.abs(np.diff(leaves_mm, axis=0)).max(axis=(1, 2))
    assert np.diff(leaves_mm).min() >= limits.least_gap_mm and travels_mm.max() <= 8.02
    assert np.ptp(leaves_mm, axis=1).max() <= span_mm
    steps_s = np.maximum(travels_mm / 25, np.abs(np.diff(beam.angles_deg[:, 0])) / 6)
    assert not arc_deg or np.all(60 * steps_mu / steps_s >= limits.least_dose_rate_mu_min)


def test_a_motion_within_the_limits_is_written_as_it_is():
    own = track()
    left_mm = np.linspace(-40, 20, own.shape[0])[:, None].repeat(own.shape[1], axis=1)
    beam = own.written(Motion(left_mm, left_mm + 20, np.full(30, 2.0)), 1)
    assert beam.mlcs[0].positions_mm[:, own.pairs, 0] == pytest.approx(left_mm, abs=0.006)
    facts = delivery_facts([beam], LIMITS)
    # 60 MU at 600 a minute; a gap of 20 × 30 mm, whose two sides are 20 mm long.
    assert (facts.mu, facts.seconds, facts.aperture_cm2) == pytest.approx((60, 6, 6))
    assert facts.edge_per_mm == pytest.approx(40 / 600)


def test_a_sweep_delivers_its_fluence():
    own = track()
    columns_mm = own.columns_mm[::2]
    wanted = 20 + 15 * np.sin(columns_mm[1:] / 15 + np.arange(own.shape[1])[:, None])
    sector = Sector(own, range(own.shape[0]), columns_mm, np.arange(wanted.size))
    fine = Sweep(own, 0, 0, 0).fluence(sequenced(own, [(sector, wanted.ravel())]))[0]
    assert (fine[:, ::2] + fine[:, 1::2])[:, 1:-1] / 2 == pytest.approx(wanted[:, 1:-1], abs=2)

    way = np.random.default_rng(0).normal(size=wanted.size)
    costs = [sweep_cost([sector], wanted.ravel() + step * way, 30) for step in (1e-5, 0, -1e-5)]
    assert costs[1][1] @ way == pytest.approx((costs[0][0] - costs[2][0]) / 2e-5, rel=1e-5)
