"""Both solvers beside pyRadPlan's plan and time, where a folder has them; and the matrix pass.

python -m benchmarks.solvers [PATIENT_DIR...]
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.common import (
    best_seconds,
    folders_or_synthetic,
    load_case,
    print_table,
    read_json,
    run_command,
)
from dicom_io import read_dose_file
from pipeline.core import Matrix, Workers, fast_kernel
from pipeline.evaluation import dvh_of, judge
from pipeline.solver import Problem
from pipeline.structures import Case, find_body, rasterize


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--published-cycles", type=int, default=100)
    arguments = parser.parse_args()
    compare_solvers(arguments.folders, arguments.published_cycles)


def compare_solvers(given: Sequence[Path], published_cycles: int) -> None:
    """With no cycles, the published solver is left out."""
    plans, passes, ratios = [], [], []
    solvers = {"accelerated": [], "published": ["--cycles", published_cycles]}
    solvers = solvers if published_cycles else {"accelerated": []}
    with folders_or_synthetic(given) as (folders, scratch), Workers() as workers:
        run_command(folders[0], "--out", scratch / "compile")
        # First, while this process is small: a child's peak memory starts from its parent's.
        runs = {
            (folder, solver): run_command(
                folder, "--solver", solver, "--out", scratch / f"{number}{solver}", *options
            )
            for number, folder in enumerate(folders)
            for solver, options in solvers.items()
        }
        for number, folder in enumerate(folders):
            case, problem = load_case(folder, workers)
            matrix, solve_s = problem.operator, {}
            assert isinstance(matrix, Matrix)
            for solver in solvers:
                out, run = scratch / f"{number}{solver}", runs[folder, solver]
                solve_s[solver] = read_json(out / "result.json")["seconds"]["solve"]
                allowed_gb = 1 + 2.5 * 8 * len(matrix.values) / 1e9
                times = f"{solve_s[solver]:.1f}", f"{run.wall_s:.1f}"
                memory = f"{run.peak_gb:.1f} of {allowed_gb:.1f}"
                quality = _quality(out / "rtdose.dcm", case, problem)
                plans.append([folder.name, solver, *quality, *times, memory])
            if (folder / "peer.json").exists():
                peer_s = read_json(folder / "peer.json")["seconds"]["optimise"]
                quality = _quality(folder / "RD.pyradplan.dcm", case, problem)
                plans.append([folder.name, "pyRadPlan", *quality, f"{peer_s:.1f}", "", ""])
                ratios.append(peer_s / solve_s["accelerated"])
            passes.append([folder.name, *_matrix_pass(matrix)])
    header = "Goals met", "Paddick", "Body mean, Gy", "Solve, s", "Command, s", "Peak GB"
    print_table(["Case", "Solver", *header], plans)
    if ratios:
        each = ", ".join(f"{ratio:.1f}" for ratio in ratios)
        print(f"Faster than pyRadPlan by {each}; geometric mean {geometric_mean(ratios):.1f}.\n")
    header = (
        "Ax, ms",
        "Share of bandwidth",
        "Aᵀy, ms",
        "Share",
        "Bandwidth, GB/s",
        "2 threads over 1",
    )
    print_table(["Case", *header], passes)


def _quality(path: Path, case: Case, problem: Problem) -> list[str]:
    dose = read_dose_file(path, print)
    regions = rasterize(case.structures, dose.grid)
    dvhs = {name: dvh_of(regions[each.name], dose.dose_gy) for name, each in case.named.items()}
    goals = problem.prescription.goals
    met = f"{sum(judge(goal, dvhs[goal.structure]).met for goal in goals)} of {len(goals)}"
    body = find_body(case.structures)
    if body is None or not problem.targets_gy:
        return [met, "", ""]
    target, level_gy = max(problem.targets_gy.items(), key=lambda item: item[1])
    body_dvh = dvh_of(regions[body.name], dose.dose_gy)
    treated_cc = max(body_dvh.volume_cc_at(level_gy), 1e-9)
    paddick = dvhs[target].volume_cc_at(level_gy) ** 2 / dvhs[target].volume_cc / treated_cc
    return [met, f"{paddick:.2f}", f"{body_dvh.mean_gy:.2f}"]


def _matrix_pass(matrix: Matrix) -> list[str]:
    """Bandwidth is the rate at which the same threads merely add up the matrix's values."""
    x, y = np.ones(matrix.column_count, np.float32), np.ones(matrix.row_count, np.float32)
    with Workers(1) as one, Workers(2) as two:
        rows, halves = matrix.on_rows(matrix.filled_rows, two), np.array_split(matrix.values, 2)
        bandwidth = matrix.values.nbytes / best_seconds(lambda: two.each(lambda i: _sum(halves[i])))
        alone = matrix.on_rows(matrix.filled_rows, one)
        alone_s = best_seconds(lambda: alone.dose(x, y))
        forward_s = best_seconds(lambda: rows.dose(x, y))
        back_s = best_seconds(lambda: rows.gradient(y))
    least_s = (matrix.values.nbytes + matrix.columns.nbytes) / bandwidth
    return [
        *(text for s in (forward_s, back_s) for text in (f"{1e3 * s:.1f}", f"{least_s / s:.0%}")),
        f"{bandwidth / 1e9:.0f}",
        f"{alone_s / forward_s:.2f}",
    ]


@fast_kernel
def _sum(values: np.ndarray) -> float:
    total = np.float32(0)
    for i in range(len(values)):
        total += values[i]
    return float(total)


if __name__ == "__main__":
    main()
