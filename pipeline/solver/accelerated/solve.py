"""A whole solve: meet all goals or, failing that, level by level; and explain what gave way."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pipeline.core import Cost, DoseOperator, Goal, Machine, Solution, Start, Stop, Workers
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.conflicts import Explainer, bound_results
from pipeline.solver.accelerated.minimise import StageEnd, minimise
from pipeline.solver.accelerated.minimum import decide_spots
from pipeline.solver.accelerated.monitor import Monitor
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.ranking.priorities import Outcome, by_priority
from pipeline.solver.accelerated.sets import Vector
from pipeline.solver.accelerated.setting import Box, Setting
from pipeline.solver.accelerated.stage import Stage
from pipeline.solver.accelerated.state import State, as_arrays, from_arrays
from pipeline.solver.accelerated.tighten import tighten
from pipeline.solver.bounds import bounds_of, ceiling_of
from pipeline.solver.problem import OnCycle, Problem


def solve_accelerated(
    problem: Problem,
    workers: Workers,
    on_cycle: OnCycle,
    tightening: bool = False,
    explain: bool = True,
    start: Start | None = None,
) -> Solution:
    setting, goals = Setting(problem, workers), problem.prescription.goals
    monitor, ceiling = Monitor(goals, on_cycle), ceiling_of(problem)
    stated = [ceiling] if ceiling and problem.prescription.ceiling else []
    required = [*dict.fromkeys(problem.prescription.levels), *stated]
    hasty = len(setting.box.low) > constants.FEW_BEAMLETS
    stage = Stage("", setting.box, required, bounds=bounds_of(problem), secondary=1, hasty=hasty)
    stage, state = _first(stage, setting, start, monitor)

    outcome = _planned(stage, state, monitor)
    met_before_minimum = problem.least_weights is not None and not outcome.plan.missed(goals)
    if problem.least_weights is not None:
        outcome = _with_minimum_weight(stage, outcome, monitor)
    # The score says what each lost goal costs, and the search has already tried to win it back.
    missed = outcome.plan.missed(goals)
    explain &= not missed or any(goal.points is None for goal in missed)
    explainer = Explainer(outcome, monitor, constants.MOST_CYCLES if explain else 0)
    if (levels := explainer.levels_with_bystanders_first()) and monitor.stop is None:
        outcome = by_priority(levels, ceiling, outcome.last, monitor)
    if start and _is_better(state.plan, outcome):
        outcome = replace(outcome, plan=state.plan)
    conflicts = explainer.conflicts(outcome)

    tightening &= monitor.stop is None
    plan = tighten(outcome, monitor) if tightening else outcome.plan
    return Solution(
        solver="accelerated",
        weights=plan.weights,
        stop=monitor.stop or (Stop.STALLED if plan.missed(goals) else Stop.GOALS_MET),
        cycles=monitor.cycles,
        history_cycles=np.arange(1, monitor.cycles + 2),
        history_spare_gy=np.array([*monitor.history_gy, [plan.verdict(g).spare_gy for g in goals]]),
        conflicts=tuple(conflicts),
        met_before_minimum=met_before_minimum,
        untightened=outcome.plan.weights if tightening else None,
        least_weights=problem.least_weights,
        bounds=bound_results(plan, outcome),
        state=as_arrays(outcome.last.state),
        ceiling_gy=outcome.ceiling.dose_gy if outcome.ceiling else None,
        explained=explain,
    )


def _first(
    stage: Stage, setting: Setting, start: Start | None, monitor: Monitor
) -> tuple[Stage, State]:
    """The stage that tries for every goal at once, and the state that it starts from."""
    machine, afresh = setting.problem.machine, replace(stage, least_rounds=constants.ROUNDS)
    if start is None:
        x = _drafted(stage, setting, machine, monitor) if machine else setting.first_x()
        return afresh, State(Plan(setting, x))
    x = Plan.of_weights(setting, start.weights).x
    if machine and np.any(setting.box.clip(x) != x):
        eased = Box(*machine.bounds(eased=True))
        stage, afresh = replace(stage, box=eased), replace(afresh, box=eased)
    plan = Plan(setting, stage.box.clip(x))
    if (state := from_arrays(plan, start.state)) is None:
        return afresh, State(plan)
    return replace(stage, first_scale=state.scale, going_on=True), state


def _drafted(stage: Stage, setting: Setting, machine: Machine, monitor: Monitor) -> Vector:
    """A machine's first settings follow a rough plan of ideal fluence."""

    def draft(operator: DoseOperator, cost: Cost) -> Vector:
        problem = replace(setting.problem, operator=operator, machine=None, full_calculation=None)
        plain = Setting(problem, setting.workers, cost)
        rough = replace(
            stage,
            title="drafting the fluence",
            box=plain.box,
            least_rounds=constants.ROUNDS,
            most_cycles=constants.MANY_ROUNDS * constants.CYCLES_PER_ROUND,
        )
        return minimise(rough, State(Plan(plain, plain.first_x())), monitor).state.plan.weights

    return machine.start(draft)


