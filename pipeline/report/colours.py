"""One colour for each structure: as near its ROI's own as its neighbours allow."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from pipeline.structures import Structure, role_of

ISODOSE_COLOURS = ("#ffc8f0", "#ffffff", "#fff35c", "#ffd9ae", "#b6f7ab", "#9df0ff", "#cdd3ff")
"""From hot to cold. They are all paler than any structure, which tells them apart for any eye."""

_LUMINANCE = np.array([0.2126, 0.7152, 0.0722])
# Between these, a line has a contrast of 3:1 against black, and of 2.5:1 against white.
_DARKEST, _LIGHTEST = 0.10, 0.37
# On linear RGB: normal sight, and each kind of dichromat by Machado et al. (2009).
_SIGHTS = np.array(
    [
        np.eye(3),
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ]
)
_TO_XYZ_OVER_WHITE = np.array([[0.434, 0.376, 0.190], _LUMINANCE, [0.018, 0.109, 0.873]])
# Differences in CIELAB. Two structures that lie apart share only the DVH, and need less.
_ENOUGH, _ALIKE, _APART_FACTOR, _NEAR_MM = 22.0, 10.0, 1.5, 10.0
# A duller line is lost on the CT. And to normal sight, two vivid reds are both just red.
_CHROMA = 25.0
_ORDER = {"target": 0, "organ": 1, None: 2}


@dataclass(frozen=True)
class Ink:
    colour: str
    repeat: int
    """How many other structures had taken a like colour, for lack of room."""


def structure_inks(structures: Sequence[Structure]) -> dict[str, Ink]:
    """Targets choose first."""
    solid = [each for each in structures if each.shape.slabs]
    cube = np.array([*product(range(0, 256, 17), repeat=3)])
    luminance = _linear(cube) @ _LUMINANCE
    choices = cube[(luminance >= _DARKEST) & (luminance <= _LIGHTEST)]
    choices = choices[np.hypot(*_as_seen(choices)[:, 0, 1:].T) > 0.99 * _CHROMA]
    seen = _as_seen(choices)
    isodoses = _as_seen(np.array([[*bytes.fromhex(each[1:])] for each in ISODOSE_COLOURS]))
    from_isodoses = np.min([_gaps(seen, each) for each in isodoses], axis=0)
    gaps: dict[Structure, NDArray[np.float64]] = {}
    inks = {}
    for structure in sorted(solid, key=lambda each: _ORDER[role_of(each)]):
        room = np.minimum(from_isodoses, _ENOUGH)
        for other, gap in gaps.items():
            room = np.minimum(room, gap * (1 if _are_near(structure, other) else _APART_FACTOR))
        own_rgb = np.clip(structure.roi.colour_rgb or (0, 114, 178), 0, 255)
        from_own = np.linalg.norm(seen - _as_seen(own_rgb[None]), axis=2) @ (4, 1, 1, 1)
        best = int(np.argmin(np.where(room >= 0.95 * room.max(), from_own, np.inf)))
        repeat = sum(bool(gap[best] < _ALIKE) for gap in gaps.values())
        inks[structure.name] = Ink(f"#{bytes(choices[best].tolist()).hex()}", repeat)
        gaps[structure] = _gaps(seen, seen[best])
    return {each.name: inks[each.name] for each in solid}


def _are_near(one: Structure, other: Structure) -> bool:
    (low_mm, high_mm), (other_low_mm, other_high_mm) = (s.shape.bounds_xyz_mm for s in (one, other))
    return bool(np.maximum(low_mm - other_high_mm, other_low_mm - high_mm).max() <= _NEAR_MM)


def _gaps(seen: NDArray[np.float64], one: NDArray[np.float64]) -> NDArray[np.float64]:
    """For the sight that sees the least difference."""
    return np.linalg.norm(seen - one, axis=2).min(axis=1)


def _linear(rgb: NDArray) -> NDArray[np.float64]:
    shares = rgb / 255
    return np.where(shares > 0.04045, ((shares + 0.055) / 1.055) ** 2.4, shares / 12.92)


def _as_seen(rgb: NDArray) -> NDArray[np.float64]:
    """Indexed [colour, sight, L*a*b*]."""
    xyz = np.einsum("sij,cj->csi", _SIGHTS, _linear(rgb)).clip(0, 1) @ _TO_XYZ_OVER_WHITE.T
    x, y, z = np.moveaxis(np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 4 / 29), 2, 0)
    lab = np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=2)
    lab[:, 0, 1:] /= np.maximum(np.hypot(*lab[:, 0, 1:].T) / _CHROMA, 1)[:, None]
    return lab
