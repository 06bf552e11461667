"""A conflict is a group of goals that cannot be met together, in which every goal is needed."""

from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.core import Goal
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.certificates import linear
from pipeline.solver.accelerated.conflicts.trials import Trials
from pipeline.solver.accelerated.minimise import StageEnd
from pipeline.solver.accelerated.opponents import opponents
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.ranking.priorities import named
from pipeline.solver.accelerated.stage import Stage

_SHARE = 0.25  # of the cycles left, for any one trial


@dataclass(frozen=True)
class Group:
    goals: tuple[Goal, ...]
    proof: str = ""
    """For a group that no dose at all could meet: why."""
    minimal: bool = True


def ranked_opponents(goal: Goal, stall: StageEnd) -> dict[Goal, float]:
    """The stated goals that rank no lower than `goal`, in the way of `opponents`."""
    levels = stall.plan.setting.problem.prescription.levels
    others = [each for each in levels if each != goal and each.rank <= goal.rank]
    # A goal that was missed earlier stands in the stage at an eased limit, with its bound.
    by_text = {(each.side, each.text): each for each in others}
    by_side = {each.side: each for each in stall.plan.missed(others)}
    shares: dict[Goal, float] = {}
    for each, share in opponents(stall, goal).items():
        stated = by_text.get((each.side, each.text))
        if stated := stated or by_side.get(each.side):
            shares[stated] = shares.get(stated, 0.0) + share
    return shares | {each: 0.0 for each in others if each not in shares}


def group_of(goal: Goal, stall: StageEnd, known: Sequence[Group], trials: Trials) -> Group | None:
    """The conflict that cost `goal` its limit; None if it was lost only to those that are `known`.

    `stall` is the stage in which it came nearest. Meeting goals is quick, and giving up is slow.
    So the group is built up from the strongest opponents, and only then pruned.
    """
    sure = True

    def plan_for(goals: list[Goal]) -> Plan | None:
        nonlocal sure
        if trials.may_go_on and not trials.meeting(goals):
            trials.plans += linear.likely_plans(stall.plan.setting, goals, trials.ceiling)
        if found := trials.meeting(goals):
            return found[-1]
        sure &= trials.may_go_on
        if not trials.may_go_on:
            return None
        end = trials.run(Stage(f"trying {named(goals)}", trials.box, goals), stall.state, _SHARE)
        missed = end.plan.missed(end.stage.goals)
        sure &= end.finished or not missed
        return None if missed else end.plan

    def completes_a_conflict(other: Goal) -> bool:
        return any({*group, other}.issuperset(each.goals) for each in known)

    shares, group = ranked_opponents(goal, stall), [goal]
    candidates, lost = list(shares), trials.outcome.plan.missed(shares)
    # If it gives way largely to a goal that is missed itself, one trial may settle it.
    least = constants.MINOR * max(shares.values(), default=0)
    follows = any(shares[g] >= least and g in each.goals for g in lost for each in known)
    if follows and plan_for([goal, *(each for each in candidates if each not in lost)]):
        return None
    # Few goals are out of reach by themselves, so the first trial is of two.
    group += [each for each in candidates if not completes_a_conflict(each)][:1]
    while (plan := plan_for(group)) is not None:
        open_ = (each for each in plan.missed(candidates) if not completes_a_conflict(each))
        if (other := next(open_, None)) is None:
            return None
        group.append(other)
    for member in reversed(group):
        others = [each for each in group if each != member]
        if others and trials.may_go_on and plan_for(others) is None:
            group = others
    return Group(tuple(group), minimal=sure and trials.may_go_on)
