"""The plan for goals that cannot all be met: a sequence of stages, one priority level at a time.

docs/solvers.md gives the three rules that it keeps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from pipeline.core import ANYWHERE, Goal
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.certificates import linear
from pipeline.solver.accelerated.minimise import StageEnd, minimise
from pipeline.solver.accelerated.monitor import Monitor
from pipeline.solver.accelerated.opponents import opponents
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.ranking.scoring import highest_score
from pipeline.solver.accelerated.setting import Box
from pipeline.solver.accelerated.stage import Stage
from pipeline.solver.accelerated.state import State
from pipeline.solver.bounds import bounds_of


@dataclass(frozen=True)
class Outcome:
    plan: Plan
    last: StageEnd
    """The stage that shaped the plan."""
    ceiling: Goal | None
    nearest: Mapping[Goal, StageEnd] = field(default_factory=dict)
    """For each goal that was given up, the stage that showed how near it can get."""

    @property
    def box(self) -> Box:
        return self.last.stage.box

    @property
    def bounds(self) -> list[Goal]:
        """The β bounds, where those of the missed goals follow the levels that were reached."""
        return _bounds(self.plan, self.plan.setting.problem.prescription.levels)


@dataclass
class _Decided:
    """What has been settled for the levels so far."""

    met: list[Goal] = field(default_factory=list)
    missed: list[list[Goal]] = field(default_factory=list)
    """By level."""
    floors: list[Goal] = field(default_factory=list)
    """The missed goals and their bounds, eased as far as they may give way to lower goals."""


def by_priority(
    levels: Sequence[Sequence[Goal]], ceiling: Goal | None, first: StageEnd, monitor: Monitor
) -> Outcome:
    """Meet all that can be met in each of `levels` in turn, under the ceiling.

    `first` is the stage that tried to meet every goal at once. Its state and its box are used.
    """
    box, last, decided = first.stage.box, first, _Decided()
    nearest: dict[Goal, StageEnd] = {}
    scored = [goal for level in levels for goal in level if goal.points is not None]
    levels = [level for level in levels if level[0].points is None]
    levels = [[ceiling], *levels] if ceiling else levels
    balanced: StageEnd | None = None
    for level in levels:
        lost: list[Goal] = []
        held = [*decided.met, *decided.floors]
        # No dose at all would meet upper goals, so they need no trial.
        in_play = [*level, *held]
        if not all(goal.upper for goal in in_play) and (missed := last.plan.missed(in_play)):
            title = f"trying to meet {named(missed)}"
            stage = Stage(title, box, held, [level], enough_cap=constants.FIRST_CAP, rough=True)
            end = _tried(stage, last.state, monitor)
            last, lost = _with_near_misses_met(end, _sharing(level, end), monitor)
            nearest |= dict.fromkeys(lost, end)
        decided.met += [goal for goal in level if goal not in lost]
        decided.missed += [lost] if lost else []
        if lost and (scored or level is not levels[-1]) and monitor.stop is None:
            last = balanced = _balanced(decided, last, balanced, monitor, final=False)
            decided.floors += _floors(last.plan, lost)
        if monitor.stop:
            return Outcome(last.plan, last, ceiling, nearest)
    if scored:
        goals, held = [goal for goal in scored if not goal.second], [*decided.met, *decided.floors]
        end = highest_score(goals, held, replace(last, stage=first.stage), monitor)
        return Outcome(end.plan, end, ceiling, nearest)
    # The stages so far were rough. If one misjudged a goal, the lowest that is in doubt goes too.
    end = _balanced(decided, last, balanced, monitor, final=True)
    if not end.succeeded and not last.plan.missed(end.stage.required):
        end = replace(end, plan=last.plan)
    while not end.succeeded and monitor.stop is None:
        failed = end.plan.missed(end.stage.required)
        doubtful = {*failed, *opponents(end, failed[0]).keys()} & {*decided.met}
        lowest = next((level for level in reversed(levels) if doubtful & {*level}), [])
        if not (lost := [goal for goal in lowest if goal in doubtful]) and not decided.floors:
            break
        lost = end.plan.missed(lost) or lost[:1]
        every = [*lost, *(goal for level in decided.missed for goal in level)]
        by_level = [own for level in levels if (own := [goal for goal in level if goal in every])]
        met = [goal for goal in decided.met if goal not in lost]
        decided = _Decided(met, by_level, decided.floors if lost else [])
        nearest |= dict.fromkeys(lost, end)
        end = _balanced(decided, end, None, monitor, final=True)
    return Outcome(end.plan, end, ceiling, nearest)


def _tried(stage: Stage, state: State, monitor: Monitor) -> StageEnd:
    """A descent can seem to stall on its way to very large weights.

    So on a small matrix, linear programming has its say before a goal is given up.
    """
    end = minimise(stage, state, monitor)
    if end.given_up and monitor.stop is None:
        for plan in linear.likely_plans(state.plan.setting, stage.wished[0], stage.required):
            plan = Plan(plan.setting, stage.box.clip(plan.x))
            if not plan.missed(stage.goals):
                return replace(end, plan=plan, state=replace(end.state, plan=plan))
    return end


def _with_near_misses_met(
    end: StageEnd, lost: list[Goal], monitor: Monitor
) -> tuple[StageEnd, list[Goal]]:
    """One more stage, without the hopeless goals. It returns the last stage, and what is lost."""
    if (near := _near_misses(lost, end)) and monitor.stop is None:
        wished = [goal for goal in end.stage.wished[0] if goal in near or goal not in lost]
        stage = replace(end.stage, title=f"trying to meet {named(near)}", wished=[wished])
        if not (again := _tried(stage, end.state, monitor)).given_up:
            return again, [goal for goal in lost if goal not in near]
    return end, lost


def _sharing(level: Sequence[Goal], end: StageEnd) -> list[Goal]:
    """The level's missed goals and, where those fight mostly within the level, their opponents."""
    sharing = set(missed := [goal for goal in end.given_up if goal in level])
    for goal in missed if len(missed) < len(level) else ():
        shares = {each: v for each, v in opponents(end, goal).items() if each not in missed}
        if next(iter(shares), None) in level:
            least = constants.MINOR * max(shares.values())
            sharing |= {each for each, share in shares.items() if share > least}
    return [goal for goal in level if goal in sharing]


