"""Draw weights, read tight goals off their dose, and see whether the solver meets them afresh.

python -m benchmarks.planted [PATIENT_DIR...]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import folders_or_synthetic, load_case, print_table, timed_solve
from pipeline.core import Stop, Workers, full_dose
from pipeline.evaluation import dvh_of, judge
from pipeline.prescription import parse_goal, prescription_from
from pipeline.solver import Problem
from pipeline.structures import ContourRegion, Shape

_SLACK = 0.002
_TARGET = "Dmin >, D98% >, D95% >, D50% >, Dmean >, Dmean <, D50% <, D10% <, D2% <, Dmax <"
_ORGAN = "D50% <, D20% <, D5% <, D0.03cc <, Dmax <, Dmean <"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--count", type=int, default=8, help="prescriptions per folder")
    arguments = parser.parse_args()
    rows = []
    with folders_or_synthetic(arguments.folders) as (folders, _), Workers() as workers:
        for folder in folders:
            usual = load_case(folder, workers)[1]
            bases = [
                (each, timed_solve(each, workers)[0].weights) for each in (usual, _boosted(usual))
            ]
            for seed in range(arguments.count):
                problem = _plant(*bases[seed % 2], np.random.default_rng(seed), workers)
                solution, solve_s = timed_solve(problem, workers)
                seconds = f"{solve_s:.1f}"
                goals, met = len(problem.prescription.goals), solution.stop is Stop.GOALS_MET
                rows.append([folder.name, 1 + seed % 2, goals, solution.cycles, seconds, met])
    print_table(["Case", "Dose levels", "Goals", "Cycles", "Seconds", "Met"], rows)
    print(f"{sum(row[-1] is True for row in rows)} of {len(rows)} met.")


def _with_goals(problem: Problem, goals: dict[str, list[str]]) -> Problem:
    return replace(problem, prescription=prescription_from({"goals": goals}, "planted"))


def _boosted(problem: Problem) -> Problem:
    """A second dose level, in the target's outline shrunk by a third on its middle slices."""
    target, dose_gy = next(iter(problem.targets_gy.items()))
    region = problem.regions[target]
    assert isinstance(region, ContourRegion)
    centre_mm, slabs = np.tile(region.shape.bounds_xyz_mm.mean(axis=0)[:2], 2), region.shape.slabs
    middle = slabs[len(slabs) // 3 : 2 * len(slabs) // 3]
    shrunk = (replace(s, edges_mm=centre_mm + (s.edges_mm - centre_mm) * 2 / 3) for s in middle)
    regions = {**problem.regions, "Boost": ContourRegion(Shape(tuple(shrunk)), region.grid)}
    goals = {target: [f"D95% >= {dose_gy} Gy"], "Boost": [f"D95% >= {1.2 * dose_gy:.2f} Gy"]}
    return _with_goals(replace(problem, regions=regions), goals)


def _plant(
    problem: Problem, weights: NDArray[np.float64], random: np.random.Generator, workers: Workers
) -> Problem:
    noise = random.lognormal(0, random.choice([0.02, 0.1, 0.4]), len(weights))
    dose_gy = full_dose(problem.operator, weights * noise, workers)
    goals: dict[str, list[str]] = {}
    for name, region in problem.regions.items():
        dvh, goals[name] = dvh_of(region, dose_gy), []
        for metric in (_TARGET if name in problem.targets_gy else _ORGAN).split(", "):
            if metric == "D95% >" or random.random() < 0.75:
                achieved_gy = judge(parse_goal(name, f"{metric}= 1 Gy"), dvh).achieved
                limit_gy = achieved_gy * (1 + _SLACK if "<" in metric else 1 - _SLACK)
                goals[name].append(f"{metric}= {limit_gy:.9f} Gy")
    return _with_goals(problem, goals)


if __name__ == "__main__":
    main()
