"""The two things that a descent is used for: meeting goals, and getting near unreachable ones."""

from collections.abc import Collection
from dataclasses import dataclass

from pipeline.solver.accelerated.course import Course
from pipeline.solver.accelerated.workspace import Limits, Plan, Workspace

_STEERED_ROUNDS, _MOST_ROUNDS, _SCORE_EVERY = 6, 300, 4
_FAINT_STEERING = 0.1
# Shares of the reference dose.
_NEAR_MISS, _WIDE_MISS, _NO_GAIN, _CONCESSIONS = 0.005, 0.05, 0.001, (0.001, 0.004, 0.02)
_NO_GAIN_SHARE = 0.015
_PATIENCE_ROUNDS, _SETTLING_ROUNDS = 4, 12


@dataclass(frozen=True)
class Attempt:
    plan: Plan
    """The first that kept the limits or, after a stall, the last."""
    succeeded: bool
    pulls: dict[int, float]
    """How hard each goal was pulling at the end."""


def attempt(work: Workspace, limits: Limits, start: Plan, steered: bool) -> Attempt:
    course = Course(work, limits, (), start, 1.0 if steered else _FAINT_STEERING)
    return _meet(course, limits, _STEERED_ROUNDS if steered else 1, _MOST_ROUNDS)


def approach(
    work: Workspace, limits: Limits, wanted: Collection[int], start: Plan, fallback: Plan
) -> Plan:
    """Lessen the wanted goals' squared shortfalls within the limits, which `fallback` keeps."""

    def distance(plan: Plan, concession: float = 0.0) -> float:
        shortfalls = (plan.shortfall_gy(goal) / work.scale.dose_gy for goal in wanted)
        return sum((shortfall + concession) ** 2 for shortfall in shortfalls) ** 0.5

    course = Course(work, limits, wanted, start, _FAINT_STEERING)
    best, plan, distances = fallback, fallback, []
    while course.rounds < _MOST_ROUNDS and distance(best) > 0:
        course.descend()
        if course.rounds % _SCORE_EVERY == 0:
            plan = course.score()
            course.learn_from(plan)
            if plan.keeps(limits):
                best = min(best, plan, key=distance)
            distances.append(distance(plan))
            least_gain = max(_NO_GAIN, _NO_GAIN_SHARE * distances[-1])
            if len(distances) > 5 and min(distances[2:-3]) - min(distances[-3:]) < least_gain:
                break
        elif course.rounds == 1 or course.rounds % 2 == 0:
            course.look_again()
    # While the wanted goals pull, the limits hold only on average. So give a little back.
    for concession in _CONCESSIONS:
        if distance(plan, concession) >= distance(best):
            break
        given_gy = concession * work.scale.dose_gy
        eased = {**limits, **{goal: plan.shortfall_gy(goal) + given_gy for goal in wanted}}
        course.keep(eased)
        settled = _meet(course, eased, 0, course.rounds + _SETTLING_ROUNDS).plan
        if settled.keeps(limits):
            return min(best, settled, key=distance)
    return best


def _meet(course: Course, limits: Limits, fewest_rounds: int, most_rounds: int) -> Attempt:
    shortfalls: list[float] = []
    strains: list[float] = []
    while True:
        course.descend()
        ripe = course.rounds >= fewest_rounds
        stalled = course.rounds >= most_rounds or _stalled(shortfalls, strains)
        if stalled or (ripe and course.shortfall <= 0) or course.rounds % _SCORE_EVERY == 0:
            plan = course.score()
            if stalled or (ripe and plan.keeps(limits)):
                return Attempt(plan, plan.keeps(limits), course.pulls)
            course.learn_from(plan)
        elif course.rounds == 1 or course.rounds % 2 == 0:
            # The first rounds are far from the end, so what was near a limit then is forgotten.
            course.look_again(afresh=course.rounds == 2 and not ripe)
        shortfalls.append(course.shortfall)
        strains.append(course.strain)


def _stalled(shortfalls: list[float], strains: list[float]) -> bool:
    """Whether both have all but stopped falling. The nearer the miss, the more patience."""
    recent = min(strains[-4:], default=1)
    patience = _PATIENCE_ROUNDS * (8 if recent < _NEAR_MISS else 2 if recent < _WIDE_MISS else 1)
    if len(shortfalls) < patience + 6:
        return False
    return all(
        min(each[-patience:]) >= 0.85 * min(each[3:-patience]) for each in (shortfalls, strains)
    )
