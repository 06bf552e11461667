"""Each structure's own colour, adjusted only as far as its background demands."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipeline.structures import Structure

# Okabe and Ito's colours, which stay distinct in colour blindness, for ROIs that state none.
_SPARE_RGB = (
    (0, 114, 178),
    (213, 94, 0),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
)
# These luminances give a contrast of 3:1 against white and 4:1 against black.
_LIGHTEST_ON_PAPER, _DARKEST_ON_CT = 0.3, 0.15


@dataclass(frozen=True)
class Ink:
    on_paper: str
    on_ct: str
    repeat: int
    """How many earlier structures have this colour."""


def structure_inks(structures: Sequence[Structure]) -> dict[str, Ink]:
    inks = {}
    uses: Counter[str] = Counter()
    for index, structure in enumerate(each for each in structures if each.shape.slabs):
        own_rgb = structure.roi.colour_rgb or _SPARE_RGB[index % len(_SPARE_RGB)]
        dark = light = np.clip(own_rgb, 0, 255) / 255
        while _luminance(dark) > _LIGHTEST_ON_PAPER:
            dark = dark * 0.97
        while _luminance(light) < _DARKEST_ON_CT:
            light = light + 0.03 * (1 - light)
        inks[structure.name] = Ink(_hex(dark), _hex(light), uses[_hex(dark)])
        uses[_hex(dark)] += 1
    return inks


def _luminance(rgb: NDArray[np.float64]) -> float:
    return float(rgb**2.2 @ [0.2126, 0.7152, 0.0722])


def _hex(rgb: NDArray[np.float64]) -> str:
    return "#" + "".join(f"{round(255 * part):02x}" for part in rgb)
