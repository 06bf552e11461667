"""The dose of a whole course: a new plan's, or one to compare it with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import CtVolume, Grid, Rigid
from pipeline.core.threads import Workers


@dataclass(frozen=True)
class BeamFacts:
    gantry: float | tuple[float, float]
    """In degrees, as are the next two. An arc has its two ends."""
    couch: float
    collimator: float | None
    mu: float | None
    """In one fraction."""


@dataclass(frozen=True)
class DeliveryFacts:
    technique: str
    mu: float | None
    """In one fraction; None if the plan has no monitor units."""
    seconds: float | None = None
    """Of beam and leaf motion in one fraction, if the machine's speeds are known."""
    aperture_cm2: float | None = None
    edge_per_mm: float | None = None
    """The leaves' exposed sides over the open area. Both are means by MU."""
    beams: tuple[BeamFacts, ...] = ()


@dataclass(frozen=True)
class PhotonAlgorithm:
    """Which of the photon engine's two algorithms gave a dose, and what the other would give."""

    name: str
    other_gy: Callable[[NDArray[np.int32], Workers], NDArray[np.float32]]
    """Given the voxels that matter, a flat dose with a place for every voxel of the grid."""


@dataclass(frozen=True)
class Recomputed:
    """How an existing plan was calculated again."""

    plan_label: str
    isocentre_xyz_mm: tuple[float, float, float]
    fitted: tuple[str, ...]
    """What was fitted to the very dose that it is compared with, in words."""
    facts: dict[str, str]
    caveats: tuple[str, ...] = ()
    """What else the agreement rests on, such as where a given model came from, as sentences."""
    fitted_earlier: tuple[str, ...] = ()
    """What a given model says was fitted to some dose, in words."""
    algorithm: PhotonAlgorithm | None = None


@dataclass(frozen=True, eq=False)
class Let:
    """The dose-averaged LET of a proton dose, on that dose's grid."""

    kev_um: NDArray[np.float32]
    rbe: float = 1.0
    """The factor that the dose holds beyond the physical one."""

    @classmethod
    def of(cls, dose_times_let: NDArray, dose_gy: NDArray, rbe: float | None) -> "Let":
        """It is 0 where there is no dose."""
        kev_um = np.zeros(dose_gy.shape, np.float32)
        np.divide(dose_times_let.reshape(dose_gy.shape), dose_gy, out=kev_um, where=dose_gy > 0)
        return cls(kev_um, rbe or 1.0)

    def weighted_gy(self, dose_gy: NDArray[np.float32], c_um_per_kev: float) -> NDArray[np.float32]:
        return dose_gy / np.float32(self.rbe) * (1 + np.float32(c_um_per_kev) * self.kev_um)


@dataclass(frozen=True)
class CourseDose:
    label: str
    """Unique within a run."""
    grid: Grid
    dose_gy: NDArray[np.float32]
    effective: bool | None
    """Whether it is RBE-weighted; None if its format does not say."""
    notes: tuple[str, ...] = ()
    """What was summed, scaled or idealised, as full sentences."""
    stored: dict[str, dict[str, float | None]] = field(default_factory=dict)
    """The planning system's own figures by structure name, with the keys of `statistics`."""
    fractions: int | None = None
    uids: tuple[str, ...] = ()
    paths: tuple[Path, ...] = ()
    plan_uids: tuple[str, ...] = ()
    delivery: DeliveryFacts | None = None
    scaled_by: float | None = None
    """To match another plan's coverage."""
    group_fractions: tuple[int, ...] = ()
    """If it sums several fraction groups, theirs; `fractions` is then not known."""
    let: Let | None = None


@dataclass(frozen=True, eq=False)
class Registration:
    """How an earlier scan lies on the patient's own."""

    rigid: Rigid
    """From the earlier frame of reference to the patient's."""
    source: str
    """Where it came from, in words."""
    ct: CtVolume | None = None
    """The earlier scan, if it was found."""


@dataclass(frozen=True, eq=False)
class PriorCourse:
    dose: CourseDose
    """In its own frame of reference."""
    recovery: Mapping[str, float]
    """By a structure's own name: the share of its EQD2 or BED that is forgiven there."""
    registration: Registration | None = None
    """None if it is in the patient's frame of reference."""
    frame_uid: str = ""
    of_ions: bool = False

    @property
    def rigid(self) -> Rigid:
        """From its own frame of reference to the patient's."""
        return self.registration.rigid if self.registration else Rigid.identity()
