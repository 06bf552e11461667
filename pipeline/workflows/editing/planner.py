"""Solving again and again for one patient, on beamlets and regions that are made once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, Warn
from pipeline.core import Influence, Prescription, Progress, Workers
from pipeline.evaluation import Assessor, evaluate_plan
from pipeline.structures import Case, ContourRegion, Structure, resolve_names
from pipeline.workflows.inputs import Inputs
from pipeline.workflows.plan import first_plan
from pipeline.workflows.priors.courses import with_priors
from pipeline.workflows.request import PlanRequest
from pipeline.workflows.results import RunOutcome, write_plan_results
from pipeline.workflows.solving import Solved, solve_case
from pipeline.workflows.start import Earlier

Watch = Callable[[Influence, NDArray[np.float64]], None]
"""It is shown the weights after each cycle."""
# A machine's MU budget follows the prescribed dose, so a larger change needs it anew.
_SAME_DOSE = 0.1


@dataclass(frozen=True, eq=False)
class MadePlan:
    case: Case
    beamlets: Influence
    solved: Solved
    """Its findings leave out the references, which take longer to score than a solve."""
    warnings: tuple[str, ...]
    seconds: dict[str, float]


class Planner:
    def __init__(self, request: PlanRequest, inputs: Inputs, workers: Workers) -> None:
        self.request, self.inputs, self.workers = request, inputs, workers
        self._known, self._last_case = dict(inputs.case.named), inputs.case
        self._regions: dict[tuple[Structure, Grid], ContourRegion] = {}
        self._first: MadePlan | None = None
        """The first plan on the present beamlets."""
        self._of_beamlets: list[str] = []
        """The warnings from making them, which hold for every plan on them."""

    def case_of(self, prescription: Prescription, warn: Warn) -> Case:
        last = self._last_case
        case = resolve_names(last.patient, prescription, warn, self._known)
        for note in prescription.notes:
            warn(note)
        self._known |= case.named
        self._last_case = with_priors(case, warn, self.inputs.whole, last)
        return self._last_case

    def find(self, name: str) -> Structure:
        if name not in self._known:
            self._known[name] = self._last_case.find(name)
        return self._known[name]

    def regions(self, case: Case, grid: Grid) -> dict[str, ContourRegion]:
        solid = [each for each in case.structures if each.shape.slabs]
        for each in (each for each in solid if (each, grid) not in self._regions):
            self._regions[each, grid] = ContourRegion(each.shape, grid)
        return {each.name: self._regions[each, grid] for each in solid}

    def assessor(self, case: Case, warn: Warn, *grids: Grid) -> Assessor:
        return Assessor(
            case, self.workers, warn, {each: self.regions(case, each) for each in grids}
        )

    def plan(
        self,
        case: Case,
        earlier: MadePlan | Earlier | None,
        progress: Progress,
        watch: Watch | None = None,
    ) -> MadePlan:
        """A `MadePlan` to go on from is passed over if the beamlets have to be made anew."""

        def solve(beamlets: Influence, earlier: Earlier | None, shown: Progress) -> Solved:
            options, regions = self.request.options, self.regions(case, beamlets.grid)
            if watch:
                options = replace(options, callback=lambda state: watch(beamlets, state.weights))
            return solve_case(case, beamlets, options, earlier, self.workers, shown, laid=regions)

        first = self._first
        if first and not _same_beamlets(case, first.case, first.beamlets):
            first = None
        if isinstance(earlier, MadePlan):
            earlier = earlier.solved.saved if first and earlier.beamlets is first.beamlets else None
        if first:
            for each in self._of_beamlets:
                progress.warn(each)
            solved, kept = solve(first.beamlets, earlier, progress), first.solved.findings
            findings = replace(
                solved.findings, chosen_beams=kept.chosen_beams, earlier_scan=kept.earlier_scan
            )
            return _made(case, first.beamlets, replace(solved, findings=findings), progress)

        def solve_first(beamlets: Influence, earlier: Earlier | None, shown: Progress) -> Solved:
            self._of_beamlets = [
                *progress.warnings[of_case:],
                *shown.warnings * (shown is not progress),
            ]
            return solve(beamlets, earlier, shown)

        inputs, of_case = replace(self.inputs, case=case), len(progress.warnings)
        given = self.request, inputs, earlier, self.workers, progress
        self._first = _made(case, *first_plan(*given, solve_first), progress)
        return self._first

    def export(
        self, made: MadePlan, request: PlanRequest, progress: Progress, as_saved: bool = False
    ) -> RunOutcome:
        """The same files as the command writes. Its goals are those of the file, if `as_saved`."""
        inputs, light = replace(self.inputs, case=made.case), made.solved.findings
        assert light.solution is not None
        progress.seconds.update(made.seconds)
        for each in made.warnings:
            progress.warn(each)
        grids = made.beamlets.grid, *(each.grid for each in inputs.references)
        with progress.stage("evaluate", "Scoring the doses"):
            findings = evaluate_plan(
                light.solution,
                made.beamlets,
                inputs.references,
                self.assessor(made.case, progress.warn, *grids),
                robust=request.options.robust,
                equal_coverage=request.equal_coverage,
            )
        kept = {name: getattr(light, name) for name in ("facts", "chosen_beams", "earlier_scan")}
        if not as_saved:
            kept["facts"] = light.facts | {"Prescription": f"{light.facts['Prescription']}, edited"}
        solved = replace(made.solved, findings=replace(findings, **kept))
        return write_plan_results(request, inputs, made.beamlets, solved, self.workers, progress)


def _made(case: Case, beamlets: Influence, solved: Solved, progress: Progress) -> MadePlan:
    return MadePlan(case, beamlets, solved, tuple(progress.warnings), dict(progress.seconds))


def _same_beamlets(case: Case, earlier: Case, beamlets: Influence) -> bool:
    new, old = case.prescription, earlier.prescription
    if (new.rbe, new.weighted, new.engine) != (old.rbe, old.weighted, old.engine):
        return False
    if not (beamlets.model or beamlets.machine):  # they were stored, and aim at nothing of ours
        return True
    new_gy, old_gy = case.targets_gy, earlier.targets_gy
    if new_gy.keys() != old_gy.keys() or not beamlets.machine:
        return new_gy.keys() == old_gy.keys()
    ratio = max(new_gy.values(), default=1) / max(old_gy.values(), default=1)
    return new.fractions == old.fractions and abs(ratio - 1) < _SAME_DOSE
