"""What one goal costs another: the best of the second, for several limits of the first."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from pipeline.core import Ceiling, Goal, Prescription, Start, Stop, Workers
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.conflicts import Trials, proved_limit, rounded
from pipeline.solver.accelerated.monitor import Monitor
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.ranking.frontier import Furthest, furthest
from pipeline.solver.accelerated.ranking.priorities import Outcome
from pipeline.solver.accelerated.setting import Setting
from pipeline.solver.bounds import ceiling_of
from pipeline.solver.problem import Problem

# Of its dose: the most that the second goal gives up, and how far beyond reach a goal is aimed.
_GIVEN_UP, _RAISED, _LOWERED = 0.1, 1.25, 0.25
_PROOF_CYCLES = 160


@dataclass(frozen=True)
class FrontierPoint:
    goals: dict[Goal, Goal]
    """Each goal that has another limit here, with the goal that has that limit."""
    start: Start
    """A plan that meets them."""
    bound: float | None
    """In the second goal's unit: no plan gets beyond this. None without a proof."""


def frontier(
    problem: Problem,
    vary: Goal,
    against: Goal,
    count: int,
    start: Start,
    workers: Workers,
    on_cycle: Callable[[int, str], Stop | None],
) -> Iterator[FrontierPoint]:
    """From the loosest limit of `vary` that matters to the tightest, each from the one before.

    `start` is the prescription's own plan. Goals that it misses are held where it has them.
    """
    base = Plan.of_weights(Setting(problem, workers), start.weights)
    monitor = Monitor((), lambda cycles, note, _: on_cycle(cycles, note))
    others = [goal for goal in problem.prescription.goals if goal not in (vary, against)]
    eased = {goal: _held_at(goal, base) for goal in base.missed(others)}
    held = [eased.get(goal, goal) for goal in others]

    def best(goal: Goal, also: Sequence[Goal], start: Start) -> tuple[Goal, Furthest]:
        reached_gy = base.verdict(goal).reached_gy
        aim = replace(_alone(goal), dose_gy=reached_gy * (_LOWERED if goal.upper else _RAISED))
        if goal.on_volume:
            aim = _alone(goal).with_limit(0.0 if goal.at_most else _whole(goal, problem))
        own = replace(problem, prescription=_with_goals(problem, [*held, *also, aim]))
        with threadpool_limits(1):
            return aim, furthest(Setting(own, workers), aim, [*held, *also], start, monitor)

    aim, found = best(against, (), start)
    loose = _held_at(vary, _in(base, found))
    given_up = _held_at(against, base, _GIVEN_UP)
    tight = _held_at(vary, _in(base, best(vary, [given_up], start)[1]))
    competes = (loose.limit - tight.limit) * (1 if vary.at_most else -1) > 0
    for at, limit in enumerate(np.linspace(loose.limit, tight.limit, count if competes else 1)):
        varied = _alone(vary).with_limit(rounded(float(limit), vary.at_most))
        if at:
            aim, found = best(against, [varied], found.start)
        if monitor.stop:
            return
        plan = _in(base, found)
        varied = _held_at(varied, plan) if plan.missed([varied]) else varied
        trials = Trials(Outcome(found.end.plan, found.end, found.ceiling), monitor, _PROOF_CYCLES)
        with threadpool_limits(1):
            bound = proved_limit(aim, [varied, *held], found.end, trials)
        yield FrontierPoint(
            {**eased, vary: varied, against: _held_at(against, plan)}, found.start, bound
        )


def _alone(goal: Goal) -> Goal:
    """With one level, and no points."""
    return replace(goal, acceptable=None, mandatory=None, points=None, steps=())


def _in(base: Plan, found: Furthest) -> Plan:
    return Plan.of_weights(base.setting, found.end.plan.weights)


def _whole(goal: Goal, problem: Problem) -> float:
    return 100.0 if goal.volume_unit == "%" else problem.region(goal.structure).volume_cc


def _held_at(goal: Goal, plan: Plan, room: float = constants.ROOM) -> Goal:
    """With the limit that the plan meets, less that share of its dose, as one would type it."""
    factor = 1 + room if goal.upper else 1 - room
    if goal.on_volume:
        limit = plan.verdict(replace(goal, dose_gy=goal.dose_gy / factor)).achieved
    else:
        limit = goal.shown(plan.verdict(goal).reached_gy * factor)
    return _alone(goal).with_limit(rounded(limit, goal.at_most))


def _with_goals(problem: Problem, goals: Sequence[Goal]) -> Prescription:
    """The prescribed doses and the ceiling stay those of the stated goals."""
    ceiling = ceiling_of(problem)
    return replace(
        problem.prescription,
        goals=tuple(goals),
        prescribed_gy=problem.prescription.prescribed_gy or problem.targets_gy,
        ceiling=Ceiling(ceiling.dose_gy if ceiling else np.inf),
    )
