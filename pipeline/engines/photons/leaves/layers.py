"""Two layers of leaves, one shifted by half a leaf, as one MLC of rows half as wide.

A row is open where both of its leaf pairs are. Each pair covers two rows, so it must open as far as
either needs. So a shape can be made unless one row reaches further in than both beside it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dicom_io import Mlc

Values = NDArray[np.float64]


def are_staggered(mlcs: Sequence[Mlc]) -> bool:
    """Whether they are two along X, whose leaves' sides take turns."""
    if len(mlcs) != 2 or any(each.along_y for each in mlcs):
        return False
    sides = sorted((mm, at) for at, each in enumerate(mlcs) for mm in each.boundaries_mm.tolist())
    places_mm, layers = np.transpose(sides)
    return bool(np.all(np.diff(layers)) and np.all(np.diff(places_mm) > 1))


def reachable_rows(inwards_mm: Values) -> NDArray[np.intp]:
    """For each row of one bank, the row whose position it really gets.

    `inwards_mm` is [control point, row], and rises as a leaf closes. Beyond the rows, all is shut.
    """
    padded_mm = np.pad(inwards_mm, [(0, 0), (1, 1)], constant_values=np.inf)
    rows, before_mm, after_mm = np.arange(inwards_mm.shape[1]), padded_mm[:, :-2], padded_mm[:, 2:]
    neighbours = np.where(before_mm > after_mm, rows - 1, rows + 1)
    return np.where(inwards_mm > np.maximum(before_mm, after_mm), neighbours, rows)


def summed_into(values: Values, rows: NDArray[np.intp]) -> Values:
    """The transpose of taking those rows at each control point."""
    flat = rows + rows.shape[1] * np.arange(len(rows))[:, None]
    sums = np.bincount(flat.ravel(), values.ravel(), values.size)
    return np.asarray(sums, np.float64).reshape(values.shape)


def as_layers(
    rows: Mlc, used: slice, layers_mm: Sequence[Values], reach_mm: float
) -> tuple[Mlc, ...]:
    """The leaves that open the `used` rows, and shut all others.

    A pair with no row in use waits at the field's edge, and each layer at its own. There are no
    jaws to hide the gap between its leaves, but the other layer does.
    """
    middles_mm = ((rows.boundaries_mm[1:] + rows.boundaries_mm[:-1]) / 2)[used]
    banks_mm, layers = rows.positions_mm[:, used], []
    for edges_mm, side in zip(layers_mm, (-1, 1), strict=True):
        own_mm = np.full((len(banks_mm), len(edges_mm) - 1, 2), side * reach_mm, float)
        pairs = np.searchsorted(edges_mm, middles_mm) - 1
        for pair in np.unique(pairs):
            covered_mm = banks_mm[:, pairs == pair]
            own_mm[:, pair, 0], own_mm[:, pair, 1] = (
                covered_mm[..., 0].min(1),
                covered_mm[..., 1].max(1),
            )
        layers.append(Mlc(False, edges_mm, own_mm))
    return tuple(layers)
