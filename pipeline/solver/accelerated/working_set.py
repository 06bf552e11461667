"""The points and voxels that a stage works on: those whose dose is, or lately was, near a level.

A descent reads only these, which makes a cycle several times cheaper than a full dose.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.core import RowOperator, kernel
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.sets import Doses, DoseSet, Vector
from pipeline.solver.accelerated.stage import Role, Stage, Term
from pipeline.solver.accelerated.state import State


class TotalSlope(NamedTuple):
    """The derivative of a total dose by the new one, in the voxels where that total is read."""

    source: int
    rows: NDArray[np.int32]
    slopes: Doses | float


class WorkingSet:
    """Made anew for each stage. It remembers where it was last chosen, so that x can go back."""

    def __init__(self, stage: Stage, state: State) -> None:
        self._stage, self._setting = stage, state.plan.setting
        self.sets = {
            term.key: list(stage.hulls.get(term.goal) or self._setting.sets(term.goal))
            for term in stage.terms
        }
        self.lowest: dict[str, float] = {}
        """For each term, the lowest level for which its points are enough."""
        self.rows: list[RowOperator] = []
        """For each operator, A on the voxels that are read."""
        self.total_slopes: list[TotalSlope] = []
        """For each total, at the x whose `doses` were last taken."""
        problem = self._setting.problem
        counts = [problem.operator.row_count] * (len(problem.operators) + len(problem.totals))
        self.scratch = [np.zeros(count, np.float32) for count in counts]
        """For each operator and then each total, a place for every voxel."""
        self._doses = [np.zeros(count, np.float32) for count in counts]
        self._worst = [np.zeros((2, count), np.float32) for count in counts]
        """Likewise, the highest dose of late in each voxel, and minus the lowest."""
        self._background: Doses | None = None
        self.chosen_at = self._x = state.plan.x
        self.gained, self.misled = 0.0, False
        """How far L has fallen since the last choice; and whether the choice before hid more."""
        self.correct(state.plan)
        self.choose(state, {}, afresh=True)

    def doses(self, x: Vector, weights: Vector) -> list[Doses]:
        """For each operator and total, until the next call. `weights` are those of `x`."""
        if x is not self._x:
            for rows, dose in zip(self.rows, self._doses, strict=False):
                rows.dose(weights.astype(np.float32), dose)
                if self._background is not None:
                    dose[rows.rows] += self._background[rows.rows]
            self._x = x
            self._add_priors([each.rows for each in self.total_slopes])
        return self._doses

    def _add_priors(self, read: list[NDArray[np.int32]]) -> None:
        """Bring each total up to date, on its own rows."""
        totals, unit_gy = self._setting.problem.totals, np.float32(self._setting.unit_gy)
        self.total_slopes = []
        for total, rows, dose in zip(totals, read, self._doses[len(self.rows) :], strict=True):
            new_gy = unit_gy * self._doses[total.source][rows]
            total_gy = total.of(new_gy, rows)
            dose[rows] = total_gy / unit_gy
            slopes = total.priors.slope(new_gy, total_gy)
            self.total_slopes.append(TotalSlope(total.source, rows, slopes))

    def correct(self, plan: Plan) -> None:
        """Take the background dose anew: what A x leaves out of the plan's. It changes slowly."""
        if self._setting.problem.full_calculation:
            self._background = plan.background_gy / np.float32(self._setting.unit_gy)

    def choose(self, state: State, levels: Mapping[str, float], afresh: bool = False) -> None:
        """From the full dose of the state's plan. `afresh` forgets the earlier doses.

        `levels` has, by `Term.key`, any that have fallen since the state's slacks were set.
        """
        setting, plan = self._setting, state.plan
        window = constants.WINDOW * (state.cap / constants.FIRST_CAP) ** 0.5
        modelled = [dose_gy * np.float32(1 / setting.unit_gy) for dose_gy in plan.modelled_gy]
        forgotten, count = math.inf if afresh else window / 3, len(modelled)
        for scenario, operator in enumerate(setting.problem.operators):
            dose = modelled[scenario]
            dose = dose if self._background is None else dose + self._background
            into = self._doses[scenario], self._worst[scenario]
            _follow(operator.filled_rows, dose, forgotten, *into)
        unit_gy = np.float32(setting.unit_gy)
        for case, total in enumerate(setting.problem.totals, count):
            # A prior course has dose where no beamlet has, so every voxel is followed.
            dose = total.of(unit_gy * self._doses[total.source]) / unit_gy
            _follow(np.arange(len(dose)), dose, forgotten, self._doses[case], self._worst[case])
        self._choose_points(state, levels, window)
        weights = (setting.controls.weights(plan.x) / setting.unit_gy).astype(np.float32)
        self.rows = [
            tiles.on_rows(self._rows_read(scenario, window), weights, modelled[scenario])
            for scenario, tiles in enumerate(setting.tiles)
        ]
        self._add_priors([self._rows_read(case, window) for case in range(count, len(self._doses))])
        self.chosen_at = self._x = plan.x
        self.gained = 0.0

    def _choose_points(self, state: State, levels: Mapping[str, float], window: float) -> None:
        def near(term: Term) -> list[DoseSet]:
            dual = state.duals[term.key]
            limit = self._setting.limit(term.goal)
            level = limit + (0 if dual.exempt_cc else dual.slack)
            level = min(level, levels.get(term.key, level))
            reach = constants.WINDOW if term.role is Role.BOUND else window
            reach *= term.size(limit, level) ** 0.5
            self.lowest[term.key] = level - reach / 2
            return [
                each.near(
                    self._worst[each.scenario][int(each.sign < 0)], level - reach, dual.exempt_cc
                )
                for each in self.sets[term.key]
            ]

        found = list(self._setting.workers.map(near, self._stage.terms))
        self.sets = dict(zip(self.sets, found, strict=True))

    def _rows_read(self, scenario: int, window: float) -> NDArray[np.int32]:
        """An operator's include those of the totals that are made from its dose."""
        problem, marks = self._setting.problem, self.scratch[scenario]
        filled = problem.operators[problem.source_of(scenario)].filled_rows
        marks.fill(0)
        for each in (each for sets in self.sets.values() for each in sets):
            reads = scenario in (each.scenario, problem.source_of(each.scenario))
            if reads and each.points is not None:
                each.points.spread(np.ones(len(each.points), np.float32), marks)
        if self._stage.secondary and scenario == 0:
            marks[self._setting.secondary.near(self._worst[0][0], window)] = 1
        return filled[marks[filled] != 0]


@kernel
def _follow(rows: NDArray, now: NDArray, forgotten: float, dose: NDArray, worst: NDArray) -> None:
    for row in rows:
        dose[row] = now[row]
        worst[0, row] = max(now[row], worst[0, row] - forgotten)
        worst[1, row] = max(-now[row], worst[1, row] - forgotten)
