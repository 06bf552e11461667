"""Dose difference and gamma as colour washes to lay over the CT."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray
from PIL import Image

from pipeline.evaluation import HIGHEST

_STEPS = 20
_CLEAR, _HATCH = _STEPS, _STEPS + 1
_OPACITY = 225


@dataclass(frozen=True)
class ColourScale:
    low: float
    high: float
    colours: tuple[str, ...]
    """Equal steps from `low` to `high`."""


def _colours(name: str, start: float, stop: float, count: int) -> tuple[str, ...]:
    rows = colormaps[name](np.linspace(start, stop, count), bytes=True)
    return tuple(f"#{bytes(row[:3]).hex()}" for row in rows)


GAMMA_SCALE = ColourScale(
    0, HIGHEST, _colours("Blues", 0.8, 0.2, _STEPS // 2) + _colours("YlOrRd", 0.3, 0.8, _STEPS // 2)
)


def dose_scale(top_gy: float) -> ColourScale:
    return ColourScale(0, top_gy or 1.0, _colours("RdYlBu_r", 0, 1, 2 * _STEPS))


def let_scale(top_kev_um: float) -> ColourScale:
    return ColourScale(0, top_kev_um or 1.0, _colours("plasma", 0, 1, _STEPS))


def difference_scale(limit_gy: float) -> ColourScale:
    return ColourScale(-limit_gy, limit_gy, _colours("RdBu_r", 0.02, 0.98, _STEPS))


def difference_wash(difference_gy: NDArray[np.float64], scale: ColourScale) -> Image.Image:
    """The two steps next to zero stay clear, so that the anatomy shows where plans agree."""
    steps = _steps(difference_gy, scale)
    steps[np.abs(difference_gy) < scale.high / (_STEPS / 2)] = _CLEAR
    return _image(steps, scale)


def gamma_wash(index: NDArray[np.float64]) -> Image.Image:
    """Failing points are hatched, so that colour is not their only sign."""
    steps = _steps(index, GAMMA_SCALE)
    diagonals = np.add.outer(*map(np.arange, index.shape))
    steps[(index > 1) & (diagonals % 5 == 0)] = _HATCH
    return _image(steps, GAMMA_SCALE)


def _steps(values: NDArray[np.float64], scale: ColourScale) -> NDArray[np.uint8]:
    # A step includes its upper end, as a gamma of exactly 1 passes.
    steps = np.ceil((values - scale.low) / (scale.high - scale.low) * _STEPS) - 1
    return np.where(np.isnan(values), _CLEAR, steps.clip(0, _STEPS - 1)).astype(np.uint8)


def _image(steps: NDArray[np.uint8], scale: ColourScale) -> Image.Image:
    image = Image.fromarray(steps)
    image.putpalette(bytes.fromhex("".join(colour[1:] for colour in scale.colours) + "000000" * 2))
    image.info["transparency"] = bytes([_OPACITY] * _STEPS + [0, _OPACITY])
    return image
