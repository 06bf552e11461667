"""The augmented Lagrangian L(x) of one round: the function that the descent minimises.

L(x) = σ ε S(x) + Σ over terms of the least, over the level b, of
       cost of the slack (b − limit) + ½ ρ ‖z − P(z)‖², where z = ±A x + u.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.sets import (
    Derivative,
    Doses,
    DoseSet,
    DoseVolumeSet,
    EveryPointSet,
    Parameters,
    Shifted,
    Sums,
    Vector,
)
from pipeline.solver.accelerated.slack import SlackCost
from pipeline.solver.accelerated.stage import Role, Stage, Term
from pipeline.solver.accelerated.state import State
from pipeline.solver.accelerated.working_set import TotalSlope, WorkingSet

_NEARLY, _MOST_NEWTON_STEPS = 1e-4, 60


class Penalty:
    """One term of L, as the state fixes it for a round. All its doses are signed."""

    def __init__(self, term: Term, stage: Stage, state: State, working: WorkingSet) -> None:
        self.term, self.dual, self.sets = term, state.duals[term.key], working.sets[term.key]
        dual, stated = self.dual, state.plan.setting.limit(term.goal)
        self.size = term.size(stated, stated if dual.exempt_cc else stated + dual.slack)
        self.cost = term.cost * (1 if term.role is Role.REQUIRED else state.scale)
        self.limit, self.cap = stated, state.cap * self.size
        self.lowest = working.lowest[term.key]
        """The least that the level b may be."""
        knee = math.inf
        if term.role is Role.BOUND:
            self.limit += dual.slack  # it follows the goal that it belongs to
            knee = float(np.float32(self.cost / dual.penalty))
            if stage.wished:
                self.lowest = self.limit - self.cap / 2
            else:  # ranking below every goal, it stays soft, and is aimed as far in as u may reach
                self.cap = constants.FIRST_CAP / 2 * self.size
                self.lowest = self.limit - self.cap
        elif not dual.exempt_cc:
            self.lowest = max(self.limit - self.cap * constants.MARGIN, self.lowest)

        origin = self.limit - (dual.slack if dual.exempt_cc else 0)
        self.slack_cost = SlackCost(self.cost, origin, _largest_shared_slack(term, stage, state))
        self.datum = self.slack_cost.at(self.lowest)
        smoothing = constants.SMOOTHING * state.cap / constants.FIRST_CAP
        self.parameters = [
            Parameters(each.aligned(u), self.lowest, smoothing, dual.exempt_cc, knee)
            for each, u in zip(self.sets, dual.multipliers, strict=True)
        ]

    def at(self, weights: Vector, doses: Sequence[Doses]) -> "TermValue":
        """Newton's method finds the level at which y, the pull of the sets, equals the cost."""
        measured = [
            (each, each.measure(weights, doses[each.scenario], parameters))
            for each, parameters in zip(self.sets, self.parameters, strict=True)
        ]
        rho, level = self.dual.penalty, self.lowest
        for steps in range(_MOST_NEWTON_STEPS, -1, -1):
            sums = Sums(*map(sum, zip(*(s.sums(z, level) for s, z in measured), strict=True)))
            cost, rising = self.slack_cost.slope(level), self.slack_cost.curvature(level)
            surplus = rho * sums.total - cost
            moved = max(level + surplus / (rho * sums.volume + rising or math.inf), self.lowest)
            settled = moved == level or abs(surplus) < cost * _NEARLY / 2
            if settled or self.term.role is Role.BOUND or not steps:
                break
            level = moved
        value = self.slack_cost.at(level) - self.datum + rho * sums.half_square
        return TermValue(self, measured, level, rho * sums.total, value)


def _largest_shared_slack(term: Term, stage: Stage, state: State) -> float:
    """Of the term's priority level; infinite unless it pays for the squares of its slacks."""
    sharing = [t for t in stage.terms if (t.role, t.priority) == (Role.WISHED, term.priority)]
    if term.role is not Role.WISHED or len(sharing) == 1 or not stage.squares:
        return math.inf
    return max(*(state.duals[each.key].slack for each in sharing), constants.LAST_CAP)


