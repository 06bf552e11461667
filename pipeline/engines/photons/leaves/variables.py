"""Leaves and MU as one vector, in which the least gap and the most MU are plain bounds."""

from collections.abc import Sequence

import numpy as np

from pipeline.engines.photons.leaves.track import Motion, Track, Values

# A segment's MU, as a share of the mean.
_FAINTEST, _STRONGEST = 0.25, 6.0
# For the scaling: how many pixels' doses overlap, and the share of two segments' that does.
_NEIGHBOURS, _IN_STEP = 3.0, 0.3


class Variables:
    """Beam by beam, each gap's middle and width; then each segment's share; then MU / `unit_mu`."""

    def __init__(self, tracks: Sequence[Track], unit_mu: float) -> None:
        self._tracks, self._unit_mu = tracks, unit_mu
        self._leaf_cuts = np.cumsum([2 * np.prod(each.shape) for each in tracks])
        self._segment_cuts = np.cumsum([each.shape[0] - 1 for each in tracks])
        self._shares = slice(self._leaf_cuts[-1], -1)

    def bounds(self, most: float) -> tuple[Values, Values]:
        def each(low: bool) -> Values:
            parts = []
            for track in self._tracks:
                (first_mm, last_mm), gap_mm = track.columns_mm[[0, -1]], track.gap_mm
                own = (
                    (first_mm + gap_mm / 2, gap_mm)
                    if low
                    else (last_mm - gap_mm / 2, last_mm - first_mm)
                )
                parts.append(np.repeat(own, np.prod(track.shape)))
            shares = np.full(self._segment_cuts[-1], _FAINTEST if low else _STRONGEST)
            return np.concatenate([*parts, shares, [1e-3 if low else most]])

        return each(low=True), each(low=False)

    def motions(self, x: Values) -> list[Motion]:
        shares = x[self._shares]
        mu = np.split(self._unit_mu * x[-1] * shares / shares.sum(), self._segment_cuts[:-1])
        motions = []
        for track, own, own_mu in zip(self._tracks, np.split(x, self._leaf_cuts), mu, strict=False):
            middle_mm, width_mm = own.reshape(2, *track.shape)
            motions.append(Motion(middle_mm - width_mm / 2, middle_mm + width_mm / 2, own_mu))
        return motions

    def of(self, motions: Sequence[Motion]) -> Values:
        mu = np.concatenate([each.mu for each in motions])
        leaves = (np.ravel([(left + right) / 2, right - left]) for left, right, _ in motions)
        return np.concatenate([*leaves, mu / (mu.mean() or 1), [mu.sum() / self._unit_mu]])

    def gradient(self, x: Values, pulls: Sequence[Motion]) -> Values:
        on_mu, shares = np.concatenate([each.mu for each in pulls]), x[self._shares]
        mean = float(on_mu @ shares) / shares.sum()
        on_shares = (on_mu - mean) * self._unit_mu * x[-1] / shares.sum()
        leaves = (np.ravel([left + right, (right - left) / 2]) for left, right, _ in pulls)
        return np.concatenate([*leaves, on_shares, [mean * self._unit_mu]])

    def curvature(self, x: Values, parts: Sequence[Motion]) -> Values:
        on_mu, shares = _NEIGHBOURS * np.concatenate([each.mu for each in parts]), x[self._shares]
        on_shares = (
            np.maximum(on_mu, on_mu.mean() / 2) * (self._unit_mu * x[-1] / shares.sum()) ** 2
        )
        # All segments reach the target together, so their doses add up before they are squared.
        on_all = _IN_STEP * len(shares) * float(on_shares @ shares**2) / x[-1] ** 2
        leaves = (np.ravel([left + right, (left + right) / 4]) for left, right, _ in parts)
        return np.concatenate([*leaves, on_shares, [on_all]])
