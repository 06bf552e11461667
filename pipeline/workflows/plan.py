"""`plan`: from a patient's folder to a plan that meets the goals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pipeline.core import EngineSettings, HeldBack, Influence, Progress, Workers
from pipeline.evaluation import EarlierScan
from pipeline.export import Fit, SavedPlan
from pipeline.prescription import beams_text
from pipeline.workflows.beamlets import beams_to_calculate, calculated_beamlets, stored_beamlets
from pipeline.workflows.choosing import choose_beams
from pipeline.workflows.flash import coverage_fact, flash_of, keeping_flash, plan_on_bolus
from pipeline.workflows.fractions import with_own_fractions
from pipeline.workflows.inputs import Inputs, read_plan_inputs, with_source_of_goals
from pipeline.workflows.priors.adapting import start_of_moved_plan, with_plan_of_start
from pipeline.workflows.request import PlanRequest
from pipeline.workflows.results import (
    RunOutcome,
    plan_names,
    preparing_report,
    warn_of_unused_edits,
    write_plan_results,
)
from pipeline.workflows.solving import Solved, solve_case
from pipeline.workflows.start import Earlier, read_earlier

Solve = Callable[[Influence, Earlier | None, Progress], Solved]


def run_plan(request: PlanRequest, progress: Progress) -> RunOutcome:
    request = with_plan_of_start(with_source_of_goals(request))
    with Workers(request.threads) as workers:
        with progress.stage("import", "Reading the patient"):
            inputs = read_plan_inputs(request, plan_names(request), workers, progress.warn)
            inputs = with_own_fractions(inputs)
            warn_of_unused_edits(request, inputs, progress.warn)
            earlier = read_earlier(request.start_from)

        def solve(beamlets: Influence, earlier: Earlier | None, shown: Progress) -> Solved:
            compared = inputs.references, request.equal_coverage
            return solve_case(
                inputs.case, beamlets, request.options, earlier, workers, shown, *compared
            )

        beamlets, solved = first_plan(request, inputs, earlier, workers, progress, solve)
        return write_plan_results(request, inputs, beamlets, solved, workers, progress)


def first_plan(
    request: PlanRequest,
    inputs: Inputs,
    earlier: Earlier | None,
    workers: Workers,
    progress: Progress,
    solve: Solve,
) -> tuple[Influence, Solved]:
    """Read or calculate the beamlets, and `solve` on them. Open beams may take two tries."""
    run = _Run(request, inputs, earlier, workers, solve)
    if (settings := beams_to_calculate(request, inputs)) is not None:
        return run.on_best_beams(settings, progress)
    with preparing_report(inputs, workers):
        beamlets = stored_beamlets(request, inputs, workers, progress)
    return beamlets, run.solved(beamlets, earlier, progress)


@dataclass(frozen=True)
class _Run:
    request: PlanRequest
    inputs: Inputs
    earlier: Earlier | None
    workers: Workers
    solve: Solve

    def on_best_beams(
        self, settings: EngineSettings, progress: Progress
    ) -> tuple[Influence, Solved]:
        """Chosen fields that miss a goal must do better than even ones, or those are taken."""
        sets = choose_beams(self.inputs.case, settings, self.workers, progress)
        if sets == [settings.beams]:
            return self.on_beams(settings, progress)
        plans = []
        for beams in sets:
            held = HeldBack(progress)
            beamlets, solved = self.on_beams(replace(settings, beams=beams), held)
            plans.append((beamlets, solved, beams, held))
            solution = solved.findings.solution
            if solved.findings.plans[0].status == "met" or (solution and solution.stop.early):
                break
        beamlets, solved, beams, held = min(plans, key=lambda each: each[1].findings.plans[0].lack)
        held.pass_on()
        return beamlets, replace(
            solved, findings=replace(solved.findings, chosen_beams=beams_text(beams))
        )

    def on_beams(self, settings: EngineSettings, progress: Progress) -> tuple[Influence, Solved]:
        case, workers = self.inputs.case, self.workers
        flash = flash_of(case, settings, progress.warn)
        aimed = (flash.aiming, flash.settings) if flash else (case, settings)
        with preparing_report(self.inputs, workers):
            beamlets = calculated_beamlets(self.request, self.inputs, *aimed, workers, progress)
        if flash is None or self.earlier is not None or not self.request.options.accelerated:
            return beamlets, self.solved(beamlets, self.earlier, progress)
        on_bolus, first = plan_on_bolus(flash, workers, progress)
        beamlets = keeping_flash(flash, beamlets, on_bolus, first, workers)
        solved = self.solved(beamlets, SavedPlan(first, Fit.of(beamlets, "")), progress)
        weights, facts = solved.saved.start.weights, dict(solved.findings.facts)
        facts["Start"] = "a plan on a virtual bolus, which gives the flash"
        facts["Flash"] = coverage_fact(flash, on_bolus, first, weights, workers, progress.warn)
        return beamlets, replace(solved, findings=replace(solved.findings, facts=facts), start=None)

    def solved(self, beamlets: Influence, earlier: Earlier | None, progress: Progress) -> Solved:
        if moved := self.inputs.moved:
            earlier = None if self.request.start_from is None else start_of_moved_plan(beamlets)
        solved = self.solve(beamlets, earlier, progress)
        scan = EarlierScan(moved.registration) if moved else None
        return replace(solved, findings=replace(solved.findings, earlier_scan=scan))
