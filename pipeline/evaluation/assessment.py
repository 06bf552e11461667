"""Score doses on their own grids, and compare the first with the others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from dicom_io import Grid, Warn
from pipeline.core import NOMINAL, CourseDose, Goal, Workers
from pipeline.evaluation.dvh import CumulativeDvh
from pipeline.evaluation.findings import PlanPair
from pipeline.evaluation.gamma import gamma_index
from pipeline.evaluation.indices import find_indices
from pipeline.evaluation.measure import dvh_of, total_dvh_of
from pipeline.evaluation.score import ScenarioScore, ScoredPlan, uncovered_warning, worst_case
from pipeline.evaluation.verdict import Verdict, judge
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

    def dvhs(self, dose: CourseDose) -> dict[str, CumulativeDvh]:
        regions = self.regions(dose.grid)
        curves = self.workers.map(lambda region: dvh_of(region, dose.dose_gy), regions.values())
        return dict(zip(regions, curves, strict=True))

    def measure(self, dose: CourseDose) -> ScenarioScore:
        """DVHs and verdicts only."""
        dvhs = self.dvhs(dose)
        return ScenarioScore(
            dose.label, dvhs, self._judged(self.case.prescription.goals, dose, dvhs)
        )

    def _judged(
        self, goals: Sequence[Goal], dose: CourseDose, dvhs: Mapping[str, CumulativeDvh]
    ) -> tuple[Verdict, ...]:
        """An EQD2 or BED is that of the dose's own fractions."""
        case, of_total = self.case, cache(lambda region: total_dvh_of(region, dose.dose_gy))

        @cache
        def weighted(name: str, c_um_per_kev: float) -> CumulativeDvh:
            assert dose.let is not None
            weighted_gy = dose.let.weighted_gy(dose.dose_gy, c_um_per_kev)
            return dvh_of(self.regions(dose.grid)[name], weighted_gy)

        def verdict(goal: Goal) -> Verdict:
            names = [case.named[each].name for each in goal.reads]
            if goal.total:
                return judge(goal, of_total(case.total_region(goal, dose.grid)))
            if not goal.let_um_per_kev:
                return judge(goal, *(dvhs[name] for name in names))
            if dose.let is None:
                return Verdict.unknown(goal)
            return judge(goal, weighted(names[0], goal.let_um_per_kev))

        return tuple(self.workers.map(verdict, [g.in_fractions(dose.fractions) for g in goals]))

    def _mean_lets(
        self, dose: CourseDose, dvhs: Mapping[str, CumulativeDvh]
    ) -> dict[str, float | None]:
        if dose.let is None:
            return {}
        regions, product = self.regions(dose.grid), dose.dose_gy * dose.let.kev_um

        def mean(name: str) -> float | None:
            if not dvhs[name].mean_gy or not len(found := regions[name].lattice.read(product)):
                return None
            return float(found.mean(dtype=np.float64)) / dvhs[name].mean_gy

        return dict(zip(regions, self.workers.map(mean, regions), strict=True))

    def score(
        self, dose: CourseDose, others: Sequence[ScenarioScore] = (), robust: bool = False
    ) -> ScoredPlan:
        """`others` are the same plan's scenarios, in which `robust` goals must hold too."""
        nominal = self.measure(replace(dose, label=NOMINAL))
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
            ntcp=self._judged(self.case.prescription.models, dose, dvhs),
            mean_let_kev_um=self._mean_lets(dose, dvhs),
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
