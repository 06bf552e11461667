"""What the benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dicom_io import BEAMLETS, find_dicom
from pipeline.beamlets import load_beamlets
from pipeline.core import Progress, Reading, Solution, Workers
from pipeline.prescription import PRESCRIPTION, read_prescription
from pipeline.solver import Problem, SolverOptions, find_weights, pose
from pipeline.structures import Case, rasterize, read_anatomy, resolve_names


@dataclass(frozen=True)
class Timed:
    wall_s: float
    peak_gb: float
    status: int


def run_command(*words: object) -> Timed:
    """Run the product in a process of its own. The peak memory is right on Linux."""
    start_s = time.perf_counter()
    command = [sys.executable, "-m", "pipeline", *map(str, words)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in (0, 3):
        raise SystemExit(f"exit status {process.returncode} from: {' '.join(command)}")
    return Timed(time.perf_counter() - start_s, usage.ru_maxrss * 1024 / 1e9, process.returncode)


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def best_seconds(task: Callable[[], object], repeats: int = 5) -> float:
    times_s = []
    for _ in range(repeats):
        start_s = time.perf_counter()
        task()
        times_s.append(time.perf_counter() - start_s)
    return min(times_s)


def load_case(folder: Path, workers: Workers, goals: Path | None = None) -> tuple[Case, Problem]:
    warn = Progress().warn
    patient = read_anatomy(folder, find_dicom(folder, (), warn), warn)
    influence = load_beamlets(folder / BEAMLETS, Reading(workers, warn, lambda *_, **__: None))
    case = resolve_names(patient, read_prescription(goals or folder / PRESCRIPTION), warn)
    regions = rasterize(case.structures, influence.grid)
    return case, pose(influence, case, regions, SolverOptions(), workers, warn)


@contextmanager
def folders_or_synthetic(folders: Sequence[Path]) -> Iterator[tuple[Sequence[Path], Path]]:
    """The folders, or else a generated patient; and a scratch folder."""
    with tempfile.TemporaryDirectory() as scratch:
        if not folders:
            folders = [Path(scratch) / "synthetic"]
            run_command("example", folders[0])
        yield folders, Path(scratch)


def timed_solve(problem: Problem, workers: Workers) -> tuple[Solution, float]:
    start_s = time.perf_counter()
    solution = find_weights(problem, SolverOptions(), workers, Progress())
    return solution, time.perf_counter() - start_s


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
