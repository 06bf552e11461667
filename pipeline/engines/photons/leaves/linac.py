"""Leaves on top of an operator for fluence: the `Machine` that the solver is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError
from pipeline.core import ClinicPlan, DoseOperator, Draft, MachinePlan, Workers
from pipeline.engines.photons.figures import machine_plan
from pipeline.engines.photons.leaves import penalties
from pipeline.engines.photons.leaves.budget import Budget
from pipeline.engines.photons.leaves.fluence import Sweep
from pipeline.engines.photons.leaves.sequence import GY_PER_MU, Sector, sequenced, sweep_cost
from pipeline.engines.photons.leaves.track import Motion, Values
from pipeline.engines.photons.leaves.variables import Variables

_MOST_CUTS = 30


class Linac(ABC):
    """By default, the weights are the fluences of all its sweeps, one after another."""

    _per_mu = 1.0
    """The weight of one MU."""
    _more_cost: Callable[[Values], tuple[float, Values]] | None = None

    def __init__(
        self,
        sweeps: Sequence[Sweep],
        prescribed_gy: float,
        targets_xyz_mm: Values,
        clinic: ClinicPlan | None = None,
        max_mu: float | None = None,
    ) -> None:
        self.sweeps, self.tracks, self.clinic = sweeps, [each.track for each in sweeps], clinic
        self._targets_xyz_mm, self._open_mu = targets_xyz_mm, prescribed_gy / GY_PER_MU
        self._budget = Budget.of(self.tracks, prescribed_gy, clinic, max_mu)
        self._most_mu = self._budget.usual_mu
        self._variables = Variables(self.tracks, self._most_mu)
        self._cuts = np.cumsum([np.prod(each.shape) for each in sweeps])[:-1]
        self._known: dict[bytes, NDArray[np.float32]] = {}

    @abstractmethod
    def _drafting(self) -> tuple[DoseOperator, Sequence[Sector]]:
        """An operator whose columns are the sectors' pixels."""

    @abstractmethod
    def _dose_gy(self, plan: MachinePlan, beams: Sequence[int], workers: Workers) -> NDArray: ...

    @property
    def layout(self) -> Values:
        parts = [
            part
            for track in self.tracks
            for part in (
                np.array([*track.shape, *track.beam.energy, *track.beam.isocentre_xyz_mm]),
                track.beam.angles_deg.ravel(),
                track.rows_mm,
                track.columns_mm,
            )
        ]
        return np.concatenate(parts)

    @property
    def unit_mu(self) -> float:
        return float(self._most_mu)

    def adopted(self, x: Values, unit_mu: float) -> Values:
        """A plan that kept within the usual MU does so still."""
        return np.clip(self.scaled(x, unit_mu / self._most_mu), *self.bounds(eased=x[-1] > 1))

    def scaled(self, x: Values, factor: float) -> Values:
        return np.append(x[:-1], x[-1] * factor)

    def with_cost(self, more: Callable[[Values], tuple[float, Values]]) -> "Linac":
        other = copy(self)
        other._more_cost = more
        return other

    def start(self, draft: Draft) -> Values:
        """From the clinic's own motion, if every beam has one."""
        ratio = self.clinic.dose_ratio if self.clinic else 1.0
        motions = [t.clinics._replace(mu=ratio * t.clinics.mu) for t in self.tracks if t.clinics]
        if len(motions) < len(self.tracks):
            operator, sectors = self._drafting()

            def cost(weights: Values) -> tuple[float, Values]:
                value, on_mu = sweep_cost(sectors, weights / self._per_mu, self._open_mu)
                return value, on_mu / self._per_mu

            mu = draft(operator, cost) / self._per_mu
            motions = [sequenced(track, sectors, mu) for track in self.tracks]
        motions = [t.within_windows(m) for t, m in zip(self.tracks, motions, strict=True)]
        return np.clip(self._variables.of(motions), *self.bounds(eased=False))

    def bounds(self, eased: bool) -> tuple[Values, Values]:
        return self._variables.bounds(self._budget.share(eased))

    def weights(self, x: Values) -> Values:
        pairs = zip(self.sweeps, self._variables.motions(x), strict=True)
        return np.concatenate([sweep.fluence(motion).ravel() for sweep, motion in pairs])

    def gradient(self, x: Values, by_weight: Values) -> Values:
        pulls = [sweep.gradient(m, own) for sweep, m, own in self._with_sweeps(x, by_weight)]
        return self._variables.gradient(x, pulls)

    def curvature(self, x: Values, by_weight: Values) -> Values:
        parts = [sweep.curvature(m, own) for sweep, m, own in self._with_sweeps(x, by_weight)]
        return self._variables.curvature(x, parts)

    def cost(self, x: Values) -> tuple[float, Values]:
        usual_mu = self._open_mu / sum(track.shape[0] - 1 for track in self.tracks)
        pairs = zip(self.tracks, self._variables.motions(x), strict=True)
        values, pulls = zip(*(penalties.cost(*each, usual_mu) for each in pairs), strict=True)
        value, by_x = sum(values), self._variables.gradient(x, pulls)
        if self._more_cost:
            more, by_weight = self._more_cost(self.weights(x))
            return value + more, by_x + self.gradient(x, by_weight)
        return value, by_x

    def excess(self, x: Values) -> tuple[float, Values]:
        found = map(penalties.excess, self.tracks, self._variables.motions(x))
        values, pulls = zip(*found, strict=True)
        return sum(values), self._variables.gradient(x, pulls)

    def plan(self, x: Values) -> MachinePlan:
        motions, most_mu = self._variables.motions(x), self._budget.most_mu
        # Writing raises the faintest segments to the least dose rate, which the rest must pay for.
        for _ in range(_MOST_CUTS):
            pairs = enumerate(zip(self.tracks, motions, strict=True), 1)
            beams = [track.written(motion, number) for number, (track, motion) in pairs]
            if (mu := sum(beam.mu * beam.fractions for beam in beams)) <= most_mu:
                break
            motions = [each._replace(mu=each.mu * (most_mu / mu) ** 2 * 0.9999) for each in motions]
        else:
            raise InputError(
                f"max_mu is too low for these arcs, which need {mu / beams[0].fractions:.0f} MU at "
                "the machine's least dose rate. Allow more, or give fewer or shorter arcs."
            )
        return machine_plan("DVSF", beams, self.tracks[0].limits, self._targets_xyz_mm)

    def dose_gy(self, x: Values, workers: Workers, beam: int | None = None) -> NDArray[np.float32]:
        if beam is not None:
            return self._dose_gy(self.plan(x), [beam], workers)
        if (key := x.tobytes()) not in self._known:  # the last is asked for again, to be exported
            self._known = {key: self._dose_gy(self.plan(x), range(len(self.tracks)), workers)}
        return self._known[key]

    def doubts(self, x: Values) -> list[str]:
        return self._budget.doubts(self.plan(x), float(x[-1]))

    def _with_sweeps(self, x: Values, by_pixel: Values) -> list[tuple[Sweep, Motion, Values]]:
        parts = zip(
            self.sweeps, self._variables.motions(x), np.split(by_pixel, self._cuts), strict=True
        )
        return [(sweep, motion, own.reshape(sweep.shape)) for sweep, motion, own in parts]