@dataclass(frozen=True, eq=False)
class TermValue:
    """One term of L, at one x."""

    penalty: Penalty
    measured: list[tuple[DoseSet, Shifted]]
    level: float
    """b: the signed dose at which its sets stand."""
    multiplier: float
    """y = ρ Σ (z − P(z))."""
    value: float

    @property
    def term(self) -> Term:
        return self.penalty.term

    @property
    def reached(self) -> float:
        return max(shifted.reached for _, shifted in self.measured)

    @property
    def shortfall(self) -> float:
        """Negative if the goal holds."""
        if self.reached == -math.inf and self.is_pinned:
            return self.level - self.penalty.limit  # at most; its points are not in view yet
        if not self.penalty.dual.exempt_cc:
            return self.reached - self.penalty.limit
        sets = [(s, z) for s, z in self.measured if isinstance(s, DoseVolumeSet)]
        return max(s.reached_as_stated(z) for s, z in sets) - self.penalty.limit

    @property
    def gives_way(self) -> bool:
        """Whether y has reached the cost of slack, so that slack is taken."""
        if self.term.role is Role.BOUND:
            ((each, shifted),) = self.measured
            return (
                each.stepped(shifted, self.level).scaled.max(initial=0) >= shifted.parameters.knee
            )
        at_cost = self.multiplier >= self.penalty.slack_cost.slope(self.level) * (1 - _NEARLY)
        return at_cost or bool(self.penalty.dual.exempt_cc)

    @property
    def is_pinned(self) -> bool:
        """Whether its level would be lower, if the working set had the points there."""
        penalty = self.penalty
        return (
            self.level <= penalty.lowest and penalty.lowest > penalty.limit and not self.gives_way
        )

    @property
    def next_level(self) -> float:
        """Where to look for its points in the next round."""
        limit, window = self.penalty.limit, constants.WINDOW * self.penalty.size**0.5
        fall = 0.0 if self.gives_way else max(window, constants.MINOR * (self.level - limit))
        return max(self.level - fall, limit)

    @property
    def excess(self) -> float:
        """Of a bound: the cost of all that passes it."""
        ((each, shifted),) = self.measured
        assert isinstance(each, EveryPointSet)
        return self.term.cost * each.excess(shifted, self.penalty.limit)


