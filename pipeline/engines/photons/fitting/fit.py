"""Fitting the beam model to a plan's own dose."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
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
# In spreads. The doses are float32, so a slope needs a step far above the usual one.
_TRIAL_STEP = 0.1
_SETTLED, _MOST_STEPS, _CORRECTIONS = 0.01, 8, 2

Values = NDArray[np.float64]
DoseOf = Callable[[PhotonModel], NDArray[np.float32]]
_Unknown = tuple[str, int | None]
"""A key, and the place of the energy that it is for; None for all."""


def fit_model(
    generic: PhotonModel,
    keys: Sequence[str],
    pencil_gy: DoseOf,
    cone_gy: DoseOf | None,
    wanted_gy: NDArray[np.float32],
    highest_gy: float,
    advance: Advance,
) -> PhotonModel:
    """The model whose dose at some points is nearest to `wanted_gy`, with `keys` free.

    With `cone_gy`, that is the dose which is fitted. It is too slow to take slopes from, so the
    pencil beam stands in for it, times their ratio at each point, which is taken anew once.
    """

    def ratios_of(model: PhotonModel) -> NDArray | float:
        if cone_gy is None:
            return 1.0
        floor_gy = np.float32(1e-6 * highest_gy)
        return np.maximum(cone_gy(model), floor_gy) / np.maximum(pencil_gy(model), floor_gy)

    passes = _CORRECTIONS if cone_gy and len(keys) > 1 else 1
    advance(0, passes, "fitting the beam model")
    ratios, high = ratios_of(generic), wanted_gy >= np.median(wanted_gy)
    first_gy = np.maximum(ratios * pencil_gy(generic), 1e-9)
    factor = float(np.median(wanted_gy[high] / first_gy[high]))
    start = replace(
        generic, energies=tuple(_changed(e, SCALE, e.gy_per_mu * factor) for e in generic.energies)
    )
    unknowns: list[_Unknown] = [
        (key, place)
        for key in keys
        for place in (
            range(len(start.energies)) if key in (SCALE, "tpr_20_10", "off_axis") else [None]
        )
    ]

    def errors(steps: Values) -> Values:
        """As shares of the highest dose."""
        dose_gy = ratios * pencil_gy(_moved(start, unknowns, steps))
        return (dose_gy - wanted_gy) / np.float64(highest_gy)

    steps = np.zeros(len(unknowns))
    for done in range(passes):
        if done:
            advance(done, passes, "fitting the beam model")
            ratios = ratios_of(_moved(start, unknowns, steps))
        steps = _least_squares(errors, steps)
    within = round(100 * float(np.mean(np.abs(errors(steps)) <= 0.03)), 1)
    return replace(_moved(start, unknowns, steps), fitted=tuple(keys), within_3_percent=within)


def all_keys(has_leaves: bool) -> list[str]:
    return [SCALE, *(key for key in _SPREADS if has_leaves or key not in OF_LEAVES)]


def _least_squares(errors: Callable[[Values], Values], first: Values) -> Values:
    """The steps that make least the errors' cost, plus their own squares."""
    count = len(errors(first))
    weight = (_INDEPENDENT_POINTS / count) ** 0.5

    def residuals(steps: Values) -> Values:
        return np.append(errors(steps) * (weight / _USUAL_ERROR), steps)

    def slopes(steps: Values) -> Values:
        # Towards the generic values, which lie within every range.
        trials = np.where(steps > 0, -_TRIAL_STEP, _TRIAL_STEP)
        return scipy.optimize.approx_fprime(steps, residuals, trials)

    def loss(squares: Values) -> Values:
        """SciPy's soft ℓ₁, so that a point which the model cannot match counts for less."""
        grown = 1 + squares / weight**2 * (np.arange(len(squares)) < count)
        root = np.sqrt(grown)
        bend = np.where(np.arange(len(squares)) < count, -0.5 / (weight**2 * grown * root), 0)
        return np.array([2 * squares / (1 + root), 1 / root, bend])

    found = scipy.optimize.least_squares(
        residuals, first, slopes, loss=loss, ftol=_SETTLED, max_nfev=_MOST_STEPS
    )
    return np.asarray(found.x)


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
