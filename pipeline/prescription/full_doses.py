"""What 100% stands for in each goal."""

from collections.abc import Mapping
from contextlib import suppress

from pipeline.core import Expression, Goal, folded, operand_texts, parse_expression


class FullDoses:
    def __init__(
        self, targets_gy: Mapping[str, float], aliases: Mapping[str, tuple[str, ...]]
    ) -> None:
        self._exact_gy, self._highest_gy = targets_gy, max(targets_gy.values(), default=None)
        self._folded_gy = {folded(name): dose_gy for name, dose_gy in targets_gy.items()}
        for name, others in aliases.items():
            group = [folded(each) for each in (name, *others)]
            for dose_gy in [self._folded_gy[each] for each in group if each in self._folded_gy][:1]:
                self._folded_gy = dict.fromkeys(group, dose_gy) | self._folded_gy

    def of(self, goal: Goal) -> float | None:
        """Its structure's dose, that of the target which it is a part of, or else the highest."""
        return self._own_gy(goal) or self._highest_gy

    def doubt(self, goal: Goal) -> str:
        if goal.upper or not goal.relative or self._own_gy(goal):
            return ""
        if len(set(self._exact_gy.values())) < 2:
            return ""
        return (
            f'"{goal}" is in % of the highest prescribed dose, {self._highest_gy:g} Gy, since '
            f"{goal.structure} has none. If it has a lower one, state that under `prescribed`."
        )

    def _own_gy(self, goal: Goal) -> float | None:
        if goal.structure in self._exact_gy:
            return self._exact_gy[goal.structure]
        with suppress(ValueError):  # looking up the ROIs will report it
            if parsed := parse_expression(goal.structure, self._is_name):
                return self._within(parsed, goal.upper)
        return None

    def _is_name(self, text: str) -> bool:
        return folded(text) in self._folded_gy or operand_texts(text) == [text]

    def _within(self, part: Expression, upper: bool) -> float | None:
        if isinstance(part, str):
            return self._folded_gy.get(folded(part))
        left_gy = self._within(part.left, upper)
        if isinstance(part.right, float) or part.sign == "-":
            return left_gy
        doses_gy = filter(None, (left_gy, self._within(part.right, upper)))
        # Only the lower of two doses is due to all of their union.
        return (min if part.sign == "+" and not upper else max)(doses_gy, default=None)
