"""Run the chosen solver within its limits."""

import math
import time

from threadpoolctl import threadpool_limits

from pipeline._options import SolverOptions
from pipeline._parallel import Workers
from pipeline._progress import Progress
from pipeline._solver.accelerated.solve import solve_accelerated
from pipeline._solver.accelerated.tighten import organs_by_rank, tighten
from pipeline._solver.problem import Problem
from pipeline._solver.published import DEFAULT_CYCLES, solve_published
from pipeline._solver.solution import Solution, Stop


def find_weights(
    problem: Problem, options: SolverOptions, workers: Workers, progress: Progress
) -> Solution:
    published = options.solver == "published"
    most_cycles = options.cycles or (DEFAULT_CYCLES if published else None)
    deadline_s = time.perf_counter() + (options.time_limit_s or math.inf)
    with (
        progress.stage("solve", "Solving") as advance,
        progress.deferring_interrupt() as interrupted,
        threadpool_limits(1),  # BLAS threads would fight ours, and change the rounding
    ):

        def on_cycle(cycles: int, note: str) -> Stop | None:
            advance(cycles, most_cycles, f"cycle {cycles}: {note}")
            if interrupted.is_set():
                return Stop.INTERRUPTED
            if time.perf_counter() >= deadline_s:
                return Stop.TIME_LIMIT
            return Stop.CYCLE_LIMIT if cycles == most_cycles else None

        solution = (solve_published if published else solve_accelerated)(problem, workers, on_cycle)
        if options.tighten and solution.stop in (Stop.GOALS_MET, Stop.STALLED):
            if not organs_by_rank(problem):
                progress.warn("Nothing was tightened: no structure has only upper goals.")
            solution = tighten(problem, solution, workers, on_cycle)
        return solution
