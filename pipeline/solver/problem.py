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
from pipeline.structures import DoseRegion, VoxelRegion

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

    def region(self, name: str) -> DoseRegion:
        if name == ANYWHERE:
            return self._whole_grid
        return {**self.surroundings, **self.unnamed, **self.regions}[name]

    @cached_property
    def _whole_grid(self) -> DoseRegion:
        return VoxelRegion(self.operator.filled_rows, self.voxel_cc)

    @property
    def operators(self) -> tuple[DoseOperator, ...]:
        return self.operator, *self.scenarios

    def cases(self, goal: Goal) -> range:
        """The places in `operators` under which the goal must hold."""
        return range(len(self.operators) if goal.robust else 1)

    @cached_property
    def targets_gy(self) -> dict[str, float]:
        """The targets that a goal asks dose for, with their prescribed doses."""
        volumes_cc = {name: region.volume_cc for name, region in self.regions.items()}
        implied_gy = replace(self.prescription, prescribed_gy={}).targets_gy(volumes_cc)
        stated_gy = self.prescription.prescribed_gy
        return {name: stated_gy[name] for name in implied_gy if name in stated_gy} or implied_gy

    def judge(
        self, goals: Sequence[Goal], dose_gy: NDArray[np.float32], workers: Workers
    ) -> list[Verdict]:
        names = list(dict.fromkeys(goal.structure for goal in goals))
        curves = workers.map(lambda name: dvh_of(self.regions[name], dose_gy), names)
        dvhs = dict(zip(names, curves, strict=True))
        return [judge(goal, dvhs[goal.structure]) for goal in goals]
