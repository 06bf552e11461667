"""What the user chooses about the beamlets."""

from dataclasses import dataclass, field
from pathlib import Path

from dicom_io import Rigid

CONE, PENCIL = "cone", "pencil"
ALGORITHMS = {CONE: "collapsed cone", PENCIL: "pencil beam"}
"""Of the photon engine, each with its name in prose."""


@dataclass(frozen=True)
class BeamChoice:
    gantry_deg: float
    couch_deg: float = 0.0
    targets: tuple[str, ...] = ()
    spot_spacing_mm: float = 5.0
    layer_spacing_mm: float = 3.0
    margin_mm: float | None = None
    """None: the usual margin, plus the set-up error if there are scenarios."""
    range_shifter: bool | None = None
    """None: use it only if the target is too shallow without."""
    energy_mv: float | None = None
    """Only photons have one, and what follows."""
    flattened: bool = True
    collimator_deg: float = 0.0
    arc_deg: float = 0.0
    """How far the gantry turns from `gantry_deg`; clockwise is positive."""
    isocentre_xyz_mm: tuple[float, float, float] | None = None
    automatic: frozenset[str] = frozenset()
    """Those of "arc", "gantry", "couch" and "collimator" that are yet to be chosen."""
    count: int | None = None
    """How many beams it stands for, if that is stated."""
    avoid_rois: tuple[str, ...] = ()
    avoid_deg: tuple[tuple[float, float], ...] = ()
    """Sectors of the gantry, each clockwise from its first angle to its second."""
    flash_mm: float = 0.0

    @property
    def is_arc(self) -> bool:
        return bool(self.arc_deg) or "arc" in self.automatic

    @property
    def is_open(self) -> bool:
        """Whether the beams that it stands for are yet to be worked out."""
        return bool(self.automatic or self.count or self.avoid_rois or self.avoid_deg)

    def __post_init__(self) -> None:
        require_between("the gantry angle", self.gantry_deg, -360, 360)
        require_between("the couch angle", self.couch_deg, -360, 360)
        require_between("the spot spacing in mm", self.spot_spacing_mm, 1, 50)
        require_between("the layer spacing in mm", self.layer_spacing_mm, 0.5, 50)
        require_between("the margin in mm", self.margin_mm or 0, 0, 50)
        require_between("the collimator angle", self.collimator_deg, -360, 360)
        require_between("the flash in mm", self.flash_mm, 0, 50)
        if self.energy_mv is not None:
            require_between("the energy in MV", self.energy_mv, 3, 26)
        for value_mm in self.isocentre_xyz_mm or ():
            require_between("a coordinate of the isocentre", value_mm, -10_000, 10_000)


@dataclass(frozen=True)
class EngineSettings:
    beams: tuple[BeamChoice, ...] = ()
    from_plan: Path | None = None
    voxel_xyz_mm: tuple[float, ...] = (2.5, 2.5, 2.5)
    beam_model: Path | None = None
    ct_curve: Path | None = None
    stopping_power: dict[str, float] = field(default_factory=dict)
    """Overrides by ROI name; where ROIs overlap, the later wins."""
    scenarios: bool = False
    setup_error_mm: float = 3.0
    range_error_percent: float = 3.5
    density: dict[str, float] = field(default_factory=dict)
    """As `stopping_power`, for photons: electron density."""
    mlc: str | None = None
    delivery: str | None = "fluence"
    """For photons. None: as arcs or as sliding windows, whichever the beams are."""
    algorithm: str | None = None
    """For photons. None: that of the given beam model, or else the collapsed cone."""
    max_mu: float | None = None
    """In one fraction of a deliverable plan."""
    moved: Rigid | None = None
    """How the beams of `from_plan` are moved, if it was made on another scan."""

    def __post_init__(self) -> None:
        if len(self.voxel_xyz_mm) != 3:
            raise ValueError("the voxel size needs three numbers, x, y and z. Correct it.")
        require_between("the set-up error in mm", self.setup_error_mm, 0, 30)
        require_between("the range error in percent", self.range_error_percent, 0, 30)
        if self.scenarios and not (self.setup_error_mm or self.range_error_percent):
            raise ValueError("both errors are 0, which leaves no scenario. Give one a size.")
        for size_mm in self.voxel_xyz_mm:
            require_between("the voxel size in mm", size_mm, 0.5, 20)
        for name, power in self.stopping_power.items():
            require_between(f"the stopping power of {name}", power, 0, 20)
        for name, density in self.density.items():
            require_between(f"the density of {name}", density, 0, 20)
        if self.max_mu is not None:
            require_between("max_mu", self.max_mu, 1, 1_000_000)
        if self.algorithm is not None:
            require_algorithm(self.algorithm)
        if len({beam.energy_mv is None for beam in self.beams}) > 1:
            raise ValueError("the beams mix protons and photons. Keep one kind.")


def require_algorithm(algorithm: object) -> None:
    if algorithm not in [*ALGORITHMS]:
        raise ValueError(f'there is no algorithm "{algorithm}". Give "{CONE}" or "{PENCIL}".')


def require_between(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        quotes = ", with no quotes round it" * isinstance(value, str)
        raise ValueError(f"{name} is {value!r}. Give a number from {low:g} to {high:.10g}{quotes}.")
