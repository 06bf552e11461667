"""Score doses on their own grids, and compare the first with the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, InputError
from dicom_io._errors import Warn
from pipeline._evaluation.gamma import gamma
from pipeline._evaluation.indices import find_indices
from pipeline._evaluation.region import ContourRegion
from pipeline._evaluation.score import ScoredPlan, lay_on_grid, score_plan, uncovered_warning
from pipeline._findings import Comparison
from pipeline._parallel import Workers
from pipeline._patient import Patient
from pipeline._prescription.model import Prescription
from pipeline._references import Reference
from pipeline._structures.lookup import resolve_names
from pipeline._structures.shape import box_round
from pipeline._structures.structure import find_body, find_targets

_GAMMA_CRITERIA = ((3.0, 3.0), (2.0, 2.0))
_COVERAGE = 0.95


class Assessor:
    def __init__(
        self, patient: Patient, prescription: Prescription, workers: Workers, warn: Warn
    ) -> None:
        self._patient, self._goals, self._workers, self._warn = (
            patient,
            prescription.goals,
            workers,
            warn,
        )
        self._regions: dict[Grid, dict[str, ContourRegion]] = {}
        self.named = resolve_names(prescription, patient.structures)
        self.structures = tuple(dict.fromkeys([*patient.structures, *self.named.values()]))
        by_typed_gy = prescription.targets_gy({name: s.volume_cc for name, s in self.named.items()})
        self.targets_gy = {self.named[name].name: gy for name, gy in by_typed_gy.items()}

    def regions(self, grid: Grid) -> dict[str, ContourRegion]:
        if grid not in self._regions:
            self._regions[grid] = lay_on_grid(self.structures, grid)
        return self._regions[grid]

    def score_plainly(self, label: str, dose_gy: NDArray[np.float32], grid: Grid) -> ScoredPlan:
        """DVHs and verdicts only."""
        return score_plan(
            label, dose_gy, grid, self.regions(grid), self._goals, self.named, self._workers
        )

    def score(self, dose: Reference) -> ScoredPlan:
        regions, body = self.regions(dose.grid), find_body(self._patient.structures)
        plan = self.score_plainly(dose.label, dose.dose_gy, dose.grid)
        for name, region in regions.items():
            if warning := uncovered_warning(
                name, region, f"the dose grid of {dose.label}", plan.dvhs[name]
            ):
                self._warn(warning)
        if body is None:
            inside = (
                ContourRegion(box_round(dose.grid), dose.grid).dvh(dose.dose_gy),
                "the dose grid",
            )
        else:
            inside = plan.dvhs[body.name], body.name
        indices = find_indices(plan.dvhs, self.targets_gy, *inside)
        return replace(
            plan, effective=dose.effective, notes=dose.notes, stored=dose.stored, indices=indices
        )

    def main_target(self, purpose: str) -> str:
        """The target with the highest prescribed dose, or else the largest by DICOM type."""
        if self.targets_gy:
            return max(self.targets_gy, key=self.targets_gy.__getitem__)
        if targets := find_targets(self.structures):
            return max(targets, key=lambda target: target.volume_cc).name
        raise InputError(
            f"{self._patient.structure_set.path}: {purpose} needs a target, and no ROI is one. "
            'Name it in a prescription, as in prescribed = { PTV = "60 Gy" }.'
        )

    def matched(self, dose: Reference, model: Reference, fraction: float = _COVERAGE) -> Reference:
        """`dose`, scaled to give that fraction of the main target what `model` gives it."""
        target, metric = self.main_target("scaling a dose"), f"D{100 * fraction:g}%"
        wanted_gy, found_gy = (
            (dvh := self.regions(each.grid)[target].dvh(each.dose_gy)).dose_gy_at(
                fraction * dvh.volume_cc
            )
            for each in (model, dose)
        )
        if not wanted_gy or not found_gy:
            self._warn(
                f"{dose.label} was not scaled, because a plan's {metric} of {target} is 0 Gy."
            )
            return dose
        factor = wanted_gy / found_gy
        note = f"Scaled by {factor:.4g}, to give {target} the {metric} of {model.label}."
        # The planning system's stored figures are those of the unscaled dose.
        return replace(
            dose, dose_gy=dose.dose_gy * np.float32(factor), notes=(*dose.notes, note), stored={}
        )

    def compare(self, plans: Sequence[ScoredPlan]) -> tuple[Comparison, ...]:
        weighted = [plan.label for plan in plans if plan.effective]
        physical = [plan.label for plan in plans if plan.effective is False]
        if weighted and physical:
            self._warn(
                f"RBE-weighted dose ({', '.join(weighted)}) is compared with physical dose "
                f"({', '.join(physical)}). For protons these differ by about 10%."
            )
        first, others = plans[0], plans[1:]
        return tuple(
            Comparison(
                first,
                other,
                tuple(
                    gamma(
                        (other.grid, other.dose_gy),
                        (first.grid, first.dose_gy),
                        *criteria,
                        self._workers,
                    )
                    for criteria in _GAMMA_CRITERIA
                ),
            )
            for other in others
        )
