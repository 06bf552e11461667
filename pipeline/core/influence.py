"""Beamlet doses, whatever format they came in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, Warn
from pipeline.core.biology.let import SpotLet
from pipeline.core.dose import PhotonAlgorithm
from pipeline.core.machine import Machine
from pipeline.core.matrix import Matrix
from pipeline.core.operator import DoseOperator, FullCalculation, full_dose
from pipeline.core.progress import Advance
from pipeline.core.threads import Workers

PARTICLES_PER_WEIGHT = 1e6
"""For every source that gives `Spots` of ions."""
PROTON_RBE = 1.1  # ICRU 78
NOMINAL = "nominal"


@dataclass(frozen=True)
class Beam:
    gantry_deg: float
    couch_deg: float
    isocentre_xyz_mm: tuple[float, float, float]
    radiation: str
    """As matRad names it: "protons", "photons", "carbon" and so on."""
    source_xy_mm: tuple[float, float] = (10_000.0, 10_000.0)
    """From the isocentre to the virtual source of each scanning direction."""
    shifter_mm: float = 0.0
    """The water-equivalent thickness of the range shifter."""
    shifter_distance_mm: float = 0.0
    """From the isocentre to the range shifter's downstream face."""


@dataclass(frozen=True)
class Spots:
    """What is known of each beamlet, in column order."""

    beams: tuple[Beam, ...]
    beam_index: NDArray[np.int64]
    energy_mev: NDArray[np.float64]
    position_xy_mm: NDArray[np.float64]
    """In the isocentre plane, along the IEC gantry axes."""
    patient_position: str = "HFS"
    particles_per_mu: NDArray[np.float64] | None = None
    """None unless the input gives a machine's own figures."""


@dataclass(frozen=True)
class Pixels:
    """One beam's photon beamlets, in column order, as rectangles in the isocentre plane."""

    beam: Beam
    collimator_deg: float
    energy_mv: float
    centres_xy_mm: NDArray[np.float64]
    sizes_xy_mm: NDArray[np.float64]
    """Both along the collimator's axes."""


@dataclass(frozen=True)
class GivenPlan:
    """The plan that the spots were taken from."""

    label: str
    weights: NDArray[np.float64]
    """For the whole course."""
    absolute: bool
    """False if they came in monitor units, whose size only the clinic knows."""


@dataclass(frozen=True)
class Scenario:
    """The same beamlets on the same grid, with an error in set-up or range."""

    name: str
    matrix: Matrix
    let: SpotLet | None = None


@dataclass(frozen=True)
class Influence:
    source: str
    """The file or folder, for messages."""
    kind: str
    grid: Grid
    operator: DoseOperator
    """Gy per unit weight. Rows are the grid's voxels, x fastest."""
    rbe: float | None = None
    """For RBE-weighted dose, the factor that the reader multiplied in: 1 if it came weighted."""
    spots: Spots | None = None
    names: Sequence[str] = field(default=())
    """The file of each column, if each has its own."""
    frame_uid: str = ""
    notes: tuple[str, ...] = ()
    """What a reader of the report should know of how the beamlets were made."""
    given_plan: GivenPlan | None = None
    scenarios: tuple[Scenario, ...] = ()
    """Besides the nominal one, which is `operator`."""
    least_weights: NDArray[np.float64] | None = None
    """The smallest weight of each spot that can be delivered, in one fraction."""
    particle: str = ""
    """The radiation, for a format that has only one and gives no spots."""
    beam_model: str = ""
    """The text of beam_model.toml, if our photon engine made them."""
    machine: Machine | None = None
    """If the weights are to come from its leaves. A solution then holds its settings."""
    model: str = ""
    """Which beam model it was, in words, if one of our engines has just made them."""
    pixels: tuple[Pixels, ...] = ()
    """For a format that describes photon beamlets so, and not as `spots`."""
    calculation: FullCalculation | None = None
    """Of weights, if `operator` only comes near it. A machine has its own."""
    algorithm: Callable[[NDArray], PhotonAlgorithm] | None = None
    """Of a solution's dose, if our photon engine calculates that."""
    let: SpotLet | None = None
    """If our proton engine made them. Each scenario then has its own."""

    @property
    def full_calculation(self) -> FullCalculation | None:
        return self.machine.dose_gy if self.machine else self.calculation

    def dose_gy(self, solved: NDArray, workers: Workers) -> NDArray[np.float32]:
        """On the grid, from a solution's weights."""
        if self.full_calculation:
            return self.full_calculation(solved, workers).reshape(self.grid.shape_zyx)
        return full_dose(self.operator, solved, workers).reshape(self.grid.shape_zyx)

    @property
    def dose_type(self) -> str:
        """As DICOM names it."""
        return "PHYSICAL" if self.rbe is None else "EFFECTIVE"

    @property
    def matrix(self) -> Matrix:
        """For beamlets that are known to be stored."""
        assert isinstance(self.operator, Matrix)
        return self.operator

    @property
    def radiations(self) -> set[str]:
        """Empty if unknown."""
        return (
            {beam.radiation for beam in self.spots.beams} if self.spots else {self.particle} - {""}
        )

    @property
    def matrices(self) -> tuple[Matrix, ...]:
        return self.matrix, *(scenario.matrix for scenario in self.scenarios)


@dataclass(frozen=True)
class Reading:
    """What a reader may use while it works."""

    workers: Workers
    warn: Warn
    advance: Advance
    ct_grid: Grid | None = None
    """The patient's CT, for a format whose own account of it is rounded."""
