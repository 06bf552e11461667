"""Plans that a machine delivers, and the settings that a solver may choose for one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from dicom_io import Mlc, PhotonBeam
from pipeline.core.dose import CourseDose, DeliveryFacts
from pipeline.core.operator import DoseOperator
from pipeline.core.threads import Workers

Vector = NDArray[np.float64]
Cost = Callable[[Vector], tuple[float, Vector]]
"""A value in Gy, which the solver weighs as it does its own steering, and its gradient."""
Draft = Callable[[DoseOperator, Cost], Vector]
"""Solves the goals roughly on another operator."""


class Controls(Protocol):
    """The solver's variables, and the operator's weights that they give."""

    def bounds(self, eased: bool) -> tuple[Vector, Vector]:
        """They are `eased` only for goals that cannot be met within the usual ones."""

    def weights(self, x: Vector) -> Vector: ...

    def gradient(self, x: Vector, by_weight: Vector) -> Vector: ...

    def curvature(self, x: Vector, by_weight: Vector) -> Vector:
        """Roughly, the diagonal of the second derivative, from that of the weights."""

    def cost(self, x: Vector) -> tuple[float, Vector]: ...

    def excess(self, x: Vector) -> tuple[float, Vector]:
        """Half the squared distance from limits that are no bounds, and its gradient."""


Energy = tuple[float, bool]
"""In MV, and whether the beam is flattened."""


def energy_name(energy: Energy) -> str:
    return f"{energy[0]:g} MV{'' if energy[1] else ' unflattened'}"


def as_one_layer(mlcs: Sequence[Mlc]) -> Mlc:
    """The openings that stacked layers leave, in the rows that all of them cover."""
    if len(mlcs) == 1:
        return mlcs[0]
    low_mm, high_mm = max(e.boundaries_mm[0] for e in mlcs), min(e.boundaries_mm[-1] for e in mlcs)
    edges_mm = np.unique(
        np.concatenate([each.boundaries_mm for each in mlcs]).clip(low_mm, high_mm)
    )
    rows = [e.positions_mm[:, np.searchsorted(e.boundaries_mm, edges_mm[1:]) - 1] for e in mlcs]
    left_mm, right_mm = np.max(rows, axis=0)[..., 0], np.min(rows, axis=0)[..., 1]
    middle_mm = (left_mm + right_mm) / 2  # where a row is shut, its leaves meet there
    banks_mm = np.stack([np.minimum(left_mm, middle_mm), np.maximum(right_mm, middle_mm)], axis=2)
    return Mlc(mlcs[0].along_y, edges_mm, banks_mm)


@dataclass(frozen=True)
class Limits:
    """Of a linac and its MLC. Lengths are in the isocentre plane."""

    leaf_speed_mm_s: float
    least_gap_mm: float
    span_mm: float
    """Between the leaves of one bank: in a whole beam or, if the carriage moves, at one moment."""
    reach_mm: float
    """Of leaves and jaws, from the axis."""
    gantry_speed_deg_s: float
    dose_rate_mu_min: float
    least_dose_rate_mu_min: float
    """While the gantry turns."""
    x_jaws: bool
    carriage_moves: bool
    """While the beam is on. If not, an X jaw also has to cover the back ends of the leaves."""
    shut_leaves_move: bool
    """Whether a plan may move a pair that is quite shut. Ours never do."""
    leaf_overtravel_mm: float
    x_jaw_overtravel_mm: float
    y_jaw_overtravel_mm: float
    """How far each can go beyond the axis, towards the opposite side."""
    couch_reach_deg: float
    collimator_reach_deg: float
    """How far each can turn from 0°, either way."""
    most_mu_deg: float
    """In one degree of an arc."""
    dose_rates_mu_min: Mapping[str, float]
    """For the energies that do not run at `dose_rate_mu_min`, by `energy_name`."""

    def rate_mu_min(self, energy: Energy) -> float:
        return self.dose_rates_mu_min.get(energy_name(energy), self.dose_rate_mu_min)


@dataclass(frozen=True)
class MachinePlan:
    label: str
    beams: tuple[PhotonBeam, ...]
    facts: DeliveryFacts
    limits: Limits
    targets_xyz_mm: NDArray[np.float64]
    """Some points in the targets, to draw."""
    axes: tuple[NDArray[np.float64], ...]
    """For each beam and control point: the collimator's X and Y, and the way the beam goes."""

    @property
    def segment_mu(self) -> Vector:
        """Between each control point and the next, over the whole course, beam after beam."""
        return np.concatenate([b.mu * b.fractions * np.diff(b.delivered) for b in self.beams])


@dataclass(frozen=True)
class ClinicPlan:
    """The clinic's plan, whose beams a new one uses."""

    plan: MachinePlan
    uid: str
    dose: CourseDose
    """As our engine calculates it."""
    dose_ratio: float = 1.0
    """The dose that is now prescribed, over the one that it gave."""


class Machine(Controls, Protocol):
    """Its weights model the dose closely enough to descend on. Only `dose_gy` is ever judged."""

    @property
    def clinic(self) -> ClinicPlan | None: ...

    @property
    def layout(self) -> Vector:
        """Figures that are the same for two machines only if their settings mean the same."""

    @property
    def unit_mu(self) -> float:
        """The settings count the course's MU in this. It can follow the prescribed dose."""

    def adopted(self, x: Vector, unit_mu: float) -> Vector:
        """Its own settings for those of a machine with the same layout, and that unit."""

    def scaled(self, x: Vector, factor: float) -> Vector:
        """The same leaves, with `factor` times the MU."""

    def with_cost(self, more: Callable[[Vector], tuple[float, Vector]]) -> "Machine":
        """With a further cost, which gives a value in Gy and its gradient for any weights."""

    def start(self, draft: Draft) -> Vector: ...

    def plan(self, x: Vector) -> MachinePlan:
        """Within every limit, and rounded as DICOM will hold it."""

    def dose_gy(self, x: Vector, workers: Workers, beam: int | None = None) -> NDArray[np.float32]:
        """Of `plan`, or of its beam at that place, in every voxel."""

    def doubts(self, x: Vector) -> list[str]:
        """Warnings about `plan`."""
