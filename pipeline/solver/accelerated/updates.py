"""How the state changes between descents. Each function takes a state and returns the next."""

import math
from dataclasses import replace

import numpy as np

from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.lagrangian import Evaluation, TermValue
from pipeline.solver.accelerated.sets import DoseVolumeSet, Multiplier
from pipeline.solver.accelerated.stage import Role, Stage
from pipeline.solver.accelerated.state import Dual, State
from pipeline.solver.bounds import bounds_of


def started(stage: Stage, earlier: State) -> State:
    """The state to begin a stage with. It keeps the earlier multipliers, brought to its scale."""
    plan, setting = earlier.plan, earlier.plan.setting
    wished = [term for term in stage.terms if term.role is Role.WISHED]
    totals = [
        earlier.duals[t.key].multiplier / t.cost
        for t in wished
        if t.key in earlier.duals and not t.priority
    ]
    factor = stage.first_scale / max([*totals, stage.first_scale])
    plan.score(term.goal for term in wished)
    duals = {key: dual.scaled(factor) for key, dual in earlier.duals.items()}
    for term in stage.terms:
        slack = plan.shortfall_gy(term.goal) / setting.unit_gy if term in wished else 0.0
        sets = stage.hulls.get(term.goal) or setting.sets(term.goal)
        limit = setting.limit(term.goal)
        first = 1 / term.size(limit, limit + slack)
        dual = duals.get(term.key)
        if dual is None or len(dual.multipliers) != len(sets):
            dual = Dual(first, (Multiplier(),) * len(sets))
        elif term.role is not Role.BOUND:
            softer = (earlier.cap / stage.first_cap) ** sets[0].exponent
            stiffness = max(softer, first * (stage.secondary or 1) / dual.penalty)
            dual = dual.stiffened(stiffness, sets[0].exponent, stage.first_cap)
        duals[term.key] = replace(dual, slack=slack, exempt_cc=None)
    return _with_bounds_following(stage, State(plan, duals, stage.first_cap, stage.first_scale))


def stepped(stage: Stage, state: State, now: Evaluation) -> State:
    """Step each multiplier, u ← z − P(z), and adapt its penalty ρ so that u stays under the cap."""
    assert state.memory is not None
    totals = [each.multiplier for each in now.terms]
    duals = {each.term.key: _stepped(each, stage, state, max(totals)) for each in now.terms}
    growths = [dual.penalty / state.duals[key].penalty for key, dual in duals.items()]
    growth = math.exp(np.average(np.log(growths), weights=totals)) if any(totals) else 1.0
    state = replace(state, duals={**state.duals, **duals}, memory=state.memory.steepened(growth))
    return _with_bounds_following(stage, state)


def rescaled(stage: Stage, state: State, factor: float) -> State:
    """With σ times `factor`. The multipliers of all that σ scales change with it."""
    optional = (term.key for term in stage.terms if term.role is not Role.REQUIRED)
    duals = {key: state.duals[key].scaled(factor) for key in optional}
    return replace(state, duals={**state.duals, **duals}, scale=state.scale * factor)


def calibrated(stage: Stage, state: State, now: Evaluation) -> State:
    """With each set's offset such that its sample of points agrees with the report."""
    plan, duals = state.plan, dict(state.duals)
    for value in now.terms:
        goal, dual = value.term.goal, duals[value.term.key]
        multipliers = list(dual.multipliers)
        for at, (each, shifted) in enumerate(value.measured):
            reached = shifted.reached
            if dual.exempt_cc and isinstance(each, DoseVolumeSet):
                reached = each.reached_as_stated(shifted)
            if each.is_sampled and math.isfinite(reached) and value.term.role is not Role.BOUND:
                spare = plan.verdict(goal, each.scenario).spare_gy / plan.setting.unit_gy
                exact = value.penalty.limit - spare
                if each.points is None or exact > value.penalty.lowest - constants.WINDOW / 4:
                    offset = multipliers[at].offset + exact - reached
                    multipliers[at] = multipliers[at]._replace(offset=offset)
        duals[value.term.key] = replace(dual, multipliers=tuple(multipliers))
    return replace(state, duals=duals)


def _stepped(value: TermValue, stage: Stage, state: State, largest_total: float) -> Dual:
    penalty, exponent = value.penalty, value.measured[0][0].exponent
    is_bound = value.term.role is Role.BOUND
    multipliers = tuple(each.stepped(shifted, value.level) for each, shifted in value.measured)
    used = max(float(each.scaled.max(initial=0)) for each in multipliers) / penalty.cap
    # A term that hardly pulls yet may catch up faster, since it cannot upset the descent.
    lag = largest_total / value.multiplier / constants.FACTOR if value.multiplier else 1.0
    growth = min(max(used, 1.0) ** exponent, np.clip(lag, constants.FACTOR, constants.FACTOR**2))
    if lag > constants.FACTOR and value.shortfall > 0 and not (is_bound or value.gives_way):
        growth = max(growth, constants.FACTOR)
    holds = value.reached <= max(value.level, penalty.limit) + constants.MARGIN * penalty.cap
    if holds and 0 < used < 1 / constants.FACTOR:  # needlessly stiff, which slows the descent
        least = state.scale * (stage.secondary or 1) / penalty.size / penalty.dual.penalty
        growth = max(used * constants.FACTOR, 1 / constants.FACTOR, min(least, 1.0))
    dual = Dual(penalty.dual.penalty, multipliers, value.multiplier, *_slack(value, stage))
    return dual.stiffened(float(growth), exponent, penalty.cap)


def _slack(value: TermValue, stage: Stage) -> tuple[float, float | None]:
    """The next `Dual.slack` and `Dual.exempt_cc`."""
    term, penalty = value.term, value.penalty
    if term.role is Role.BOUND:
        return penalty.dual.slack, None
    sets = [(s, z) for s, z in value.measured if isinstance(s, DoseVolumeSet)]
    missed = term.role is Role.WISHED and value.gives_way and value.shortfall > 0
    if sets and missed and term.goal.on_volume:
        # A goal on a volume gives way in volume, so its set moves to where its dose is.
        beyond_cc = max(each.volume_beyond_cc(shifted, penalty.limit) for each, shifted in sets)
        if beyond_cc < sets[0][0].region.volume_cc * (1 - constants.CONCESSION):
            return value.shortfall, beyond_cc
    return value.next_level - penalty.limit, None


def _with_bounds_following(stage: Stage, state: State) -> State:
    """The β bounds of the wished goals move to the levels that those goals have reached."""
    if not stage.wished or not stage.bounds:
        return state
    setting, duals = state.plan.setting, dict(state.duals)
    reached_gy = {
        term.goal: abs(setting.limit(term.goal) + duals[term.key].slack) * setting.unit_gy
        for term in stage.terms
        if term.role is Role.WISHED
    }
    bounds = bounds_of(setting.problem, reached_gy, stage.goals)
    moved = {each.side: each for each in bounds}
    # Then only a cold spot can raise the levels, and a hot spot is too high a price for filling it.
    only_upper = all(goal.upper for goal in reached_gy)
    for term in (term for term in stage.terms if term.role is Role.BOUND):
        bound = moved.get(term.goal.side, term.goal)
        slack = setting.limit(bound) - setting.limit(term.goal)
        slack = min(slack, 0.0) if only_upper else slack
        duals[term.key] = replace(duals[term.key], slack=slack)
    return replace(state, duals=duals)
