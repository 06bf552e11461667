"""The choices that shape a planning run."""

import math
from dataclasses import dataclass

from dicom_io import InputError

SOLVERS = ("accelerated", "published")


@dataclass(frozen=True)
class SolverOptions:
    solver: str = SOLVERS[0]
    cycles: int | None = None
    time_limit_s: float | None = None
    tighten: bool = False

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise InputError(f'there is no solver "{self.solver}". Choose {" or ".join(SOLVERS)}.')
        if self.solver == "published" and self.tighten:
            raise InputError("the published solver cannot tighten. Leave out --solver.")
        if self.cycles is not None and self.cycles < 1:
            raise InputError(f"cycles is {self.cycles}. Give 1 or more.")
        if self.time_limit_s is not None and not 0 < self.time_limit_s < math.inf:
            raise InputError(
                f"the time limit is {self.time_limit_s}. Give a number of seconds above 0."
            )
