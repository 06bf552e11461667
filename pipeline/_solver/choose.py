"""Check that a problem can be worked on, and hand it to the chosen solver."""

import numpy as np
from threadpoolctl import threadpool_limits

from dicom_io import InputError
from pipeline._options import SolverOptions
from pipeline._parallel import Workers
from pipeline._progress import Advance
from pipeline._solver.matrix import Rows
from pipeline._solver.problem import Problem
from pipeline._solver.published import DEFAULT_CYCLES, solve_published
from pipeline._solver.solution import Solution


def check_reach(problem: Problem, source: str, workers: Workers) -> None:
    """`source` names the beamlets."""
    for goal in problem.prescription.goals:
        voxels = problem.regions[goal.structure].voxels[0]
        if not len(voxels):
            raise InputError(
                f"{source}: {goal.structure} is wholly outside the beamlets' dose grid, so its "
                "dose is unknown. Check that the beamlets are this patient's, or enlarge the grid."
            )
        needs_dose = not goal.upper and goal.dose_gy > 0
        if needs_dose and not np.any(Rows(problem.matrix, voxels, workers).squared_norms()):
            raise InputError(
                f"{source}: no beamlet reaches the target {goal.structure}. Check that the "
                "beamlets were calculated for this patient and this target."
            )


def find_weights(
    problem: Problem, options: SolverOptions, workers: Workers, advance: Advance
) -> Solution:
    cycles = options.cycles or DEFAULT_CYCLES
    # BLAS threads would only fight ours for the cores, and change the rounding.
    with threadpool_limits(1):
        return solve_published(problem, cycles, workers, lambda n, note: advance(n, cycles, note))
