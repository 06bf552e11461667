"""Score doses on their own grids, and compare the first with the others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, Warn
from pipeline.core import NOMINAL, CourseDose, Workers
from pipeline.evaluation.dvh import CumulativeDvh
from pipeline.evaluation.findings import PlanPair
from pipeline.evaluation.gamma import gamma_index
from pipeline.evaluation.indices import find_indices
from pipeline.evaluation.measure import dvh_of
from pipeline.evaluation.score import ScenarioScore, ScoredPlan, uncovered_warning, worst_case
from pipeline.evaluation.verdict import judge
from pipeline.structures import Case, ContourRegion, Structure, box_round, find_body, rasterize

_GAMMA_CRITERIA = ((3.0, 3.0), (2.0, 2.0))
_STRICT_CRITERIA = 1.0, 1.0  # for two calculations of one plan
_COVERAGE = 0.95

Regions = Mapping[str, ContourRegion]


class Assessor:
    """Keeps the regions of each grid, which take a while to sample."""

    def __init__(
        self, case: Case, workers: Workers, warn: Warn, laid: Mapping[Grid, Regions] | None = None
    ) -> None:
        self.case, self.workers, self.warn = case, workers, warn
        self._regions = dict(laid or {})

    def regions(self, grid: Grid) -> Regions:
        if grid not in self._regions:
            self._regions[grid] = rasterize(self.case.structures, grid)
        return self._regions[grid]

    def measure(
        self, name: str, dose_gy: NDArray[np.float32], grid: Grid, fractions: int | None = None
    ) -> ScenarioScore:
        """DVHs and verdicts only. An EQD2 or BED is that of the dose's own `fractions`."""
        regions, named = self.regions(grid), self.case.named
        curves = self.workers.map(lambda region: dvh_of(region, dose_gy), regions.values())
        dvhs = dict(zip(regions, curves, strict=True))
        goals = [goal.in_fractions(fractions) for goal in self.case.prescription.goals]
        own = ([dvhs[named[each].name] for each in (g.structure, g.subject)] for g in goals)
        verdicts = (judge(goal, *curves) for goal, curves in zip(goals, own, strict=True))
        return ScenarioScore(name, dvhs, tuple(verdicts))

    def score(
        self, dose: CourseDose, others: Sequence[ScenarioScore] = (), robust: bool = False
    ) -> ScoredPlan:
        """`others` are the same plan's scenarios, in which `robust` goals must hold too."""
        nominal = self.measure(NOMINAL, dose.dose_gy, dose.grid, dose.fractions)
        dvhs, scenarios = nominal.dvhs, (nominal, *others) if others else ()
        for name, region in self.regions(dose.grid).items():
            grid_name = f"the dose grid of {dose.label}"
            if warning := uncovered_warning(name, region, grid_name, dvhs[name]):
                self.warn(warning)
        if body := find_body(self.case.patient.structures):
            inside, inside_name = dvhs[body.name], body.name
        else:
            whole_grid = ContourRegion(box_round(dose.grid), dose.grid)
            inside, inside_name = dvh_of(whole_grid, dose.dose_gy), "the dose grid"
        verdicts = (
            worst_case(scenarios, place)[1] if robust and verdict.goal.robust else verdict
            for place, verdict in enumerate(nominal.verdicts)
        )
        return ScoredPlan(
            **vars(dose),
            dvhs=dvhs,
            verdicts=tuple(verdicts),
            indices=find_indices(
                dvhs, self.case.targets_gy, self._spills(dose, dvhs), inside, inside_name
            ),
            scenarios=scenarios,
            robust=robust,
        )

    def _spills(
        self, dose: CourseDose, dvhs: Mapping[str, CumulativeDvh]
    ) -> dict[str, CumulativeDvh]:
        """By the target's name. `dvhs` has those that a goal names."""

        def curve(spill: Structure) -> CumulativeDvh:
            if spill in self.case.structures:
                return dvhs[spill.name]
            return dvh_of(ContourRegion(spill.shape, dose.grid), dose.dose_gy)

        spills = self.case.spills
        return dict(zip(spills, self.workers.map(curve, spills.values()), strict=True))

    def matched(
        self, dose: CourseDose, model: CourseDose, fraction: float = _COVERAGE
    ) -> CourseDose:
        """`dose`, scaled to give that fraction of the main target what `model` gives it."""
        target, metric = self.case.main_target("scaling a dose"), f"D{100 * fraction:g}%"
        wanted_gy, found_gy = (
            (dvh := dvh_of(self.regions(each.grid)[target], each.dose_gy)).dose_gy_at(
                fraction * dvh.volume_cc
            )
            for each in (model, dose)
        )
        if not wanted_gy or not found_gy:
            self.warn(
                f"{dose.label} was not scaled, because a plan's {metric} of {target} is 0 Gy."
            )
            return dose
        factor = wanted_gy / found_gy
        note = f"Scaled by {factor:.4g}, to give {target} the {metric} of {model.label}."
        # The planning system's stored figures are those of the unscaled dose.
        scaled_gy, notes = dose.dose_gy * np.float32(factor), (*dose.notes, note)
        return replace(dose, dose_gy=scaled_gy, notes=notes, stored={}, scaled_by=factor)

    def compare(self, plans: Sequence[ScoredPlan], strict: bool = False) -> tuple[PlanPair, ...]:
        weighted = [plan.label for plan in plans if plan.effective]
        physical = [plan.label for plan in plans if plan.effective is False]
        if weighted and physical:
            self.warn(
                f"RBE-weighted dose ({', '.join(weighted)}) is compared with physical dose "
                f"({', '.join(physical)}). For protons these differ by about 10%."
            )
        first, others = plans[0], plans[1:]
        return tuple(
            PlanPair(
                first,
                other,
                tuple(
                    gamma_index(
                        (other.grid, other.dose_gy),
                        (first.grid, first.dose_gy),
                        *criteria,
                        self.workers,
                    )
                    for criteria in (*_GAMMA_CRITERIA, *[_STRICT_CRITERIA] * strict)
                ),
            )
            for other in others
        )