def _near_misses(lost: Sequence[Goal], end: StageEnd) -> list[Goal]:
    """Those that may be missed only because hopeless goals of their level pulled against them.

    One whose chief opponent is lost too shares the shortfall with it, unless it lacks very little.
    """
    shortfalls_gy = {goal: end.plan.shortfall_gy(goal) for goal in end.plan.missed(lost)}
    little_gy = constants.SMALL_DOSE * end.plan.setting.unit_gy
    return [
        goal
        for goal, gy in shortfalls_gy.items()
        if gy < constants.MINOR * max(shortfalls_gy.values())
        if gy < little_gy or next(iter(opponents(end, goal)), None) not in lost
    ]


def _balanced(
    decided: _Decided, last: StageEnd, earlier: StageEnd | None, monitor: Monitor, final: bool
) -> StageEnd:
    """The missed goals come as near as the bounds allow, and those of a level share their lack.

    `earlier` is the last such stage. Its multipliers are still the best to go on from.
    """
    state, lost = last.state, [goal for level in decided.missed for goal in level]
    bounds = _bounds(state.plan, [*decided.met, *lost])
    if lost and state.plan.setting.problem.grid is None:  # a bare matrix has no "anywhere"
        bounds = [each for each in bounds if each.structure != ANYWHERE]
    stage = Stage(
        f"how near {named(lost)} can get" if lost else "keeping cold and hot spots within bounds",
        last.stage.box,
        [*decided.met, *decided.floors],
        decided.missed,
        bounds,
        secondary=constants.LOWER,
        squares=True,
        first_scale=earlier.state.scale if earlier else 1 / constants.FACTOR,
        enough_cap=constants.LAST_CAP if final else constants.MIDDLE_CAP,
        rough=not final,
    )
    if earlier:
        state = replace(state, duals={**state.duals, **earlier.state.duals})
    return minimise(stage, state, monitor)


def _floors(plan: Plan, missed: Sequence[Goal]) -> list[Goal]:
    """Each goal, less what it concedes; and its bounds, as far as the plan keeps them."""
    sides = {goal.side for goal in missed}
    own = [each for each in _bounds(plan, missed) if each.side in sides]
    room = constants.CONCESSION
    worst = (replace(each, dose_gy=plan.verdict(each).reached_gy) for each in plan.passed(own))
    kept = [*(each for each in own if not plan.worst_point(each)), *worst]
    conceded = [
        replace(each, dose_gy=each.dose_gy * (1 + room if each.upper else 1 - room))
        for each in kept
        if each.dose_gy > 0 and each.structure != ANYWHERE
    ]
    return [*(plan.eased(goal, room) for goal in missed), *conceded]


def _bounds(plan: Plan, goals: Sequence[Goal]) -> list[Goal]:
    """Those of these goals, and the one on the whole grid."""
    reached_gy = {goal: plan.verdict(goal).reached_gy for goal in plan.missed(goals)}
    return bounds_of(plan.setting.problem, reached_gy, goals)


def named(goals: Sequence[Goal]) -> str:
    """For a stage's title."""
    return f"{goals[0]}{f' and {len(goals) - 1} more' * (len(goals) > 1)}"
