"""Fitting the beam model to a plan's own dose."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Advance
from pipeline.engines.photons.model import RANGES, EnergyModel, PhotonModel

SCALE = "gy_per_mu"
# How far each may well be from its generic value. One plan says little of some of them, and a
# model that strays from the usual to suit it would serve the next plan badly.
_SPREADS = {
    "tpr_20_10": 0.015,
    "source_sigma_mm": 1.0,
    "head_scatter": 0.02,
    "electrons": 0.1,
    "off_axis": 0.02,  # as a tilt per 100 mm
    "transmission": 0.006,
    "leaf_offset_mm": 0.8,
    "tongue_mm": 0.3,
}
_SCALE_SPREAD = 0.1
OF_LEAVES = ("transmission", "leaf_offset_mm", "tongue_mm")
# The points' errors are far from independent: together they count as this many, each of 1%.
_INDEPENDENT_POINTS, _USUAL_ERROR = 200, 0.01
_ROUNDS, _TRIAL_STEP, _SETTLED = 4, 0.1, 0.05

Values = NDArray[np.float64]
_Unknown = tuple[str, int | None]
"""A key, and the place of the energy that it is for; None for all."""


def fit_model(
    generic: PhotonModel,
    keys: Sequence[str],
    dose_of: Callable[[PhotonModel], NDArray[np.float32]],
    wanted_gy: NDArray[np.float32],
    highest_gy: float,
    advance: Advance,
) -> PhotonModel:
    """By Gauss-Newton steps, in which points that the model cannot match count for less."""
    first_gy = dose_of(generic)
    high = wanted_gy >= np.median(wanted_gy)
    factor = float(np.median(wanted_gy[high] / np.maximum(first_gy[high], 1e-9)))
    start = replace(
        generic, energies=tuple(_changed(e, SCALE, e.gy_per_mu * factor) for e in generic.energies)
    )
    places = range(len(start.energies))
    unknowns: list[_Unknown] = [
        (key, place)
        for key in keys
        for place in (places if key in (SCALE, "tpr_20_10", "off_axis") else [None])
    ]

    def errors(steps: Values) -> Values:
        return (dose_of(_moved(start, unknowns, steps)) - wanted_gy) / np.float64(
            _USUAL_ERROR * highest_gy
        )

    steps = np.zeros(len(unknowns))
    now = errors(steps)
    for done in range(_ROUNDS):
        advance(done, _ROUNDS, "fitting the beam model")
        # Towards the generic values, which lie within every range.
        trials = np.diag(np.where(steps > 0, -_TRIAL_STEP, _TRIAL_STEP))
        slopes = np.array([(errors(steps + trial) - now) / trial.sum() for trial in trials])
        move = _best_move(slopes, now, steps)
        for share in (1, 0.3):
            if _cost(then := errors(steps + share * move), steps + share * move) < _cost(
                now, steps
            ):
                steps, now = steps + share * move, then
                break
        if now is not then or np.abs(move).max() < _SETTLED:
            break
    within = round(100 * float(np.mean(np.abs(now) * _USUAL_ERROR <= 0.03)), 1)
    return replace(_moved(start, unknowns, steps), fitted=tuple(keys), within_3_percent=within)


def all_keys(has_leaves: bool) -> list[str]:
    return [SCALE, *(key for key in _SPREADS if has_leaves or key not in OF_LEAVES)]


def _cost(errors: Values, steps: Values) -> float:
    return float(_INDEPENDENT_POINTS * np.mean(2 * np.sqrt(1 + errors**2) - 2) + steps @ steps)


def _best_move(slopes: Values, errors: Values, steps: Values) -> Values:
    """That which makes `_cost` least, if the errors are linear in it."""
    move: NDArray[Any] = np.zeros(len(steps))
    for _ in range(10):
        weighted = slopes * (
            _INDEPENDENT_POINTS / len(errors) / np.sqrt(1 + (errors + move @ slopes) ** 2)
        )
        move = -np.linalg.solve(weighted @ slopes.T + np.eye(len(steps)), weighted @ errors + steps)
    return move


def _moved(start: PhotonModel, unknowns: Sequence[_Unknown], steps: Values) -> PhotonModel:
    """Each step is in units of its key's spread."""
    energies = list(start.energies)
    for (key, own), step in zip(unknowns, steps.tolist(), strict=True):
        for place in range(len(energies)) if own is None else [own]:
            each = energies[place]
            if key == "off_axis":
                tilt = 1 + step * _SPREADS[key] * np.minimum(each.off_axis_mm, 150) / 100
                profile = (each.off_axis * tilt.clip(0.5, 1.5)).round(5)
                energies[place] = replace(each, off_axis=tuple(profile.tolist()))
            elif key == SCALE:
                energies[place] = _changed(each, key, each.gy_per_mu * np.exp(step * _SCALE_SPREAD))
            else:
                energies[place] = _changed(each, key, getattr(each, key) + step * _SPREADS[key])
    return replace(start, energies=tuple(energies))


def _changed(model: EnergyModel, key: str, value: float) -> EnergyModel:
    changes: dict[str, Any] = {key: float(f"{np.clip(value, *RANGES[key]):.6g}")}
    return replace(model, **changes)
