"""The pencil kernel, as four maps' worth of Gaussians.

A Gaussian is separable, so spreading a fluence takes two small matrix products. These can give the
dose at any places, however far apart, and nothing wraps round or is cut off.
"""

import tomllib
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import erf

from pipeline.engines.photons.model import EnergyModel

TERMS = 4
# The table's rows are evenly spaced in the root of depth, as the build-up is steep.
DEPTH_ROWS, DEEPEST_MM = 2048, 800.0
# Its columns are distances from the source over the isocentre's: the kernel has its size in the
# patient, and so shrinks in the isocentre plane as the distance grows.
DISTANCE_COLUMNS, NEAREST, FARTHEST = 32, 0.6, 1.5

WIDTHS_MM = np.array([0, 1.0, 2.2, 4.5, 9, 18, 36, 72, 150])
_WAVES_PER_MM = np.geomspace(0.003, 2.0, 48)
_QUALITIES = np.linspace(0.62, 0.82, 41)
_DEPTH_NODES = 129
_DEEPEST_FITTED_CM = 30.0
# Scatter from the filter and the primary collimator, as seen in the isocentre plane.
_HEAD_SCATTER_MM = 20.0
_ELECTRON_MM, _ELECTRON_MM_PER_MV = 2.0, 0.5
ELECTRON_SHARES = np.array([0, 0, 0, 0, 0, 0, 0.5, 0.5, 0])
_REFERENCE_HALF_MM = 50.0

Values = NDArray[np.float64]


@dataclass(frozen=True)
class Kernel:
    """Dose is the inverse square × Σ table[place, term] × Σ mix[Gaussian, term] × its map."""

    sigmas_mm: Values
    mix: NDArray[np.float32]
    table: NDArray[np.float32]
    """In Gy per MU. A row for each distance and, within that, each depth."""


def kernel_of(model: EnergyModel) -> Kernel:
    mix, table = _factors(model.tpr_20_10, model.head_scatter, model.electrons, model.mv)
    sigmas_mm = np.hypot(WIDTHS_MM, model.source_sigma_mm)
    centres_mm = np.arange(-47.5, 50, 5)
    inside = np.diff(erf(np.linspace(-50, 50, 21) / (2**0.5 * sigmas_mm[:, None]))) / 2
    fluence = model.off_axis_at(np.hypot(centres_mm[:, None], centres_mm))
    shares = _shares(_quality(model.tpr_20_10), model.head_scatter, np.array(100.0), 1.0)
    reference = shares @ np.einsum("gy,yx,gx->g", inside, fluence, inside)
    return Kernel(sigmas_mm, mix * np.float32(model.gy_per_mu / reference), table)


def electrons_left(mv: float, depth_mm: Values) -> Values:
    """Electrons from the head and the air arrive spread wide, and stop in the build-up."""
    return np.exp(-depth_mm / (_ELECTRON_MM + _ELECTRON_MM_PER_MV * mv))


def head_shares(head_scatter: float) -> Values:
    """Each Gaussian's share of the fluence that leaves the head. None is negative."""
    wide = scipy.optimize.nnls(_gaussians().T, _head(1.0))[0]
    return (1 - head_scatter) * np.eye(len(wide))[0] + head_scatter * wide / wide.sum()


