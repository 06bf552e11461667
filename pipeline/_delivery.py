"""What a real machine and a real patient add to the problem: RBE, minimum weights, scenarios."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError
from dicom_io._errors import Warn
from pipeline._assessment import Assessor
from pipeline._beamlets.influence import NOMINAL, Influence
from pipeline._evaluation.score import ScenarioScore, ScoredPlan
from pipeline._options import SolverOptions
from pipeline._parallel import Workers
from pipeline._prescription.model import Prescription
from pipeline._solver.problem import Problem
from pipeline._solver.solution import Solution, Stop


def with_rbe(influence: Influence, prescription: Prescription, warn: Warn) -> Influence:
    """Multiplies the matrices in place, unless they are RBE-weighted already."""
    if prescription.rbe is None:
        return influence
    if influence.rbe is not None:
        if not np.isclose(influence.rbe, prescription.rbe):
            factor = f", by {influence.rbe:g}" if influence.rbe != 1 else ""
            warn(
                f"The beamlets are RBE-weighted already{factor}, so the prescription's RBE of "
                f"{prescription.rbe:g} was not applied."
            )
        return influence
    for matrix in (influence.matrix, *(scenario.matrix for scenario in influence.scenarios)):
        np.multiply(matrix.values, prescription.rbe, out=matrix.values)
    return replace(influence, rbe=float(prescription.rbe))


def with_delivery(
    problem: Problem, influence: Influence, options: SolverOptions, warn: Warn
) -> Problem:
    if options.robust and not influence.scenarios:
        raise InputError(
            f"{influence.source}: --robust needs scenarios, and these beamlets have none. "
            "Calculate them with `beamlets --scenarios`, or export them from matRad or MCsquare."
        )
    least = np.full(problem.matrix.column_count, float(options.min_weight))
    if influence.least_weights is not None and influence.least_weights.any():
        fractions = problem.prescription.fractions
        if options.solver == "published":
            warn("The published solver ignores the minimum spot weights that the beamlets give.")
        else:
            if fractions is None:
                warn(
                    "The beamlets give a minimum spot weight per fraction, but the prescription "
                    "does not give `fractions`, so one fraction was assumed."
                )
            least = np.maximum(least, influence.least_weights * (fractions or 1))
    scenarios = tuple(scenario.matrix for scenario in influence.scenarios if options.robust)
    return replace(problem, scenarios=scenarios, least_weights=least if least.any() else None)


def warn_if_minimum_cost_a_goal(problem: Problem, solution: Solution, warn: Warn) -> None:
    if (
        problem.least_weights is not None
        and solution.met_before_minimum
        and solution.stop is Stop.STALLED
    ):
        warn(
            f"No plan was found that meets the goals with a minimum spot weight of "
            f"{problem.least_weights.max():g}, although they can all be met without it. "
            "Lower the minimum, or space the spots wider so that each carries more."
        )


def with_scenarios(
    plan: ScoredPlan,
    weights: NDArray[np.float64],
    influence: Influence,
    assessor: Assessor,
    robust: bool,
    workers: Workers,
) -> ScoredPlan:
    if not influence.scenarios:
        return plan
    scores = [ScenarioScore(NOMINAL, plan.dvhs, plan.verdicts)]
    for scenario in influence.scenarios:
        scored = assessor.score_plainly(
            scenario.name, scenario.matrix.dose(weights, workers), plan.grid
        )
        scores.append(ScenarioScore(scenario.name, scored.dvhs, scored.verdicts))
    plan = replace(plan, scenarios=tuple(scores), robust=robust)
    verdicts = (
        plan.worst_case(place)[1] if robust and verdict.goal.robust else verdict
        for place, verdict in enumerate(plan.verdicts)
    )
    return replace(plan, verdicts=tuple(verdicts))
