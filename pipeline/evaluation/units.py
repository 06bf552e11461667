"""What to call a dose."""

from collections.abc import Iterable

from pipeline.core import Goal
from pipeline.evaluation.score import ScoredPlan


def dose_unit(plan: ScoredPlan) -> str:
    return "Gy(RBE)" if plan.effective else "Gy"


def shared_unit(plans: Iterable[ScoredPlan]) -> str:
    """For an axis or a key that serves several plans."""
    return " or ".join(sorted({dose_unit(plan) for plan in plans}))


def plan_title(plan: ScoredPlan) -> str:
    """Marks an RBE-weighted plan where it is drawn among others."""
    return f"{plan.label}, {dose_unit(plan)}" if plan.effective else plan.label


def difference_unit(plan: ScoredPlan, other: ScoredPlan) -> str:
    return " − ".join(dict.fromkeys((dose_unit(plan), dose_unit(other))))


def goal_unit(goal: Goal, plan: ScoredPlan) -> str:
    return goal.unit.replace("Gy", dose_unit(plan))
