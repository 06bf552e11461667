"""For each member of a conflict, a value that no plan on these beams can get beyond."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pipeline.core import Goal
from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.certificates import linear
from pipeline.solver.accelerated.certificates.certificate import (
    Certificate,
    Cover,
    Multipliers,
    relaxed,
)
from pipeline.solver.accelerated.conflicts.contradictions import contradiction
from pipeline.solver.accelerated.conflicts.cuts import multipliers_by_cuts
from pipeline.solver.accelerated.conflicts.trials import Trials
from pipeline.solver.accelerated.conflicts.values import rounded
from pipeline.solver.accelerated.minimise import StageEnd
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.sets import DoseSet, HullSet, MeanSet
from pipeline.solver.accelerated.sets.points import ConvexPointSet
from pipeline.solver.accelerated.stage import Stage
from pipeline.solver.bounds import is_hot_spot
from pipeline.structures import pieces_of

Refutes = Callable[[Mapping[Goal, Goal]], bool]
"""Whether it is proved that no plan meets a group, with some of its goals at other limits."""
_HALVINGS = 40


def proved_bounds(
    goals: Sequence[Goal], ends: Sequence[StageEnd], trials: Trials, share: float
) -> dict[Goal, float]:
    """In each goal's own unit. A group that is not proved impossible has none.

    `ends` are stages in which the group was at its nearest, and the first is the one to go on
    from. `share` is the part of the trials' cycles that may be spent.
    """
    plan = ends[0].plan
    problem = plan.setting.problem

    def contradicts(changed: Mapping[Goal, Goal]) -> bool:
        return bool(contradiction([changed.get(goal, goal) for goal in goals], problem))

    proofs: list[Refutes] = [contradicts]
    # A goal that is not linear in A x is left out, which only relaxes.
    plain = [goal for goal in goals if goal.on_own_dose and not goal.curved]
    # The hulls of dose-volume sets seldom prove more than a contradiction does, and cost more.
    is_convex = not any(relaxed(goal, plan.setting.region(goal))[0] for goal in plain)
    # A certificate speaks of A x, so it says nothing of a dose that is calculated otherwise.
    if plain and not problem.full_calculation and (is_convex or not contradicts({})):
        proofs += [each.refutes for each in _certificates(plain, ends, trials, share)]
    proofs = [each for each in proofs if each({})]
    bounds = {}
    for goal in goals if proofs else ():
        if (bound := _furthest(goal, proofs, plan)) is not None:
            bounds[goal] = bound
    return bounds


def proved_limit(goal: Goal, rest: Sequence[Goal], end: StageEnd, trials: Trials) -> float | None:
    """The value that `goal` cannot get beyond while the `rest` hold; None without a proof.

    `end` is the stage that took it as far as it would go, towards a limit that is out of reach.
    """
    problem = end.plan.setting.problem

    def contradicts(changed: Mapping[Goal, Goal]) -> bool:
        own = changed.get(goal, goal)
        return any(contradiction([own, *each], problem) for each in ((), *zip(rest)))

    # Goals that hardly pull would add little to a proof, and make its search much longer.
    pulls = {each.term.goal: each.multiplier for each in end.evaluation.terms}
    least = constants.NEGLIGIBLE * max(pulls.values())
    pulling = [goal, *(each for each in rest if pulls.get(each, 0) > least)]
    plain = [each for each in pulling if each.on_own_dose and not each.curved]
    proofs: list[Refutes] = [contradicts]
    if goal in plain and not problem.full_calculation:
        proofs += [each.refutes for each in _certificates(plain, [end], trials, 1.0)]
    proofs = [each for each in proofs if each({})]
    return _furthest(goal, proofs, end.plan) if proofs else None


def _certificates(
    goals: list[Goal], ends: Sequence[StageEnd], trials: Trials, share: float
) -> Iterator[Certificate]:
    setting, start = ends[0].plan.setting, ends[0]
    asked = [*goals, *trials.ceiling]
    if all(goal.upper for goal in goals):
        return
    cover = Cover(setting, min((each.dose_gy for each in trials.ceiling), default=math.inf))
    exempting = [goal for goal in goals if relaxed(goal, setting.region(goal))[0]]
    eased = next(iter(start.plan.missed(goals)), goals[0])
    if linear.is_small(setting):
        rows = linear.all_rows(setting, asked)
        optima = (linear.least_easing(setting, [goal], rows, cover.ceiling_gy) for goal in goals)
        yield from (Certificate(setting, each.multipliers, cover) for each in optima if each)
        return
    if not exempting:
        yield from (Certificate(setting, _multipliers(end, asked), cover) for end in ends)
    if not trials.may_go_on or (not trials.ceiling and any(goal.upper for goal in exempting)):
        return
    few_points = all(is_hot_spot(setting.problem, goal) for goal in exempting)
    last = ends[-1]
    if exempting:
        stage = Stage(
            f"looking for a proof that {eased} cannot be met",
            setting.box,
            [goal for goal in goals if goal != eased],
            [[eased]],
            hulls={goal: _hulls(goal, start.plan, cover.ceiling_gy) for goal in exempting},
            most_cycles=constants.MOST_CYCLES // (30 if few_points else 10),
        )
        last = trials.run(stage, start.state, share)
        if all(each.shortfall < each.penalty.cap for each in last.evaluation.terms):
            return  # the hulls do not conflict, so there is no such proof
        yield Certificate(setting, _multipliers(last, asked), cover)
    if few_points:
        for multipliers in multipliers_by_cuts(asked, eased, [start.plan, last.plan], cover):
            yield Certificate(setting, multipliers, cover)


def _hulls(goal: Goal, plan: Plan, ceiling_gy: float) -> list[DoseSet]:
    """One for each scenario. Of an organ, only the part with much dose can matter."""
    setting, region = plan.setting, plan.setting.region(goal)
    exempt = relaxed(goal, region)[0] / setting.unit_cc
    utmost = max(ceiling_gy, goal.dose_gy) / setting.unit_gy if goal.upper else 0.0
    hulls: list[DoseSet] = []
    for scenario in setting.problem.cases(goal):
        pieces = pieces_of(
            region, plan.doses_gy[scenario] >= goal.upper * goal.dose_gy * constants.MINOR
        )
        hulls.append(HullSet(goal, scenario, region, pieces, setting.unit_cc, exempt, utmost))
    return hulls


def _multipliers(end: StageEnd, goals: Sequence[Goal]) -> list[Multipliers]:
    """y = ρ (z − P(z)), of the convex sets of these goals."""
    setting, found = end.plan.setting, []
    for value in (
        each for each in end.evaluation.terms if each.term.goal in goals and each.multiplier
    ):
        goal, rho = value.term.goal, value.penalty.dual.penalty
        for each, shifted in value.measured:
            if isinstance(each, MeanSet):
                y = np.array([rho * each.sums(shifted, value.level).total])
                found.append(Multipliers(goal, y, np.ones(1), y * each.row))
            elif isinstance(each, ConvexPointSet) and each.points is not None:
                y = each.residuals(shifted, value.level) * np.float32(rho * each.volume)
                by_voxel = np.zeros(setting.problem.operator.row_count, np.float32)
                each.points.spread(y, by_voxel)
                volumes_cc = np.broadcast_to(each.volume, y.shape) * np.float64(setting.unit_cc)
                by_weight = setting.transposed(each.scenario, by_voxel)
                found.append(Multipliers(goal, y.astype(np.float64), volumes_cc, by_weight))
    return found


def _furthest(goal: Goal, proofs: Sequence[Refutes], plan: Plan) -> float | None:
    """The easiest limit of `goal` that is still refuted; None if even the easiest of all is."""

    def is_refuted(limit: float) -> bool:
        return any(each({goal: goal.with_limit(limit)}) for each in proofs)

    if not goal.at_most or goal.ntcp:
        easy = 100.0 * bool(goal.ntcp)
    elif goal.on_volume:
        whole = 100.0 if goal.volume_unit == "%" else plan.setting.region(goal).volume_cc
        easy = replace(goal, volume=whole).limit
    else:
        easy = goal.shown(plan.setting.unit_gy / constants.NEGLIGIBLE)
    if is_refuted(easy):
        return None
    hard = goal.limit
    for _ in range(_HALVINGS):
        middle = (hard + easy) / 2
        hard, easy = (middle, easy) if is_refuted(middle) else (hard, middle)
    bound = rounded(hard, up=not goal.at_most)
    return max(bound, goal.limit) if goal.at_most else min(bound, goal.limit)
