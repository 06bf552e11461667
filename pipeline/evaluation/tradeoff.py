"""One plan of a trade-off between two goals."""

from dataclasses import dataclass

from pipeline.evaluation.verdict import Verdict


@dataclass(frozen=True)
class TradeoffPoint:
    name: str
    """That of its folder."""
    vary: Verdict
    against: Verdict
    bound: float | None
    """In the unit of `against`: with `vary` at its limit, no plan can get beyond this."""
    status: str
    effective: bool
    """Whether the dose is RBE-weighted."""