def _planned(stage: Stage, state: State, monitor: Monitor) -> Outcome:
    """`stage` requires every goal."""
    problem = state.plan.setting.problem
    ceiling, end = ceiling_of(problem), minimise(stage, state, monitor)
    if not end.succeeded and problem.machine:
        eased = Box(*problem.machine.bounds(eased=True))
        end = replace(end, stage=replace(stage, box=eased))
    elif not end.succeeded:
        end = _from_other_starts(end, monitor)
    if end.succeeded:
        return Outcome(end.plan, end, ceiling if ceiling in stage.required else None)
    return by_priority(problem.prescription.ranks, ceiling, end, monitor)


def _from_other_starts(end: StageEnd, monitor: Monitor) -> StageEnd:
    """With few beamlets a stall is often a local minimum, and other starts are cheap.

    If none meets every goal, the one that misses the fewest is the best to go on from.
    """
    stage, setting = end.stage, end.plan.setting
    if len(end.plan.x) > constants.FEW_BEAMLETS or end.evaluation.is_convex:
        return end
    x, random = setting.first_x(), np.random.default_rng(0)
    trial = Stage("trying another start", stage.box, stage.required)
    for drawn in (x + x.mean()) * random.exponential(0.5, (constants.RESTARTS, len(x))):
        start = State(Plan(setting, stage.box.clip(drawn)))
        if monitor.stop:
            break
        if (found := minimise(trial, start, monitor)).succeeded:
            faint = replace(stage, secondary=constants.NEGLIGIBLE, least_rounds=0)
            return (
                bounded if (bounded := minimise(faint, found.state, monitor)).succeeded else found
            )
        end = min(end, found, key=lambda each: len(each.plan.missed(stage.required)))
    return end


def _with_minimum_weight(stage: Stage, outcome: Outcome, monitor: Monitor) -> Outcome:
    stage = replace(stage, secondary=1 / constants.FACTOR, least_rounds=0, first_scale=1)
    kept = [outcome.plan.eased(goal, constants.ROOM) for goal in stage.required]
    closing = replace(stage, title="closing light spots", required=kept, bounds=outcome.bounds)
    state, box = decide_spots(closing, replace(outcome.last.state, plan=outcome.plan), monitor)
    return _planned(replace(stage, box=box), state, monitor)


def _is_better(start: Plan, outcome: Outcome) -> bool:
    """Whether the plan that a run began with can stand, and misses less than the new one."""
    problem, plan = start.setting.problem, outcome.plan
    if not plan.missed(problem.prescription.levels) or np.any(outcome.box.clip(start.x) != start.x):
        return False
    levels: Sequence[Sequence[Goal]] = problem.prescription.ranks
    if outcome.ceiling and start.missed([outcome.ceiling]):
        return False
    if scored := [goal for goal in problem.prescription.goals if goal.points is not None]:
        scores = [sum(each.verdict(goal).points or 0 for goal in scored) for each in (start, plan)]
        above = [level for level in levels if level[0].points is None]
        lacks = [each.shortfalls(above) for each in (start, plan)]
        return (lacks[0], -scores[0]) < (lacks[1], -scores[1])
    counts = [[len(each.missed(level)) for level in levels] for each in (start, plan)]
    return counts[0] <= counts[1] and start.shortfalls(levels) < plan.shortfalls(levels)
