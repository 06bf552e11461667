"""What a run is asked to do, from the command line or from Python."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dicom_io import BEAMLETS, InputError, results_folder
from pipeline.core import Influence, Reading
from pipeline.solver import SolverOptions


@dataclass(frozen=True, kw_only=True)
class Request:
    """All that `compare` needs."""

    patient_dir: Path
    prescription: Path | Mapping[str, Any] | None = None
    structures: Path | None = None
    ct_series_uid: str | None = None
    references: tuple[Path, ...] = ()
    relative_gy: float | None = None
    equal_coverage: bool = False
    anonymous: bool = False
    threads: int | None = None
    out: Path | None = None
    stamp: dict[str, str] | None = None
    """Stored with the results, so that a study can tell whether they are still valid."""

    def __post_init__(self) -> None:
        if self.relative_gy is not None and not 0 < self.relative_gy < math.inf:
            raise InputError(
                f"the relative dose is {self.relative_gy}. Give a number of Gy above 0."
            )

    @property
    def out_dir(self) -> Path:
        return self.out or results_folder(self.patient_dir)

    @property
    def named_paths(self) -> list[Path]:
        named = self.prescription, self.structures, *self.references
        return [path for path in named if isinstance(path, Path)]


@dataclass(frozen=True, kw_only=True)
class PlanRequest(Request):
    options: SolverOptions = field(default_factory=SolverOptions)
    beamlets: Path | Callable[[Reading], Influence] | None = None
    goals_from_reference: bool = False
    beam_doses: bool = False

    @property
    def named_paths(self) -> list[Path]:
        beamlets = self.beamlets or self.patient_dir / BEAMLETS
        return [*super().named_paths, *([beamlets] if isinstance(beamlets, Path) else [])]


@dataclass(frozen=True, kw_only=True)
class BeamletsRequest:
    patient_dir: Path
    structures: Path | None
    ct_series_uid: str | None
    given: Mapping[str, Any]
    """The fields of `EngineSettings` that the command line sets."""
    as_grids: bool
    threads: int | None
    out: Path
