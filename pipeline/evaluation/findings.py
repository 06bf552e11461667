"""Everything that a run found, as the writers of the result files need it."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dicom_io import StoredDose, Study
from pipeline.core import MachinePlan, Recomputed, Registration, Solution
from pipeline.evaluation.gamma import GammaIndex
from pipeline.evaluation.places import Places
from pipeline.evaluation.priors import WithPriors
from pipeline.evaluation.score import ScoredPlan
from pipeline.evaluation.verdict import Verdict
from pipeline.structures import Structure

RESEARCH_ONLY = "For research only. Not for treating patients."


@dataclass(frozen=True)
class PlanPair:
    """On the grid of `reference`, which gamma takes as its reference."""

    plan: ScoredPlan
    reference: ScoredPlan
    gammas: tuple[GammaIndex, ...]


@dataclass(frozen=True)
class Gain:
    structure: str
    metric: str
    """Such as "Dmean"."""
    before_gy: float
    after_gy: float


@dataclass(frozen=True)
class Disagreement:
    """One figure of a target, by each of the photon engine's algorithms."""

    structure: str
    metric: str
    cone_gy: float
    pencil_gy: float


@dataclass(frozen=True)
class EarlierScan:
    """For a plan that was made on another scan than the patient's."""

    registration: Registration
    verdicts: tuple[Verdict, ...] = ()
    """The plan's on that scan, for as many goals as are known."""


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
    solution: Solution | None
    facts: dict[str, str]
    """How the run was made, as labelled lines."""
    comparisons: tuple[PlanPair, ...] = ()
    """The first plan against each of the others."""
    gains: tuple[Gain, ...] | None = None
    """What tightening gained; None if it was not asked for."""
    stored: StoredDose | None = None
    """The new plan's dose as rtdose.dcm will hold it."""
    recomputed: Recomputed | None = None
    """If the first plan is an existing one, calculated again."""
    deliveries: tuple[MachinePlan, ...] = ()
    """If the new plan is deliverable: its beams, and then those of the given plan."""
    places: Places = field(default_factory=Places)
    """In the first plan."""
    algorithm: str | None = None
    """Of the first plan's dose, if our photon engine calculated it."""
    disagreements: tuple[Disagreement, ...] = ()
    chosen_beams: str = ""
    """If the run chose them: as the TOML that gives them again."""
    priors: WithPriors | None = None
    earlier_scan: EarlierScan | None = None
    anonymous: bool = False
    """Whether the patient's name and ID, and file names, must stay out of all that is not DICOM."""

    @property
    def doses(self) -> tuple[ScoredPlan, ...]:
        """The plans, and then the prior and the total dose if there are prior courses."""
        return *self.plans, *([self.priors.prior, self.priors.total] if self.priors else [])

    def shift_xyz_mm(self, registration: Registration) -> NDArray[np.float64]:
        """How far it moves the point that ends up in the middle of the targets, or else of the
        structures. With a rotation, the shift differs from place to place."""
        solid = [each for each in self.structures if each.shape.slabs]
        chosen = [each for each in solid if each.name in self.targets_gy] or solid
        corners_mm = np.concatenate([each.shape.bounds_xyz_mm for each in chosen])
        middle_mm = (corners_mm.min(axis=0) + corners_mm.max(axis=0)) / 2
        return middle_mm - registration.rigid.inverse.moved(middle_mm)

    @property
    def weights(self) -> NDArray[np.float64]:
        """Of the new plan: its beamlets' or, if it is deliverable, the MU of its segments."""
        assert self.solution is not None
        return self.deliveries[0].segment_mu if self.deliveries else self.solution.weights
