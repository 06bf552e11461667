"""Run the paper's experiments with both solvers and with least squares.

python -m benchmarks.paper [--out DIR]
"""

import argparse
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.paper_c_shape import c_shape
from benchmarks.paper_case import Experiment, Outcome, plan_each_way
from benchmarks.paper_figures import draw
from benchmarks.paper_skull_base import skull_base
from pipeline.core import Workers
from pipeline.evaluation import dvh_of, statistics
from pipeline.solver import Problem

_EXPERIMENTS = {"c_shape": c_shape, "skull_base": skull_base}
_HEADER = [
    "Prescription",
    "Method",
    "Cycles",
    "Seconds",
    "Target D95%",
    "Hottest voxel",
    "Missed (reached)",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the figures")
    parser.add_argument("--only", choices=_EXPERIMENTS, help="run one experiment")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with Workers() as workers:
        for key in [arguments.only] if arguments.only else _EXPERIMENTS:
            experiment = _EXPERIMENTS[key](workers)
            outcomes, rows = {}, []
            for kind, problem in experiment.problems.items():
                outcomes[kind] = list(plan_each_way(problem, workers))
                rows += [[kind, *_cells(experiment, problem, plan)] for plan in outcomes[kind]]
            print(f"{experiment.name}: {problem.operator.column_count} beamlets\n")
            print_table(_HEADER, rows)
            draw(experiment, outcomes, arguments.out / f"paper_{key}.png")
    print(f"The figures are in {arguments.out}.")


def _cells(experiment: Experiment, problem: Problem, plan: Outcome) -> list[object]:
    covered_gy = statistics(dvh_of(problem.regions[experiment.target], plan.dose_gy))["D95%"]
    missed = "; ".join(
        f"{verdict.goal.structure} {verdict.goal.text} ({verdict.achieved:.3f})"
        for verdict in plan.verdicts
        if not verdict.met
    )
    cycles = "" if plan.cycles is None else plan.cycles
    figures = [f"{plan.seconds:.1f}", f"{covered_gy:.1f} Gy", f"{plan.dose_gy.max():.1f} Gy"]
    return [plan.method, cycles, *figures, missed or "none"]


if __name__ == "__main__":
    main()
