"""The choices that shape a planning run."""

import math
from dataclasses import dataclass

from dicom_io import InputError

SOLVERS = ("accelerated", "published")


@dataclass(frozen=True)
class SolverOptions:
    solver: str = SOLVERS[0]
    cycles: int | None = None
    threads: int | None = None
    time_limit_s: float | None = None

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise InputError(f'there is no solver "{self.solver}". Choose {" or ".join(SOLVERS)}.')
        if self.cycles is not None and self.cycles < 1:
            raise InputError(f"cycles is {self.cycles}. Give 1 or more.")
        if self.time_limit_s is not None and not 0 < self.time_limit_s < math.inf:
            raise InputError(
                f"the time limit is {self.time_limit_s}. Give a number of seconds above 0."
            )
        if self.threads is not None and not 1 <= self.threads <= 1024:
            raise InputError(f"threads is {self.threads}. Give a number from 1 to 1024.")
