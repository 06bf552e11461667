"""A scorecard's total, and where its points went."""

from collections.abc import Sequence

from pipeline.evaluation import ScoredPlan

_MOST_LISTED = 5


def figure(points: float | None, of: float | None) -> str:
    """Full points are shown only for a goal that has them."""
    if points is None or of is None:
        return ""
    return f"{of:g} of {of:g}" if points >= of else f"{min(points, of - 0.1):.1f} of {of:g}"


def lines(plans: Sequence[ScoredPlan]) -> list[str]:
    """One for each plan that has a score."""
    return [_line(plan) for plan in plans if plan.score]


def _line(plan: ScoredPlan) -> str:
    assert plan.score is not None
    lost = [(v.goal.points - (v.points or 0), v.goal) for v in plan.verdicts if v.goal.points]
    lost = sorted((each for each in lost if each[0] > 0), key=lambda each: -each[0])
    listed = [f"{max(points, 0.1):.1f} on {goal}" for points, goal in lost[:_MOST_LISTED]]
    if rest := lost[_MOST_LISTED:]:
        listed.append(f"{sum(points for points, _ in rest):.1f} on {len(rest)} more")
    where = f" It loses {'; '.join(listed)}." if listed else ""
    return f"{plan.label} scores {figure(*plan.score)} points.{where}"
