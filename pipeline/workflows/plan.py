"""`plan`: from a patient's folder to a plan that meets the goals."""

from pipeline.core import Progress, Workers
from pipeline.evaluation import Assessor, evaluate_plan
from pipeline.solver import find_weights, pose
from pipeline.structures import rasterize
from pipeline.workflows.beamlets import find_beamlets
from pipeline.workflows.inputs import read_plan_inputs, with_source_of_goals
from pipeline.workflows.request import PlanRequest
from pipeline.workflows.results import Outcome, plan_names, write_plan_results


def run_plan(request: PlanRequest, progress: Progress) -> Outcome:
    request = with_source_of_goals(request)
    options, warn = request.options, progress.warn
    with Workers(request.threads) as workers:
        with progress.stage("import", "Reading the patient"):
            inputs = read_plan_inputs(request, plan_names(request), workers, warn)
        case = inputs.case

        beamlets = find_beamlets(request, inputs, workers, progress)

        with progress.stage("rasterize", "Rasterizing the structures"):
            regions = rasterize(case.structures, beamlets.grid)
            problem = pose(beamlets, case, regions, options, workers, warn)

        solution = find_weights(problem, options, workers, progress)

        with progress.stage("evaluate", "Scoring the doses"):
            findings = evaluate_plan(
                solution,
                beamlets,
                inputs.references,
                Assessor(case, workers, warn, {beamlets.grid: regions}),
                robust=options.robust,
                equal_coverage=request.equal_coverage,
            )

        return write_plan_results(request, inputs, beamlets, findings, workers, progress)
