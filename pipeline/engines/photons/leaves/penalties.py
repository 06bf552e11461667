"""What keeps the leaves within their limits, and what keeps their apertures plain."""

import numpy as np

from pipeline.engines.photons.leaves.layers import summed_into
from pipeline.engines.photons.leaves.sequence import GY_PER_MU
from pipeline.engines.photons.leaves.track import Motion, Track, Values

# Aiming this far inside a limit leaves nothing to be cut off when the plan is written.
_INSIDE_MM = 1.0
# The cost of a Gy's worth of MU, against the solver's own steering. The others are as shares of
# it: for a mm of travel between control points, and for a mm between neighbouring leaves.
_MU_COST, _TRAVEL_COST, _STEP_COST = 0.003, 0.03, 0.05
_SMOOTH_MM = 2.0


def excess(track: Track, motion: Motion) -> tuple[float, Motion]:
    """Half the sum of the squared mm beyond each limit, and its gradient."""
    total, on_mu, pulls = 0.0, np.zeros(len(motion.mu)), []
    by_rate_mm = motion.mu * track.mm_per_mu
    allowed_mm = np.minimum(by_rate_mm, track.travel_mm)[:, None] - _INSIDE_MM
    for bank_mm, window_mm in zip(motion[:2], _aimed_windows_mm(track), strict=True):
        travel_mm = np.diff(bank_mm, axis=0)
        far_mm = (np.abs(travel_mm) - allowed_mm.clip(_INSIDE_MM)).clip(0)
        outside_mm = bank_mm - bank_mm.clip(*window_mm)
        pull = outside_mm - np.diff(far_mm * np.sign(travel_mm), axis=0, prepend=0, append=0)
        total += float(np.sum(far_mm**2) + np.sum(outside_mm**2))
        slowed = (by_rate_mm < track.travel_mm) & (allowed_mm[:, 0] > _INSIDE_MM)
        on_mu[slowed] -= far_mm[slowed].sum(axis=1) * track.mm_per_mu
        span_mm = track.limits.span_mm - _INSIDE_MM
        wide = np.flatnonzero(np.ptp(bank_mm, axis=1) > span_mm)
        if len(wide) and track.limits.carriage_moves:
            apart_mm = (bank_mm[wide, :, None] - bank_mm[wide, None] - span_mm).clip(0)
            pull[wide] += apart_mm.sum(axis=2) - apart_mm.sum(axis=1)
            total += float(np.sum(apart_mm**2))
        pulls.append(pull)
    if track.layers_mm:  # a row that two layers cannot make has no say in the dose, and is led back
        reachable, rows = track.reachable(motion)
        for pull, wanted_mm, made_mm, own in zip(pulls, motion, reachable, rows, strict=False):
            pull += wanted_mm - made_mm - summed_into(wanted_mm - made_mm, own)
            total += float(np.sum((wanted_mm - made_mm) ** 2))
    return total / 2, Motion(pulls[0], pulls[1], on_mu)


def _aimed_windows_mm(track: Track) -> Values:
    """A little inside each end that the machine sets. The field's own edges need no such room."""
    edges_mm = track.columns_mm[[0, -1]]
    is_edge = np.abs(track.windows_mm - edges_mm) < 2 * track.gap_mm
    return np.where(is_edge, edges_mm, track.windows_mm + np.array([_INSIDE_MM, -_INSIDE_MM]))


def cost(track: Track, motion: Motion, usual_mu: float) -> tuple[float, Motion]:
    """Of MU, of travel, which takes time, and of ragged edges, whose dose is the least sure.

    `usual_mu` is that of one segment.
    """
    per_mu = _MU_COST * GY_PER_MU
    total, pulls, per_leaf = float(motion.mu.sum()), [], usual_mu / track.shape[1] / 2
    for bank_mm in motion[:2]:
        pull = np.zeros(track.shape)
        for axis, share in enumerate((_TRAVEL_COST, _STEP_COST)):
            steps_mm = np.diff(bank_mm, axis=axis)
            sizes_mm = np.hypot(steps_mm, _SMOOTH_MM)
            total += share * per_leaf * float(sizes_mm.sum() - _SMOOTH_MM * sizes_mm.size)
            pull -= share * per_leaf * np.diff(steps_mm / sizes_mm, axis=axis, prepend=0, append=0)
        pulls.append(per_mu * pull)
    return per_mu * total, Motion(pulls[0], pulls[1], np.full(len(motion.mu), per_mu))
