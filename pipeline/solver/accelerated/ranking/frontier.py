"""The best value that one goal can have while others hold: a point of a trade-off."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pipeline.core import Goal, Start
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.minimise import StageEnd, minimise
from pipeline.solver.accelerated.monitor import Monitor
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.setting import Box, Setting
from pipeline.solver.accelerated.stage import Stage
from pipeline.solver.accelerated.state import State, as_arrays, from_arrays
from pipeline.solver.bounds import ceiling_of


@dataclass(frozen=True)
class Furthest:
    end: StageEnd
    ceiling: Goal | None

    @property
    def start(self) -> Start:
        return Start(self.end.plan.weights, as_arrays(replace(self.end.state, plan=self.end.plan)))


def furthest(
    setting: Setting, goal: Goal, held: Sequence[Goal], start: Start, monitor: Monitor
) -> Furthest:
    """`goal` is one of the problem's, with a limit that is out of reach.

    It has no β bounds, which would give way if the value that it reaches were typed in as a goal.
    """
    problem = setting.problem
    box = Box(*problem.machine.bounds(eased=True)) if problem.machine else setting.box
    plan = Plan(setting, box.clip(Plan.of_weights(setting, start.weights).x))
    ceiling = ceiling_of(problem)
    stage = Stage(
        f"how far {goal.subject} can go",
        box,
        [*filter(None, [ceiling]), *held],
        [[goal]],
        secondary=constants.LOWER,
        first_scale=1 / constants.FACTOR,
        enough_cap=constants.MIDDLE_CAP,
    )
    return Furthest(
        minimise(stage, from_arrays(plan, start.state) or State(plan), monitor), ceiling
    )
