"""From beamlets and goals to findings: pose, solve and evaluate. It writes no file."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from dicom_io import Study
from pipeline.core import CourseDose, Influence, Prescription, Progress, Start, Workers, full_dose
from pipeline.evaluation import (
    Assessor,
    Findings,
    ScoredPlan,
    dvh_of,
    evaluate_plan,
    judge,
    prior_breach,
)
from pipeline.export import Fit, SavedPlan
from pipeline.solver import SOLVERS, Problem, SolverOptions, find_weights, pose, pose_on_rows
from pipeline.structures import Case, ContourRegion, VoxelRegion, rasterize
from pipeline.workflows.start import Earlier, start_for

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solved:
    findings: Findings
    saved: SavedPlan
    """What a later run needs, to go on from this plan."""
    start: Start | None
    """What this one went on from."""


def solve_case(
    case: Case,
    beamlets: Influence,
    options: SolverOptions,
    earlier: Earlier | None,
    workers: Workers,
    progress: Progress,
    references: Sequence[CourseDose] = (),
    equal_coverage: bool = False,
    laid: Mapping[str, ContourRegion] | None = None,
) -> Solved:
    """Goals are judged within the contours. `laid` has their regions, if those are known."""
    warn, fit = progress.warn, Fit.of(beamlets, case.patient.study.frame_uid)
    start = start_for(earlier, beamlets, fit, warn)
    _log.info("beamlets (%s) on %s", beamlets.kind, beamlets.grid)

    with progress.stage("rasterize", "Rasterizing the structures"):
        regions = laid or rasterize(case.structures, beamlets.grid)
        problem = pose(beamlets, case, regions, options, workers, warn)
    for name, region in problem.regions.items():
        _log.debug("%s: %.4g cc, in %d voxels", name, region.volume_cc, len(region.voxels[0]))

    for goal in (goal for goal in case.prescription.goals if goal.total and goal.upper):
        if breach := prior_breach(goal, case, beamlets.grid):
            warn(f'No plan can meet "{goal}": {breach}.')

    solution = find_weights(problem, options, workers, progress, start)

    with progress.stage("evaluate", "Scoring the doses"):
        findings = evaluate_plan(
            solution,
            beamlets,
            references,
            Assessor(case, workers, warn, {beamlets.grid: regions}),
            robust=options.robust,
            equal_coverage=equal_coverage,
        )
    if options.name not in SOLVERS:
        start = None  # weights from outside did not go on from it
    if start:
        told = f"an earlier plan's weights{' and solver state' if start.state else ''}"
        findings = replace(findings, facts={**findings.facts, "Start": told})
    return Solved(findings, SavedPlan(Start(solution.weights, solution.state), fit), start)


def trial_plan(
    case: Case, beamlets: Influence, cycles: int | None, workers: Workers, progress: Progress
) -> tuple[Problem, NDArray]:
    """Weights that only prepare another plan, so they get no warning, explanation or score."""
    options = SolverOptions(cycles=cycles, explain=False)
    case = replace(case, prescription=replace(case.prescription, normalise=None))
    regions = rasterize([*case.named.values(), *filter(None, [case.body])], beamlets.grid)
    problem = pose(beamlets, case, regions, options, workers, lambda _: None)
    return problem, find_weights(problem, options, workers, progress).weights


def solve_rows(
    regions: Mapping[str, VoxelRegion],
    voxel_cc: float,
    prescription: Prescription,
    beamlets: Influence,
    options: SolverOptions,
    earlier: Earlier | None,
    workers: Workers,
    progress: Progress,
) -> Solved:
    """For a matrix with no patient. Goals are judged on whole rows, each of `voxel_cc`."""
    fit = Fit.of(beamlets, beamlets.frame_uid)
    start = start_for(earlier, beamlets, fit, progress.warn)
    problem = pose_on_rows(
        beamlets, prescription, regions, voxel_cc, options, workers, progress.warn
    )
    solution = find_weights(problem, options, workers, progress, start)

    dose_gy = full_dose(problem.operator, solution.weights, workers)
    dvhs = {name: dvh_of(region, dose_gy) for name, region in regions.items()}
    verdicts = tuple(judge(goal, dvhs[goal.structure]) for goal in prescription.goals)
    weighted = beamlets.rbe is not None
    plan = ScoredPlan("DVSF", beamlets.grid, dose_gy, weighted, dvhs=dvhs, verdicts=verdicts)
    findings = Findings(Study(""), (), {}, {}, prescription.fractions, (plan,), solution, {})
    return Solved(findings, SavedPlan(Start(solution.weights, solution.state), fit), start)
