"""A goal in the method of multipliers: its sets, their weight, and the price at which it yields."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pipeline.core import Goal, Metric
from pipeline.solver.accelerated import tuning
from pipeline.solver.accelerated.sets import BoundSet, Doses, DoseSet, Moves, Vector, VolumeSet
from pipeline.solver.accelerated.space import Space

_NEARLY, _MOST_NEWTON_STEPS = 1e-4, 60


class Constraint:
    """It pulls with a force of at most `price`. If that is too little, its level yields.

    So one method both meets a goal and, with the level as the objective, finds its nearest value.
    """

    def __init__(self, goal: Goal, space: Space, price: float) -> None:
        self.goal, self.price, self._space = goal, price, space
        self.sets: Sequence[DoseSet] = space.sets(goal)
        self.sign = 1 if goal.upper else -1
        self.level = self._least = self._known = self.limit
        """The signed dose that the sets stand at."""
        self.weight, self.force = 1 / self.unit, 0.0
        self._floor, self._span = 1.0, math.inf
        self._traded = 0.0
        """The shortfall in dose that has been turned into one in volume."""

    @property
    def limit(self) -> float:
        return self.sign * self.goal.dose_gy / self._space.dose_gy

    @property
    def unit(self) -> float:
        """Depths are in this unit, or they would swamp a goal of very low dose."""
        return min(max(abs(self.level), tuning.FIRST_DEPTH if self.goal.upper else 1e-6), 1.0)

    @property
    def reached(self) -> float:
        return max(each.reached for each in self.sets)

    @property
    def shortfall(self) -> float:
        """Negative if the goal holds."""
        beyond = self.reached - self.limit
        return max(beyond + self._traded, tuning.LAST_DEPTH) if self._traded else beyond

    @property
    def yields(self) -> bool:
        return self.force >= self._price_at(self.level) * (1 - _NEARLY) or self._traded > 0

    def start_at(self, shortfall_gy: float) -> None:
        """For a goal that is known to be out of reach, so that only points near its DVH count."""
        if shortfall_gy:
            self.level, self.force = self.limit + shortfall_gy / self._space.dose_gy, self.price

    def scale(self, factor: float) -> None:
        if factor < 1 or self.yields:
            self.weight *= factor
        self.price, self.force = self.price * factor, self.force * factor

    def edge(self, window: float) -> float:
        """The dose from which points are to be known. The level may then come halfway to it."""
        window *= self.unit**0.5
        level = self.level if self.yields else self.level - window
        self._known = (level if self._traded else max(level, self.limit)) - window / 2
        return self._known - window / 2

    def begin(self, depth: float) -> None:
        aim = self.limit - self._margin(depth)
        self._least = self._known if self._traded else max(aim, self._known)
        for each in self.sets:
            if isinstance(each, VolumeSet):
                each.blur = tuning.BLUR * depth / tuning.FIRST_DEPTH

    def value(self, x: Vector, doses: Sequence[Doses]) -> float:
        """The least, over the level, of what yielding costs + ½ weight ‖y − P(y)‖²."""
        for each in self.sets:
            each.measure(x, doses[each.case], self._least)
        level = self._least
        for _ in range(_MOST_NEWTON_STEPS):
            moves, price = self._moves(level), self._price_at(level)
            self.level, self.force = level, self.weight * moves.total
            rising = self.price / self._span * (price > self.price * self._floor)
            step = (self.force - price) / (self.weight * moves.volume + rising or math.inf)
            level = max(level + step, self._least)
            if level == self.level or abs(self.force - price) < price * _NEARLY / 2:
                break
        return self._cost(self.level) - self._cost(self._least) + self.weight * moves.squares / 2

    def share(self, span: float, floor: float) -> None:
        """A price that rises with the shortfall, and is full at `span`, makes the sum of the
        squared shortfalls least. While `floor` of the price will do, it does not yield at all."""
        self._span, self._floor = span, floor

    def learn(self, depth: float, least_weight: float, strongest: float) -> None:
        """Step the multipliers. A shift that would pass `depth` is traded for weight."""
        deepest, power = depth * (self.unit), self.sets[0].power
        shifts = [each.next_shift(self.level) for each in self.sets]
        used = max(float(np.max(shift, initial=0)) for shift in shifts) / deepest
        # One that hardly pulls yet may catch up sooner, as it cannot upset the descent.
        lag = min(strongest / self.force / tuning.STRIDE, tuning.STRIDE**2) if self.force else 1
        growth = min(max(used, 1.0) ** power, max(tuning.STRIDE, lag))
        holds = self.reached <= max(self.level, self.limit) + tuning.MARGIN * deepest
        if holds and 0 < used * tuning.STRIDE < 1:  # needlessly stiff, which freezes the descent
            least = min(least_weight / self.unit / self.weight, 1.0)
            growth = max(used * tuning.STRIDE, 1 / tuning.STRIDE, least)
        self.weight *= growth
        for each, shift in zip(self.sets, shifts, strict=True):
            each.shift = np.minimum(shift * growth ** (-1 / power), deepest)

    def trade_dose_for_volume(self) -> None:
        """A goal on a volume is to yield in volume, so its sets move to where its dose is."""
        sets = [each for each in self.sets if isinstance(each, VolumeSet)]
        if not sets or self.goal.metric is not Metric.VOLUME_AT_DOSE or not self.yields:
            return
        stated_cc = self._space.exempt_cc(self.goal)
        beyond_cc = max(each.volume_beyond_cc(self.limit) for each in sets)
        if beyond_cc >= self._space.region(self.goal).volume_cc * (1 - tuning.FIRST_DEPTH):
            return  # nothing would be left to pull on
        self._traded = self.shortfall if beyond_cc > stated_cc else 0.0
        self.level = self.limit
        for each in sets:
            each.exempt_cc = max(beyond_cc, stated_cc)

    def settle(self, goal: Goal) -> None:
        """From now on, this is all that it asks."""
        self.goal, self._traded = goal, 0.0
        self.share(math.inf, 1.0)
        self.level = self.limit
        for each in self.sets:
            if isinstance(each, VolumeSet):
                each.exempt_cc = self._space.exempt_cc(goal)

    def pursued(self) -> Goal:
        """The goal at the volume that its sets now exempt."""
        if not self._traded or not isinstance(first := self.sets[0], VolumeSet):
            return self.goal
        whole_cc = self._space.region(self.goal).volume_cc
        cc = first.exempt_cc if self.goal.at_most else whole_cc - first.exempt_cc
        return replace(self.goal, volume=100 * cc / whole_cc if self.goal.unit == "%" else cc)

    def _margin(self, depth: float) -> float:
        return tuning.MARGIN * depth * self.unit

    def _price_at(self, level: float) -> float:
        return self.price * max((level - self.limit + self._traded) / self._span, self._floor)

    def _cost(self, level: float) -> float:
        past_floor = max((level - self.limit + self._traded) / self._span - self._floor, 0.0)
        return self.price * (self._floor * level + (past_floor and self._span * past_floor**2 / 2))

    def _moves(self, level: float) -> Moves:
        return Moves(*map(sum, zip(*(each.moves(level) for each in self.sets), strict=True)))


class Bound(Constraint):
    """The paper's β. Each point yields by itself, so a hopeless one does not excuse the others."""

    sets: Sequence[BoundSet]

    def __init__(self, goal: Goal, space: Space) -> None:
        # A hot spot in an organ is worse than a cold edge of the target beside it.
        self._worth = tuning.STRIDE**2 if goal.upper else 1.0
        super().__init__(goal, space, tuning.BOUND_PRICE * self._worth)

    @property
    def excess(self) -> float:
        return self._worth * self.sets[0].excess(self.limit)

    @property
    def yields(self) -> bool:
        return bool(self.sets[0].next_shift(self.level).max(initial=0) >= self.sets[0].farthest)

    def scale(self, factor: float) -> None:
        self.price, self.weight = self.price * factor, self.weight * factor

    def edge(self, window: float) -> float:
        self._known = -math.inf
        return self.limit - tuning.WINDOW * self.unit**0.5

    def value(self, x: Vector, doses: Sequence[Doses]) -> float:
        (own,) = self.sets
        own.farthest = float(np.float32(self.price / self.weight))
        own.measure(x, doses[0], self._least)
        self.level, moves = self._least, own.moves(self._least)
        self.force = self.weight * moves.total
        return self.weight * moves.squares / 2

    def learn(self, depth: float, least_weight: float, strongest: float) -> None:
        super().learn(tuning.FIRST_DEPTH / 2, least_weight, strongest)

    def _margin(self, depth: float) -> float:
        return tuning.FIRST_DEPTH / 2 * self.unit
