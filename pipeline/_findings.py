"""Everything that a run found, as the writers of the result files need it."""

from dataclasses import dataclass

from dicom_io._objects import CtVolume, Study
from pipeline._evaluation.score import ScoredPlan
from pipeline._solver.solution import Solution
from pipeline._structures.structure import Structure

RESEARCH_ONLY = "For research only. Not for treating patients."


@dataclass(frozen=True)
class Findings:
    study: Study
    structures: tuple[Structure, ...]
    named: dict[str, Structure]
    """The structure behind each name in the goals."""
    targets_gy: dict[str, float]
    """The prescribed dose by structure name."""
    fractions: int | None
    plans: tuple[ScoredPlan, ...]
    """The new plan comes first."""
    ct: CtVolume | None
    solution: Solution | None
    facts: dict[str, str]
    """How the run was made, as labelled lines."""
    warnings: tuple[str, ...]
