"""The method of multipliers: a few steps of descent, and then a step of each multiplier."""

import math
from collections.abc import Callable

import numpy as np

from pipeline.core import Goal
from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.constraint import Bound, Constraint
from pipeline.solver.accelerated.descent import Descent
from pipeline.solver.accelerated.objective import Objective
from pipeline.solver.accelerated.space import Box, Plan
from pipeline.solver.accelerated.task import Task


class Rounds:
    def __init__(self, task: Task, start: Plan, box: Box) -> None:
        space, self.plan = start.space, start
        self.goals = {goal: Constraint(goal, space, tuning.PRICE) for goal in task.goals}
        self.bounds = [Bound(goal, space) for goal in task.bounds]
        for goal in task.goals[len(task.ranks[0]) :] if task.needs_first else ():
            self.goals[goal].start_at(start.shortfall_gy(goal))
        self.objective = Objective(space, [*self.goals.values(), *self.bounds], task.steering)
        self.descent = Descent(self.objective, start.x, box)
        self.depth, self.count = tuning.FIRST_DEPTH, 0
        self._gain, self._surprised, self._last_seen = 0.0, False, start.x
        self.objective.correct(start)
        self.objective.look(start, self._window, self.depth)
        self._scaling = self.objective.scaling()

    def descend(self, go_on: Callable[[], bool], length: float = 1) -> None:
        for each in self.objective.constraints:
            each.begin(self.depth)
        value, steps = self.objective.measure(self.descent.x), int(length * tuning.STEPS_PER_ROUND)
        self._gain += value - self.descent.run(value, self._scaling, go_on, steps)
        self.plan, self.count = Plan(self.plan.space, self.descent.x), self.count + 1
        if self.count == 1 or self.count % 2 == 0 or self._surprised:
            self._look(value_seen=self.objective.measure(self.descent.x))

    def confine(self, box: Box) -> None:
        self.descent.box, self.descent.x = box, np.clip(self.descent.x, box.floor, box.ceiling)
        self.objective.value(self.descent.x)

    def learn(self, least_weight: float) -> None:
        constraints = self.objective.constraints
        forces, before = [c.force for c in constraints], [c.weight for c in constraints]
        for each in constraints:
            each.learn(self.depth, least_weight, max(forces))
        if any(forces):
            growths = np.log([each.weight for each in constraints]) - np.log(before)
            self.descent.stiffen(math.exp(np.average(growths, weights=forces)))

    def calibrate(self) -> None:
        """Bring the sets' own measure into line with the report's."""
        plan, unit_gy = self.plan, self.plan.space.dose_gy
        self.objective.correct(plan)
        self.objective.look(plan, self._window, self.depth)
        for each in self.goals.values():
            for own in each.sets:
                exact = each.limit - plan.verdict(each.pursued(), own.case).spare_gy / unit_gy
                if own.points is None or exact > each.level - self._window / 2:
                    own.calibrate(exact)
        self.objective.measure(plan.x)

    def wake(self) -> None:
        """A goal that has just swung inside its limit has no pull, though it shaped the plan.

        This gives it one again. It spoils the multipliers, so no descent may follow.
        """
        for each in self.goals.values():
            deepest = self.depth * each.unit
            if not each.force and each.shortfall > -tuning.STRIDE * deepest:
                for own in each.sets:
                    own.shift = own.shift + (deepest / 2 - each.shortfall)
        self.objective.measure(self.descent.x)

    def rivals_of(self, constraint: Constraint) -> dict[Goal, float]:
        """At rest, the pulls cancel. Each rival in turn cancels the most of what is left, and
        comes with that amount, as a share of this one's pull."""
        left = self.objective.gradient_of(constraint)
        metric = self._scaling * self.descent.free(left)
        whole, rivals = float(left @ (metric * left)) or 1.0, {}
        pulls = {
            goal: self.objective.gradient_of(each)
            for goal, each in {**self.goals, **{each.goal: each for each in self.bounds}}.items()
            if each.force and each is not constraint
        }
        while pulls:
            shares = {goal: -float(pull @ (metric * left)) / whole for goal, pull in pulls.items()}
            goal = max(shares, key=shares.__getitem__)
            rivals[goal], left = shares[goal], left + pulls.pop(goal)
        return rivals

    @property
    def _window(self) -> float:
        return tuning.WINDOW * (self.depth / tuning.FIRST_DEPTH) ** 0.5

    def _look(self, value_seen: float) -> None:
        """Take in the full dose. If the descent has lived on what it could not see, go back."""
        objective, x = self.objective, self.descent.x
        # The start is far from the end, so what was near a limit then is forgotten.
        value = objective.look(self.plan, self._window, self.depth, afresh=self.count == 2)
        self._surprised = value - value_seen > self._gain
        if self._surprised:
            while (nearer := objective.value(halfway := (x + self._last_seen) / 2)) < value:
                x, value = halfway, nearer
                if np.allclose(x, self._last_seen, rtol=tuning.LAST_DEPTH):
                    break
            objective.value(x)
            if x is not self.descent.x:
                self.descent.x, self.plan = x, Plan(self.plan.space, x)
        self._last_seen, self._gain, self._scaling = x, 0.0, objective.scaling()
