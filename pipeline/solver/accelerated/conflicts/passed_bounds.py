"""Where each β bound is passed, and what it gave way to."""

from pipeline.core import BoundResult, Goal
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.opponents import opponents
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.ranking.priorities import Outcome


def bound_results(plan: Plan, outcome: Outcome) -> tuple[BoundResult, ...]:
    """Where each bound is passed in `plan`, and what it gave way to."""
    return tuple(_result(bound, plan, outcome) for bound in outcome.bounds)


def _result(bound: Goal, plan: Plan, outcome: Outcome) -> BoundResult:
    if (worst := plan.worst_point(bound)) is None:
        return BoundResult(bound)
    (reached_gy, point), problem = worst, plan.setting.problem
    # A bound that follows its goal has moved since the stage began.
    now = {each.side: each for each in outcome.bounds}
    then = {each: now.get(each.side) for each in outcome.last.stage.bounds}
    own = next((each for each, moved in then.items() if moved == bound), bound)
    shares = {
        then.get(each) or each: share
        for each, share in opponents(outcome.last, own).items()
        if share > 0 and (then.get(each) or each in problem.prescription.levels)
        if each.side != bound.side  # that is its own goal
    }
    # A goal is the user's to change, so it is named before a bound that pulls only somewhat harder.
    least = constants.MINOR * max(shares.values(), default=0)
    goals = (
        g for g, share in shares.items() if g in problem.prescription.levels and share >= least
    )
    at_xyz_mm = plan.place_xyz_mm(point)
    return BoundResult(bound, reached_gy, at_xyz_mm, next(goals, next(iter(shares), None)))
