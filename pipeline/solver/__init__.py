"""From a dose operator, regions and goals to weights. Arrays only: no files."""

from pipeline.solver.choose import find_weights
from pipeline.solver.least_squares import solve_least_squares
from pipeline.solver.options import SOLVERS, Callback, SolverOptions
from pipeline.solver.outside import CUSTOM, EXTERNAL, Algorithm
from pipeline.solver.posing import pose, pose_on_rows
from pipeline.solver.problem import Problem
from pipeline.solver.tradeoff import frontier
from pipeline.solver.weights import checked_weights