@lru_cache(maxsize=8)
def _factors(
    tpr_20_10: float, head_scatter: float, electrons: float, mv: float
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    depths_mm = DEEPEST_MM * np.linspace(0, 1, _DEPTH_NODES) ** 2
    distances = np.linspace(NEAREST, FARTHEST, DISTANCE_COLUMNS)[:, None]
    shares = _shares(_quality(tpr_20_10), head_scatter, depths_mm, distances)
    stopping = electrons_left(mv, depths_mm)
    shares += electrons * shares.sum(axis=2).max() * stopping[:, None] * ELECTRON_SHARES
    # The terms are those that best give the dose amid fields of every size.
    amid = erf(np.geomspace(1.5, 300, 24)[:, None] / (2**0.5 * np.hypot(WIDTHS_MM, 1.5))) ** 2
    doses = shares.reshape(-1, len(WIDTHS_MM)) @ amid.T
    terms = np.linalg.eigh(doses.T @ doses)[1][:, -TERMS:]
    weights = doses @ terms
    mix = np.linalg.lstsq(weights, shares.reshape(len(doses), -1), rcond=None)[0].T
    weights = weights.reshape(DISTANCE_COLUMNS, _DEPTH_NODES, TERMS).astype(np.float32)
    place = np.linspace(0, _DEPTH_NODES - 1, DEPTH_ROWS)
    below = np.minimum(place.astype(int), _DEPTH_NODES - 2)
    part = (place - below).astype(np.float32)[:, None]
    table = weights[:, below] * (1 - part) + weights[:, below + 1] * part
    return np.ascontiguousarray(mix, np.float32), np.ascontiguousarray(table.reshape(-1, TERMS))


def _quality(tpr_20_10: float) -> float:
    """The kernel's parameter is meant to be TPR20/10, but does not give it back below 0.7."""
    return float(np.interp(tpr_20_10, _ratios(), _QUALITIES))


@cache
def _ratios() -> Values:
    amid = erf(_REFERENCE_HALF_MM / (2**0.5 * np.hypot(WIDTHS_MM, 1.5))) ** 2
    doses = np.array([_shares(q, 0, np.array([100.0, 200.0]), 1.0) @ amid for q in _QUALITIES])
    return doses[:, 1] / doses[:, 0]


def _shares(
    quality: float, head_scatter: float, depth_mm: Values, distance: Values | float
) -> Values:
    """Each Gaussian's share of the dose, fitted to the kernel's Fourier transform."""
    waves_per_cm = 10 * _WAVES_PER_MM / np.asarray(distance)[..., None]
    transform = sum(
        total[..., None] / np.sqrt(1 + (waves_per_cm / rate[..., None]) ** 2)
        for total, rate in _nyholm(quality, depth_mm / 10)
    )
    # Waves that the source's own size blurs away need no fit.
    care = np.exp(-0.5 * _WAVES_PER_MM**2)
    return (transform * _head(head_scatter) * care) @ np.linalg.pinv(_gaussians() * care)


def _head(head_scatter: float) -> Values:
    """The Fourier transform of the fluence's spread."""
    return 1 - head_scatter + head_scatter * (1 + (_HEAD_SCATTER_MM * _WAVES_PER_MM) ** 2) ** -1.0


def _gaussians() -> Values:
    """Their Fourier transforms."""
    return np.exp(-0.5 * np.outer(WIDTHS_MM, _WAVES_PER_MM) ** 2)


def _nyholm(quality: float, depth_cm: Values) -> list[tuple[Values, Values]]:
    """For the primary and the scattered dose: its integral, and its fall per cm of radius."""
    value = {name: np.polyval(row[::-1], quality) for name, row in _coefficients().items()}
    # The fits' square terms would turn upwards at great depth, so they go on as straight lines.
    fitted_cm = np.minimum(depth_cm, _DEEPEST_FITTED_CM)

    def curve(name: str, at_cm: Values) -> Values:
        size, rise, fall, bend, start = (value[f"{name}{number}"] for number in range(1, 6))
        build_up = 1 - np.exp(rise * np.hypot(at_cm, start))
        return size * build_up * np.exp(fall * at_cm + bend * fitted_cm * (2 * at_cm - fitted_cm))

    return [
        (curve("A", depth_cm), value["a2"] + value["a1"] * fitted_cm),
        (curve("B", depth_cm), curve("b", fitted_cm)),
    ]


@cache
def _coefficients() -> dict[str, list[float]]:
    path = files("pipeline.engines.photons") / "data" / "nyholm.toml"
    return tomllib.loads(path.read_text(encoding="utf-8"))
