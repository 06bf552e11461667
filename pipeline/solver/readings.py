"""The doses that goals are judged on: the plan's own, an LET-weighted one, or a total.

Each scenario and each LET weighting is an operator. A total is a function of an operator's dose.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, InputError
from pipeline.core import DoseOperator, Goal, Influence
from pipeline.structures import DoseRegion, PriorSum

Array = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class TotalDose:
    """An operator's dose with the prior courses added, at the centres of its voxels."""

    source: int
    """The operator's place in `Problem.operators`."""
    priors: PriorSum
    grid: Grid

    @cached_property
    def prior(self) -> Array:
        return self.priors.on_grid(self.grid)

    def of(self, new_gy: Array, rows: NDArray[np.int32] | slice = slice(None)) -> Array:
        """`new_gy` has the dose in those rows."""
        return self.priors.total_gy(new_gy, self.prior[rows])


def let_operators(
    beamlets: Influence, goals: Sequence[Goal], regions: Mapping[str, DoseRegion], robust: bool
) -> dict[float, tuple[DoseOperator, ...]]:
    """For each c of an LET goal, the weighted matrix in each scenario that counts."""
    found: dict[float, tuple[DoseOperator, ...]] = {}
    for c in dict.fromkeys(goal.let_um_per_kev for goal in goals if goal.let_um_per_kev):
        own = [goal for goal in goals if goal.let_um_per_kev == c]
        require_let(beamlets, own[0])
        rows = np.unique(np.concatenate([regions[goal.structure].rows_read for goal in own]))
        cases = [(beamlets.matrix, beamlets.let)]
        cases += [(each.matrix, each.let) for each in beamlets.scenarios if robust]
        found[c] = tuple(
            let.weighted(matrix, rows, c, beamlets.rbe or 1.0) for matrix, let in cases if let
        )
    return found


def require_let(beamlets: Influence, goal: Goal) -> None:
    if beamlets.let is not None:
        return
    if beamlets.radiations == {"photons"}:
        cause, remedy = "these are photons", "Leave out the goal's LET"
    else:
        cause = "these beamlets have none"
        remedy = "Calculate them anew with our proton engine, by `dvsf beamlets`"
    raise InputError(
        f'{beamlets.source}: "{goal}" needs the LET of protons, but {cause}. {remedy}.'
    )
