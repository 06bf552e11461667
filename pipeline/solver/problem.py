"""What a solver is given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.core import (
    ANYWHERE,
    DoseOperator,
    FullCalculation,
    Goal,
    Machine,
    Prescription,
    Stop,
    Workers,
)
from pipeline.evaluation import Verdict, dvh_of, judge
from pipeline.solver.readings import TotalDose
from pipeline.structures import Case, DoseRegion, TotalRegion, VoxelRegion

OnCycle = Callable[[int, str, Callable[[], NDArray[np.float64]]], Stop | None]
"""Told the cycles done, how the goals stand, and how to get the weights as they are now.

It returns a reason to stop, if there is one.
"""


@dataclass(frozen=True)
class Problem:
    operator: DoseOperator
    prescription: Prescription
    regions: Mapping[str, DoseRegion]
    """By the names in the prescription."""
    voxel_cc: float
    grid: Grid | None = None
    """None if the rows have no places."""
    body: DoseRegion | None = None
    scenarios: tuple[DoseOperator, ...] = ()
    """Other operators under which the robust goals must hold too."""
    least_weights: NDArray[np.float64] | None = None
    """Each weight must be 0, or at least this."""
    unnamed: Mapping[str, DoseRegion] = field(default_factory=dict)
    """The organs and targets that no goal speaks of. Tightening must not harm them."""
    unnamed_targets: frozenset[str] = frozenset()
    surroundings: Mapping[str, DoseRegion] = field(default_factory=dict)
    """Tissue away from the targets. Tightening must draw no streaks of dose through it."""
    machine: Machine | None = None
    """If the variables are its settings, and not the operator's weights."""
    full_calculation: FullCalculation | None = None
    """If the dose that is judged is not just the operator's."""
    let_operators: Mapping[float, tuple[DoseOperator, ...]] = field(default_factory=dict)
    """For each c of an LET goal: one for `operator`, and one for each of `scenarios`."""
    case: Case | None = None
    """It knows the prior courses, so a problem with total goals has one."""

    def region(self, name: str) -> DoseRegion:
        if name == ANYWHERE:
            return self._whole_grid
        return {**self.surroundings, **self.unnamed, **self.regions}[name]

    @cached_property
    def _whole_grid(self) -> DoseRegion:
        return VoxelRegion(self.operator.filled_rows, self.voxel_cc)

    @property
    def operators(self) -> tuple[DoseOperator, ...]:
        weighted = (each for own in self.let_operators.values() for each in own)
        return self.operator, *self.scenarios, *weighted

    @cached_property
    def totals(self) -> tuple[TotalDose, ...]:
        """For each way of adding the prior courses, one in each scenario."""
        goals = (goal for goal in self.prescription.goals if goal.total)
        return tuple(
            TotalDose(source, priors, grid)
            for priors, grid in dict.fromkeys(
                (e.priors, e.grid) for e in map(self.total_region, goals)
            )
            for source in range(1 + len(self.scenarios))
        )

    def total_region(self, goal: Goal) -> TotalRegion:
        assert self.case is not None and self.grid is not None
        return self.case.total_region(goal, self.grid)

    def cases(self, goal: Goal) -> range:
        """The doses in which the goal must hold, by their places among `operators` and `totals`."""
        count, first = 1 + len(self.scenarios), 0
        if goal.total:
            kinds = [each.priors for each in self.totals]
            first = len(self.operators) + kinds.index(self.total_region(goal).priors)
        elif goal.let_um_per_kev:
            first = count * (1 + [*self.let_operators].index(goal.let_um_per_kev))
        return range(first, first + (count if goal.robust else 1))

    def total_of(self, case: int) -> TotalDose | None:
        """None if that place of `cases` is an operator's own dose."""
        return self.totals[case - len(self.operators)] if case >= len(self.operators) else None

    def source_of(self, case: int) -> int:
        """The place in `operators` of the one behind that place of `cases`."""
        return total.source if (total := self.total_of(case)) else case

    @cached_property
    def targets_gy(self) -> dict[str, float]:
        """The targets that a goal asks dose for, with their prescribed doses."""
        volumes_cc = {name: region.volume_cc for name, region in self.regions.items()}
        implied_gy = replace(self.prescription, prescribed_gy={}).targets_gy(volumes_cc)
        stated_gy = self.prescription.prescribed_gy
        return {name: stated_gy[name] for name in implied_gy if name in stated_gy} or implied_gy

    def wished_gy(self, target: str, voxels: NDArray[np.int32]) -> NDArray[np.float32] | float:
        """Its prescribed dose or, if all its lower goals are totals, what each voxel lacks."""
        if target not in self.prescription.lacking_gy:
            return self.targets_gy[target]
        volumes_cc = {name: region.volume_cc for name, region in self.regions.items()}
        goal = self.prescription.deciding_goals(volumes_cc, total=True)[target]
        total = self.total_of(self.cases(goal)[0])
        assert total is not None
        lacking_gy = total.priors.lacking_gy(goal.dose_gy, total.prior[voxels])
        return lacking_gy.clip(max=self.targets_gy[target])

    def judge(
        self, goals: Sequence[Goal], dose_gy: NDArray[np.float32], workers: Workers
    ) -> list[Verdict]:
        names = list(dict.fromkeys(goal.structure for goal in goals))
        curves = workers.map(lambda name: dvh_of(self.regions[name], dose_gy), names)
        dvhs = dict(zip(names, curves, strict=True))
        return [judge(goal, dvhs[goal.structure]) for goal in goals]