class Lagrangian:
    def __init__(self, stage: Stage, state: State, working: WorkingSet) -> None:
        self.setting, self.working, self.rows = state.plan.setting, working, working.rows
        self.penalties = [Penalty(term, stage, state, working) for term in stage.terms]
        sizes = [sum(len(s.points or ()) for s in each.sets) for each in self.penalties]
        self._by_size = self.penalties, sizes
        self.secondary = state.scale * stage.secondary
        """σ ε."""
        self.idle_curvature = constants.IDLE_CURVATURE * state.cap / constants.FIRST_CAP
        # A machine's limits that are no box are as stiff as a usual variable.
        scaling = state.memory.scaling if state.memory else np.empty(0)
        held = self.setting.problem.machine and scaling.any()
        self.machine_penalty = 1 / float(np.median(scaling[scaling > 0])) if held else 0.0

    def at(self, x: Vector) -> "Evaluation":
        setting = self.setting
        weights = setting.controls.weights(x) / setting.unit_gy
        doses = self.working.doses(x, weights)
        terms = setting.workers.shared_out(lambda each: each.at(weights, doses), *self._by_size)
        excess, by_x = setting.controls.excess(x)
        value = sum(each.value for each in terms) + self.machine_penalty * excess
        by_x *= self.machine_penalty
        slopes = None
        if self.secondary:
            band, slopes = setting.secondary.band(self.rows[0].rows, doses[0])
            cost_gy, cost_by_x = setting.controls.cost(x)
            integral = float(setting.secondary.integral @ weights)
            value += self.secondary * (band + integral + cost_gy / setting.unit_gy)
            by_x += self.secondary / setting.unit_gy * cost_by_x
        return Evaluation(self, x, value, terms, slopes, by_x, self.working.total_slopes)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """L at one x."""

    lagrangian: Lagrangian
    x: Vector
    value: float
    terms: list[TermValue]
    _slopes: Doses | None
    """Of the secondary objective, by the dose in each voxel that is read."""
    _by_x: Vector
    """The part of the gradient that does not pass through the dose."""
    _total_slopes: list[TotalSlope]

    def at(self, x: Vector) -> "Evaluation":
        return self.lagrangian.at(x)

    @property
    def is_convex(self) -> bool:
        return all(each.penalty.sets[0].is_convex for each in self.terms)

    @cached_property
    def giving_way(self) -> Role | None:
        """The higher of the two roles of goals, if a goal in that role gives way."""
        roles = Role.REQUIRED, Role.WISHED
        return next((role for role in roles if any(e.gives_way for e in self.of(role))), None)

    @property
    def datum(self) -> float:
        """What `value` leaves out: the slack that is taken at any x, with this working set."""
        return sum(each.datum for each in self.lagrangian.penalties)

    @property
    def next_levels(self) -> dict[str, float]:
        in_dose = (each for each in self.terms if not each.penalty.dual.exempt_cc)
        return {each.term.key: each.next_level for each in in_dose}

    def of(self, role: Role) -> list[TermValue]:
        return [each for each in self.terms if each.term.role is role]

    def gradient(self) -> Vector:
        lagrangian, into = self.lagrangian, self._cleared()
        if self._slopes is not None:
            into[0].by_voxel[lagrangian.rows[0].rows] = lagrangian.secondary * self._slopes
            into[0].by_weight[:] = lagrangian.secondary * lagrangian.setting.secondary.integral
        return self._gradient(self.terms, into) + self._by_x

    def gradient_of(self, term: TermValue) -> Vector:
        return self._gradient([term], self._cleared())

    def scaling(self) -> Vector:
        """The inverse of each variable's curvature, as far as the diagonal tells it."""
        lagrangian, setting, into = self.lagrangian, self.lagrangian.setting, self._cleared()
        if self._slopes is not None:
            rows = lagrangian.rows[0].rows
            into[0].by_voxel[rows] = lagrangian.secondary * setting.secondary.curvature(
                rows, self._slopes
            )
        for term in self.terms:
            for each, shifted in term.measured:
                each.add_curvature(
                    shifted, term.level, term.penalty.dual.penalty, into[each.scenario]
                )
        diagonal = into[0].by_weight
        for operator, (by_voxel, _) in zip(lagrangian.rows, self._folded(into, 2), strict=True):
            by_row, own = np.zeros(len(by_voxel)), by_voxel[operator.rows]
            idle = lagrangian.idle_curvature * own.sum() / max(len(own), 1)
            by_row[operator.rows] = own + (idle or float(not diagonal.any()))
            diagonal += operator.diagonal(by_row)
        diagonal = np.maximum(diagonal, constants.LEAST_CURVATURE * diagonal.mean())
        diagonal = setting.controls.curvature(self.x, diagonal / setting.unit_gy**2)
        return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)

    def _gradient(self, terms: Iterable[TermValue], into: list[Derivative]) -> Vector:
        """Σ ρ Aᵀ(z − P(z)): the paper's CQ directions, summed."""
        setting = self.lagrangian.setting
        for term in (term for term in terms if term.multiplier):
            for each, shifted in term.measured:
                each.add_gradient(
                    shifted, term.level, term.penalty.dual.penalty, into[each.scenario]
                )
        by_weight = into[0].by_weight
        for operator, (by_voxel, _) in zip(
            self.lagrangian.rows, self._folded(into, 1), strict=True
        ):
            by_weight += operator.gradient(by_voxel)
        return setting.controls.gradient(self.x, by_weight / setting.unit_gy)

    def _folded(self, into: list[Derivative], order: int) -> list[Derivative]:
        """One for each operator. By the chain rule, a total's part goes to that of its new dose."""
        count = len(self.lagrangian.rows)
        for (source, rows, slopes), (by_total, _) in zip(
            self._total_slopes, into[count:], strict=True
        ):
            into[source].by_voxel[rows] += slopes**order * by_total[rows]
        return into[:count]

    def _cleared(self) -> list[Derivative]:
        """One for each dose that is read. They share the part by weight."""
        lagrangian = self.lagrangian
        by_weight = np.zeros(lagrangian.setting.problem.operator.column_count)
        read = [*(each.rows for each in lagrangian.rows), *(e.rows for e in self._total_slopes)]
        for rows, by_voxel in zip(read, lagrangian.working.scratch, strict=True):
            by_voxel[rows] = 0
        return [Derivative(by_voxel, by_weight) for by_voxel in lagrangian.working.scratch]
