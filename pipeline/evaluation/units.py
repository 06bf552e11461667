"""What to call a dose."""

from collections.abc import Iterable

from pipeline.core import Goal
from pipeline.evaluation.score import ScoredPlan


def dose_unit(plan: ScoredPlan) -> str:
    return "Gy(RBE)" if plan.effective else "Gy"


def shared_unit(plans: Iterable[ScoredPlan]) -> str:
    """For an axis or a key that serves several plans."""
    return " or ".join(sorted({dose_unit(plan) for plan in plans}))


def scaled_label(plan: ScoredPlan) -> str:
    return f"{plan.label} × {plan.scaled_by:.4g}" if plan.scaled_by else plan.label


def plan_title(plan: ScoredPlan) -> str:
    """Marks a scaled or RBE-weighted plan where it is drawn among others."""
    return f"{scaled_label(plan)}, {dose_unit(plan)}" if plan.effective else scaled_label(plan)


def difference_unit(plan: ScoredPlan, other: ScoredPlan) -> str:
    return " − ".join(dict.fromkeys((dose_unit(plan), dose_unit(other))))


def goal_unit(goal: Goal, plan: ScoredPlan) -> str:
    """An LET-weighted dose takes the place of an RBE."""
    return goal.unit if goal.let_um_per_kev else goal.unit.replace("Gy", dose_unit(plan))
