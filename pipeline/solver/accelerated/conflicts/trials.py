"""Further stages that are run only to explain a plan. They share one budget of cycles."""

from collections.abc import Sequence
from dataclasses import replace

from pipeline.core import Goal
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.certificates import linear
from pipeline.solver.accelerated.minimise import StageEnd, minimise
from pipeline.solver.accelerated.monitor import Monitor
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.ranking.priorities import Outcome
from pipeline.solver.accelerated.stage import Stage
from pipeline.solver.accelerated.state import State


class Trials:
    """The budget is in cycles, so that a result does not depend on the clock."""

    def __init__(self, outcome: Outcome, monitor: Monitor, cycles: int) -> None:
        self.box, self._monitor, self.cycles_left = outcome.box, monitor, cycles
        self.outcome = outcome
        ceiling, plan = outcome.ceiling, outcome.plan
        self.ceiling = [ceiling] if ceiling and not plan.missed([ceiling]) else []
        """Every trial requires it."""
        self.plans = [plan, Plan(plan.setting, self.box.low)]
        """All that have been found, beginning with the least dose that there can be."""
        self.plans += dict.fromkeys(end.plan for end in outcome.nearest.values())

    @property
    def is_convex(self) -> bool:
        setting = self.outcome.plan.setting
        return all(setting.sets(goal)[0].is_convex for goal in setting.problem.prescription.goals)

    @property
    def may_go_on(self) -> bool:
        return self.cycles_left >= constants.CYCLES_PER_ROUND and self._monitor.stop is None

    def meeting(self, goals: Sequence[Goal]) -> list[Plan]:
        """The known plans that meet these goals."""
        asked = [*self.ceiling, *goals]
        return [plan for plan in self.plans if not any(plan.missed([goal]) for goal in asked)]

    def nearest(
        self, goal: Goal, held: Sequence[Goal], start: State, title: str, share: float
    ) -> StageEnd:
        """A stage that brings `goal` as near as it can be with `held` met."""
        self.plans += linear.likely_plans(start.plan.setting, [goal], [*self.ceiling, *held])
        return self.run(Stage(title, self.box, held, [[goal]]), start, share)

    def run(self, stage: Stage, start: State, share: float) -> StageEnd:
        """`share` is the part of the cycles left that this trial may use."""
        before = self._monitor.cycles
        stage = replace(
            stage,
            title=f"{stage.title}; trials end by cycle {before + self.cycles_left}",
            required=[*self.ceiling, *stage.required],
            enough_cap=constants.LAST_CAP if self.is_convex else constants.MIDDLE_CAP,
            most_cycles=min(int(self.cycles_left * share) + 1, stage.most_cycles, self.cycles_left),
        )
        end = minimise(stage, start, self._monitor)
        self.cycles_left -= self._monitor.cycles - before
        if not stage.hulls:
            self.plans.append(end.plan)
        return end
