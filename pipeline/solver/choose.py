"""Run the chosen solver within its limits."""

import logging
import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dicom_io import Warn
from pipeline.core import Progress, Solution, Start, Stop, Workers
from pipeline.solver.accelerated.solve import solve_accelerated
from pipeline.solver.accelerated.tighten import organs_by_rank
from pipeline.solver.normalise import normalised
from pipeline.solver.options import SOLVERS, Iterate, SolverOptions
from pipeline.solver.outside import feasibility_problem, solution_of
from pipeline.solver.problem import Problem
from pipeline.solver.published import DEFAULT_CYCLES, solve_published, solve_string_averaging

_log = logging.getLogger(__name__)


def find_weights(
    problem: Problem,
    options: SolverOptions,
    workers: Workers,
    progress: Progress,
    start: Start | None = None,
) -> Solution:
    ceiling = problem.prescription.ceiling
    if not options.accelerated and ceiling and math.isfinite(ceiling.value):
        progress.warn(
            "Only the default solver keeps to the prescription's ceiling, so this plan may pass it."
        )
    _log.info(
        "solver %s: %d goals, %d weights, %d threads",
        *(options.name, len(problem.prescription.goals)),
        *(problem.operator.column_count, workers.count),
    )
    run = _run_ours if options.name in SOLVERS else _from_outside
    solution = run(problem, options, workers, progress, start)
    _log.info("stopped at cycle %d: %s", solution.cycles, solution.stop.value)
    return normalised(problem, solution, workers, progress.warn)


def _from_outside(
    problem: Problem,
    options: SolverOptions,
    workers: Workers,
    progress: Progress,
    start: Start | None,
) -> Solution:
    """From the caller's function, or the caller's weights."""
    ours_only = {
        "callback": options.callback,
        "start": start,
        "cycle limit": options.cycles,
        "time limit": options.time_limit_s,
    }
    for unused in (name for name, given in ours_only.items() if given is not None):
        progress.warn(f"The {unused} was not used, because none of this program's solvers ran.")
    with progress.stage("solve", "Solving"):
        weights = options.weights
        if callable(options.solver):
            weights = options.solver(feasibility_problem(problem, workers))
        solution = solution_of(options.name, weights, problem)
    if problem.least_weights is not None and (
        light := np.count_nonzero(
            (solution.weights > 0) & (solution.weights < problem.least_weights)
        )
    ):
        progress.warn(
            f"{light:,} of the weights are under the minimum spot weights that the beamlets give, "
            "so this plan cannot be delivered as it is."
        )
    return solution


def _run_ours(
    problem: Problem,
    options: SolverOptions,
    workers: Workers,
    progress: Progress,
    start: Start | None,
) -> Solution:
    most_cycles = options.cycles or (None if options.accelerated else DEFAULT_CYCLES)
    deadline_s = time.perf_counter() + (options.time_limit_s or math.inf)
    with (
        progress.stage("solve", "Solving") as advance,
        progress.deferring_interrupt() as interrupted,
        threadpool_limits(1),  # BLAS threads would fight ours, and change the rounding
    ):

        def on_cycle(cycles: int, note: str, weights: Callable[[], NDArray]) -> Stop | None:
            advance(cycles, most_cycles, f"cycle {cycles}: {note}")
            if options.callback is not None:
                answer = options.callback(Iterate(cycles, np.array(weights(), np.float64)))
                # Not any true value: a lambda that draws or counts returns something by accident.
                if answer is True or answer is np.True_:
                    return Stop.CALLBACK
            if interrupted.is_set():
                return Stop.INTERRUPTED
            if time.perf_counter() >= deadline_s:
                return Stop.TIME_LIMIT
            return Stop.CYCLE_LIMIT if cycles == most_cycles else None

        if options.solver == "published":
            return solve_published(problem, workers, on_cycle, start)
        if options.solver == "string-averaging":
            return solve_string_averaging(problem, workers, on_cycle, start)
        solution = solve_accelerated(
            problem, workers, on_cycle, options.tighten, options.explain, start
        )
    if solution.untightened is not None and not organs_by_rank(problem):
        progress.warn("Nothing was tightened: no structure has only upper goals.")
    _warn_if_minimum_cost_a_goal(problem, solution, progress.warn)
    return solution


def _warn_if_minimum_cost_a_goal(problem: Problem, solution: Solution, warn: Warn) -> None:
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
