"""What a run is asked to do, from the command line or from Python."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from dicom_io import BEAMLETS, InputError, results_folder
from pipeline.core import RIGID, EngineSettings, Influence, Prescription, Reading
from pipeline.solver import SolverOptions
from pipeline.workflows.start import StartFrom


def registration_from(given: str | PathLike[str] | None) -> Path | str | None:
    """From what the user typed: a REG's path, or "rigid"."""
    return None if given is None else RIGID if given == RIGID else Path(given)


@dataclass(frozen=True, kw_only=True)
class Request:
    """All that `compare` needs."""

    patient_dir: Path
    prescription: Path | Mapping[str, Any] | None = None
    sheet: str | None = None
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
class EngineRequest(Request):
    """For a run that may calculate dose."""

    from_plan: Path | None = None
    beam_model: Path | None = None
    algorithm: str | None = None
    registration: Path | str | None = None
    """A REG, or "rigid", for a plan that was made on an earlier scan."""

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            EngineSettings(algorithm=self.algorithm)
        except ValueError as error:
            raise InputError(str(error)) from error

    @property
    def named_paths(self) -> list[Path]:
        named = self.from_plan, self.beam_model, self.registration
        return [*super().named_paths, *(path for path in named if isinstance(path, Path))]

    def engine(self, prescription: Prescription) -> EngineSettings:
        """The prescription's settings, under those that were asked for."""
        stated = prescription.engine
        return replace(
            stated,
            from_plan=self.from_plan,
            beam_model=self.beam_model or stated.beam_model,
            algorithm=self.algorithm or stated.algorithm,
        )


@dataclass(frozen=True, kw_only=True)
class RecomputeRequest(EngineRequest):
    fit: str = "all"
    given: Mapping[str, Any] = field(default_factory=dict)
    """Further fields of `EngineSettings` that the command line sets."""

    def engine(self, prescription: Prescription) -> EngineSettings:
        try:
            return replace(super().engine(prescription), **self.given)
        except ValueError as error:
            raise InputError(str(error)) from error


@dataclass(frozen=True, kw_only=True)
class PlanRequest(EngineRequest):
    delivery: str | None = None
    options: SolverOptions = field(default_factory=SolverOptions)
    beamlets: Path | Callable[[Reading], Influence] | None = None
    goals_from_reference: bool = False
    beam_doses: bool = False
    start_from: StartFrom | None = None
    """It is not among the `named_paths`, since the run may replace it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delivery not in (None, "fluence", "imrt", "vmat"):
            raise InputError(f'there is no delivery "{self.delivery}". Give fluence, imrt or vmat.')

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
