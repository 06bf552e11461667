"""What to do after each round: stop, or change the cap or σ. docs/solvers.md has it as a table."""

import math
from enum import Enum, auto

from pipeline.solver.accelerated import constants
from pipeline.solver.accelerated.lagrangian import Evaluation, TermValue
from pipeline.solver.accelerated.plan import Plan
from pipeline.solver.accelerated.stage import Role, Stage
from pipeline.solver.accelerated.state import State
from pipeline.solver.accelerated.stopping.trend import PATIENCE, Trend


class Advice(Enum):
    GO_ON = auto()
    SCORE = auto()
    """The sets say that the stage is done. It is, if the report's own scoring agrees."""
    ENOUGH = auto()
    """A rough stage has shown which goals give way, and about how far."""
    LOWER_SCALE = auto()
    """What is not required stands in the way of what is."""
    RAISE_SCALE = auto()
    """It no longer does, and the bounds would gain by more weight."""
    LOWER_CAP = auto()
    """Sets this soft can do no better."""
    GIVE_UP = auto()
    """The required goals get no nearer, although nothing else stands in their way."""


class Stopping:
    """The rules for one stage, and what they remember of its rounds."""

    def __init__(self, stage: Stage) -> None:
        self._stage, self.trend = stage, Trend(stage)
        self._at_nearest = False
        """Whether the wished goals that give way have stopped getting nearer."""
        self._due: list[TermValue] = []
        """The goals that must hold before the stage ends."""
        self._worst_required = math.inf
        """The largest shortfall of a required goal, when one last gave way."""
        self._near_misses = 0
        """The rounds in which the due goals all but held."""
        self._highest_scale, self._raised = 1.0, False
        """The highest σ that is still worth a try; and whether the last change of σ was up."""
        self._waited_for_swing = False

    def advice(self, now: Evaluation, state: State) -> Advice:
        """Note the round that has just ended. The first rule that applies gives the advice."""
        self.trend.record(now, state.cap)
        self._note_what_is_due(now, state)
        return (
            self._if_done(now, state)
            or self._if_a_required_goal_gives_way(now, state)
            or self._if_stalled(now, state)
            or self._if_swinging(now, state)
            or Advice.GO_ON
        )

    def seems_done(self, now: Evaluation) -> bool:
        """Within a round. A plan that goes on has its shape, and only waits for its goals."""
        waiting = self._stage.going_on and self.trend.rounds > 2 and self._worst_due > 0
        holds = all(each.shortfall <= 0 for each in now.of(Role.REQUIRED))
        return waiting and holds and not self.trend.bounds_are_mending

    def ends(self, advice: Advice, plan: Plan) -> bool:
        """A stage that seems done is so only if the report's own scoring agrees."""
        stage = self._stage
        if advice is not Advice.SCORE or stage.hulls:
            return advice in (Advice.SCORE, Advice.ENOUGH, Advice.GIVE_UP)
        if plan.missed(each.term.goal for each in self._due):
            return False
        # A point that was not being watched may pass a bound.
        return bool(stage.wished) or self.trend.bounds_are_passed or not plan.passed(stage.bounds)

    def wants_calibration(self, advice: Advice, state: State, cycles_left: int) -> bool:
        """It costs a DVH of each structure, so it is done only where small differences count."""
        if self._stage.hulls:
            return False
        to_last_cap = advice is Advice.LOWER_CAP and state.cap == constants.MIDDLE_CAP
        has_background = state.plan.setting.problem.full_calculation is not None
        # A blurred isodose drifts from the true one, as the background does from the full dose.
        drifts = has_background or any(goal.formula for goal in self._stage.goals)
        drifted = drifts and self.trend.rounds % PATIENCE == constants.ROUNDS
        # The last plan of all may be at the top of a swing, so some before it are scored too.
        # A full calculation takes as long as several rounds, so then only one is.
        ending = (
            0
            < cycles_left
            < (2 if has_background else constants.ROUNDS) * constants.CYCLES_PER_ROUND
        )
        return bool(advice is Advice.SCORE or to_last_cap or drifted or ending)

    def _note_what_is_due(self, now: Evaluation, state: State) -> None:
        """A wished goal is due until it is as near as this stage needs to bring it."""
        wished = now.of(Role.WISHED)
        # A stiffer set could gain about twice the cap, so a goal that lacks more stays missed.
        clear = all(each.shortfall > 2 * each.penalty.cap for each in wished if each.gives_way)
        enough = state.cap == constants.LAST_CAP or (clear and state.cap <= self._stage.enough_cap)
        self._at_nearest |= self.trend.stalled and enough and now.giving_way is Role.WISHED
        still_due = (each for each in wished if not (self._at_nearest and each.gives_way))
        self._due = [*now.of(Role.REQUIRED), *still_due]

    def _if_done(self, now: Evaluation, state: State) -> Advice | None:
        nearly = self._at_nearest and self._worst_due < state.cap
        if self._stage.rough and nearly and not self.trend.bounds_are_mending:
            return Advice.ENOUGH
        if now.giving_way is None and self._may_raise(now, state):
            self._raised = True
            return Advice.RAISE_SCALE
        holds = self.trend.rounds >= self._stage.least_rounds and self._worst_due <= 0
        return Advice.SCORE if holds and self._bounds_rest(now) else None

    def _if_a_required_goal_gives_way(self, now: Evaluation, state: State) -> Advice | None:
        if now.giving_way is not Role.REQUIRED:
            return None
        required, last_cap = now.of(Role.REQUIRED), state.cap == constants.LAST_CAP
        worst = max(each.shortfall for each in required)
        stuck, self._worst_required = worst > constants.PROGRESS * self._worst_required, worst
        if stuck and state.scale < constants.FAINT:
            # Two soft sets can each be off by the cap, and a lower σ would spoil the bounds for it.
            if not last_cap and all(each.shortfall < 2 * each.penalty.cap for each in required):
                return Advice.LOWER_CAP
            if self._stage.hasty and worst > 2 * constants.FIRST_CAP:
                return Advice.GIVE_UP
        if _scale_matters(now, state):
            return self._lower_scale(state) if stuck else Advice.GO_ON
        hopeless = self.trend.stalled and (last_cap or self.trend.shortfall > state.cap)
        return Advice.GIVE_UP if hopeless else None

    def _if_stalled(self, now: Evaluation, state: State) -> Advice | None:
        if self.trend.stalled and state.cap != constants.LAST_CAP and not self._at_nearest:
            return Advice.LOWER_CAP
        if self.trend.stalled and now.giving_way is None:
            return self._lower_scale(state) if _scale_matters(now, state) else Advice.GIVE_UP
        return None

    def _if_swinging(self, now: Evaluation, state: State) -> Advice | None:
        """Many goals that swing about their limits may never all hold at once.

        With less to pull against, they spring inside.
        """
        settled = self._at_nearest or not now.giving_way
        if not settled or not 0 < self._worst_due < state.cap or self.trend.bounds_are_mending:
            return None
        self._near_misses += 1
        patience = PATIENCE if self.trend.bounds_are_passed else constants.ROUNDS
        if self._near_misses > (1 if self._at_nearest else patience) and _scale_matters(now, state):
            return self._lower_scale(state)
        return None

    @property
    def _worst_due(self) -> float:
        return max((each.shortfall / each.penalty.size for each in self._due), default=0.0)

    def _may_raise(self, now: Evaluation, state: State) -> bool:
        """Whether bounds give way to goals that could stand a higher σ."""
        largest = max((each.multiplier for each in now.of(Role.REQUIRED)), default=0)
        room = largest < constants.REQUIRED_COST / constants.FACTOR
        untried = state.scale * constants.FACTOR <= self._highest_scale
        giving_way = any(each.gives_way for each in now.of(Role.BOUND))
        return room and untried and giving_way and not self._stage.wished

    def _lower_scale(self, state: State) -> Advice:
        """A σ that was raised and then had to be lowered is not tried again."""
        if self._raised or self._near_misses:
            self._highest_scale = min(self._highest_scale, state.scale / constants.FACTOR)
        self._raised = False
        return Advice.LOWER_SCALE

    def _bounds_rest(self, now: Evaluation) -> bool:
        """Whether each bound holds, or gets no nearer."""
        if not self.trend.bounds_are_passed:
            return True
        if self.trend.rounds < 3 or self.trend.bounds_are_mending:
            return False
        # A goal that has swung far inside its limit costs the bounds more than it needs to.
        much = constants.MINOR * constants.REQUIRED_COST
        pulling = (each for each in now.of(Role.REQUIRED) if each.multiplier > much)
        if not self._waited_for_swing and any(e.shortfall < -e.penalty.cap / 2 for e in pulling):
            self._waited_for_swing = True
            return False
        passed = (each for each in now.of(Role.BOUND) if each.shortfall > 0)
        return all(each.gives_way for each in passed) or self.trend.bounds_have_stalled


def _scale_matters(now: Evaluation, state: State) -> bool:
    """Whether what is not required pulls hard enough to keep a required goal off by its cap."""
    optional = sum(each.multiplier for each in now.terms if each.term.role is not Role.REQUIRED)
    caps = (each.penalty.cap for each in now.of(Role.REQUIRED) if each.gives_way)
    pull = optional / constants.REQUIRED_COST + now.lagrangian.secondary
    return pull > min(caps, default=state.cap)
