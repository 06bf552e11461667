"""The sum of the constraints and the steering, on the rows that matter just now."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pipeline.core import RowOperator, kernel
from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.constraint import Constraint
from pipeline.solver.accelerated.sets import Doses, DoseSet, Vector
from pipeline.solver.accelerated.space import Plan, Space


class Objective:
    """Only the nominal dose is steered."""

    def __init__(self, space: Space, constraints: Sequence[Constraint], steering: float) -> None:
        self._space, self.constraints, self.steering = space, constraints, steering
        self._operators = space.problem.operators
        self._by_voxel = [np.zeros(each.row_count, np.float32) for each in self._operators]
        self._doses = [np.zeros(each.row_count, np.float32) for each in self._operators]
        self._worst = [np.zeros((2, each.row_count), np.float32) for each in self._operators]
        """For each scenario, the highest dose of late in each voxel, and minus the lowest."""
        self._afresh, self._limit_stiffness = True, 0.0
        self._x = np.empty(0)
        self._rows: list[RowOperator] = []
        self._unmodelled_gy: Doses | None = None

    def correct(self, plan: Plan) -> None:
        """What a machine's weights leave out of its dose changes slowly, so it is carried along."""
        if self._space.problem.machine:
            self._unmodelled_gy = plan.doses_gy[0] - plan.modelled_gy[0]

    def look(self, plan: Plan, window: float, depth: float, afresh: bool = False) -> float:
        """Choose the points and rows anew: those that are, or lately were, near a level."""
        space, workers = self._space, self._space.workers
        forgotten, self._afresh = math.inf if afresh or self._afresh else window / 3, False
        for case, (operator, dose_gy) in enumerate(
            zip(self._operators, plan.modelled_gy, strict=True)
        ):
            if self._unmodelled_gy is not None:
                dose_gy = dose_gy + self._unmodelled_gy
            into = self._doses[case], self._worst[case]
            _follow(operator.filled_rows, dose_gy, 1 / space.dose_gy, forgotten, *into)
        edges = {each: each.edge(window) for each in self.constraints}
        for own in self.constraints:
            own.begin(depth)

        def look(pair: tuple[Constraint, DoseSet]) -> None:
            pair[1].look(self._worst[pair[1].case][int(pair[1].sign < 0)], edges[pair[0]])

        list(workers.map(look, self._sets()))
        for operator, by_voxel in zip(self._operators, self._by_voxel, strict=True):
            by_voxel[operator.filled_rows] = 0
        for _, each in self._sets():
            if each.points is not None:
                each.points.spread(np.ones(len(each.points), np.float32), self._by_voxel[each.case])
        if self.steering:
            self._by_voxel[0][space.steering.watched(self._worst[0][0], window)] = 1
        self._move_to(plan.x)
        x, per_gy = self._weights.astype(np.float32), np.float32(1 / space.dose_gy)
        self._rows = []
        for case, operator in enumerate(self._operators):
            rows = operator.filled_rows[self._by_voxel[case][operator.filled_rows] != 0]
            self._rows.append(space.tiles[case].on_rows(rows, x, plan.modelled_gy[case] * per_gy))
        return self.measure(plan.x)

    @property
    def steering_force(self) -> float:
        return self.steering and self.steering * self._space.steering.force(self._weights)

    def value(self, x: Vector) -> float:
        self._move_to(x)
        for rows, dose in zip(self._rows, self._doses, strict=True):
            rows.dose(self._weights.astype(np.float32), dose)
            if self._unmodelled_gy is not None:
                dose[rows.rows] += self._unmodelled_gy[rows.rows] / np.float32(self._space.dose_gy)
        return self.measure(x)

    def measure(self, x: Vector) -> float:
        """As `value`, with the dose as it stands."""
        space = self._space
        self._move_to(x)
        value = sum(each.value(self._weights, self._doses) for each in self.constraints)
        self._clear()
        excess, self._on_controls = space.controls.excess(x)
        value += self._limit_stiffness * excess
        self._on_controls *= self._limit_stiffness
        if self.steering:
            where = self._rows[0].rows, self._doses[0], self._by_voxel[0]
            value += space.steering.value(self._weights, *where, self.steering)
            cost_gy, slope = space.controls.cost(x)
            value += self.steering * cost_gy / space.dose_gy
            self._on_controls += self.steering / space.dose_gy * slope
        return value

    def gradient(self) -> Vector:
        """Once, after `value` or `measure`."""
        gradient = np.zeros(self._operators[0].column_count)
        if self.steering:
            gradient += self.steering * self._space.steering.integral
        return self._pulled(self.constraints, gradient) + self._on_controls

    def gradient_of(self, constraint: Constraint) -> Vector:
        self._clear()
        return self._pulled([constraint], np.zeros(self._operators[0].column_count))

    def scaling(self) -> Vector:
        """The inverse of each weight's curvature, as far as the diagonal tells it."""
        diagonal = np.zeros(self._operators[0].column_count)
        self._clear()
        for own, each in self._sets():
            each.stiffen(own.level, own.weight, self._by_voxel[each.case], diagonal)
        if self.steering:
            where = self._rows[0].rows, self._doses[0], self._by_voxel[0]
            self._space.steering.stiffen(*where, self.steering)
        for rows, by_voxel in zip(self._rows, self._by_voxel, strict=True):
            by_row, own_rows = np.zeros(len(by_voxel)), by_voxel[rows.rows]
            slack = tuning.SLACK_CURVATURE * own_rows.sum() / max(len(own_rows), 1)
            by_row[rows.rows] = own_rows + (slack or float(not diagonal.any()))
            diagonal += rows.diagonal(by_row)
        diagonal = np.maximum(diagonal, tuning.LEAST_CURVATURE * diagonal.mean())
        diagonal = self._space.controls.curvature(self._x, diagonal / self._space.dose_gy**2)
        self._limit_stiffness = float(np.median(diagonal))
        return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)

    def _pulled(self, constraints: Sequence[Constraint], gradient: Vector) -> Vector:
        for own in (own for own in constraints if own.force):
            for each in own.sets:
                each.pull(own.level, own.weight, self._by_voxel[each.case], gradient)
        for rows, by_voxel in zip(self._rows, self._by_voxel, strict=True):
            gradient += rows.gradient(by_voxel)
        return self._space.controls.gradient(self._x, gradient / self._space.dose_gy)

    def _move_to(self, x: Vector) -> None:
        if x is not self._x:
            self._x, self._weights = x, self._space.controls.weights(x) / self._space.dose_gy

    def _sets(self) -> list[tuple[Constraint, DoseSet]]:
        return [(own, each) for own in self.constraints for each in own.sets]

    def _clear(self) -> None:
        for rows, by_voxel in zip(self._rows, self._by_voxel, strict=True):
            by_voxel[rows.rows] = 0


@kernel
def _follow(
    rows: NDArray, dose_gy: NDArray, per_gy: float, forgotten: float, dose: NDArray, worst: NDArray
) -> None:
    for row in rows:
        dose[row] = dose_gy[row] * per_gy
        worst[0, row] = max(dose[row], worst[0, row] - forgotten)
        worst[1, row] = max(-dose[row], worst[1, row] - forgotten)
