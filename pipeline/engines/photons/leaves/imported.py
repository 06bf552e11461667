"""Sliding windows on another engine's beamlets, whose rows become the leaves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pipeline.core import DoseOperator, MachinePlan, Workers, full_dose
from pipeline.engines.photons.leaves.fluence import Sweep
from pipeline.engines.photons.leaves.linac import Linac
from pipeline.engines.photons.leaves.sequence import Sector
from pipeline.engines.photons.leaves.track import Motion, Values

# Of a beam's MU: what a shut gap may let through as it passes where there is no beamlet.
_PASSING = 0.03
_MOST_UNKNOWN = 0.01


class ImportedLinac(Linac):
    """Where the matrix has no beamlet, dose is not known, so the leaves stay shut there."""

    def __init__(
        self,
        sectors: Sequence[Sector],
        operator: DoseOperator,
        transmission: float,
        per_mu: float,
        prescribed_gy: float,
        targets_xyz_mm: Values,
        max_mu: float | None = None,
    ) -> None:
        """Each beam is one sector, whose weights are the operator's columns."""
        sweeps = [Sweep(each.track, transmission, 0.0, 0.0) for each in sectors]
        super().__init__(sweeps, prescribed_gy, targets_xyz_mm, max_mu=max_mu)
        self._sectors, self._operator, self._per_mu = sectors, operator, per_mu
        starts, sizes = np.append(0, self._cuts), [np.prod(each.shape) for each in sweeps]
        self._columns = np.zeros(operator.column_count, np.intp)
        for at, sector in zip(starts, sectors, strict=True):
            self._columns[sector.weights] = at + sector.pixels
        self._beam_of = np.repeat(np.arange(len(sweeps)), sizes)
        self._unknown = np.ones(len(self._beam_of), np.bool_)
        self._unknown[self._columns] = False

    def weights(self, x: Values) -> Values:
        return self._per_mu * super().weights(x)[self._columns]

    def gradient(self, x: Values, by_weight: Values) -> Values:
        return super().gradient(x, self._by_pixel(self._per_mu * by_weight, 0.0))

    def curvature(self, x: Values, by_weight: Values) -> Values:
        by_mu = self._per_mu**2 * by_weight
        return super().curvature(x, self._by_pixel(by_mu, by_mu.mean()))

    def excess(self, x: Values) -> tuple[float, Values]:
        """Fluence where there is no beamlet counts as the mm that a leaf is too far open."""
        value, gradient = super().excess(x)
        segment_mu = self._open_mu / sum(track.shape[0] - 1 for track in self.tracks)
        passing_mu = (_PASSING + self.sweeps[0].transmission) * self._most_mu / len(self.tracks)
        mm_per_mu = float(np.diff(self.tracks[0].columns_mm)[0]) / segment_mu / 3
        open_mm = mm_per_mu * (super().weights(x) - passing_mu).clip(0) * self._unknown
        return value + open_mm @ open_mm / 2, gradient + super().gradient(x, mm_per_mu * open_mm)

    def doubts(self, x: Values) -> list[str]:
        fluence = self._written_fluence(self.plan(x), transmission=0.0)
        if (share := fluence[self._unknown].sum() / fluence.sum()) <= _MOST_UNKNOWN:
            return super().doubts(x)
        return [
            *super().doubts(x),
            f"{share:.1%} of the open fluence passes where the matrix has no beamlet. Its dose is "
            "not known, so the true dose beside the target is higher than shown.",
        ]

    def _drafting(self) -> tuple[DoseOperator, Sequence[Sector]]:
        return self._operator, self._sectors

    def _dose_gy(self, plan: MachinePlan, beams: Sequence[int], workers: Workers) -> NDArray:
        fluence = self._written_fluence(plan, self.sweeps[0].transmission)
        fluence *= np.isin(self._beam_of, beams)
        return full_dose(self._operator, self._per_mu * fluence[self._columns], workers)

    def _written_fluence(self, plan: MachinePlan, transmission: float) -> Values:
        parts = []
        for track, beam in zip(self.tracks, plan.beams, strict=True):
            left_mm, right_mm = beam.mlcs[0].positions_mm[:, track.pairs].transpose(2, 0, 1)
            motion = Motion(left_mm, right_mm, beam.mu * beam.fractions * np.diff(beam.delivered))
            parts.append(Sweep(replace(track, beam=beam), transmission, 0.0, 0.0).fluence(motion))
        return np.concatenate([each.ravel() for each in parts])

    def _by_pixel(self, by_weight: Values, elsewhere: float) -> Values:
        by_pixel = np.full(len(self._unknown), elsewhere)
        by_pixel[self._columns] = by_weight
        return by_pixel
