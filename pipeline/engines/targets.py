"""What beams are aimed at."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, InputError, Warn
from pipeline.core import POSITIONS, BeamChoice
from pipeline.engines.medium import Medium
from pipeline.structures import Anatomy, Case, Structure, fill, find_targets

_TARGET_POINTS = 30_000


def with_targets(
    case: Case, beams: Sequence[BeamChoice]
) -> tuple[list[BeamChoice], list[list[Structure]]]:
    by_own_name = {each.name: each for each in case.named.values()}
    usual = [by_own_name[name] for name in case.targets_gy] or find_targets(
        case.patient.structures
    ) * (not case.prescription.goals)
    found = {name: case.find(name) for name in dict.fromkeys(n for b in beams for n in b.targets)}
    targets = [[found[name] for name in beam.targets] or usual for beam in beams]
    if not all(targets):
        raise InputError(
            f"{case.prescription.source}: a beam has no target, since no goal asks for dose. Give "
            'the target a goal such as "D95% >= 57 Gy", and do not make it optional; or name it '
            "under [[beams]], with `target`."
        )
    names = (tuple(each.name for each in own) for own in targets)
    return [replace(b, targets=own) for b, own in zip(beams, names, strict=True)], targets


def middle_of(targets_xyz_mm: Sequence[NDArray[np.float64]]) -> tuple[float, float, float]:
    """The isocentre of the beams that have none of their own."""
    everything_mm = np.concatenate(targets_xyz_mm)
    x, y, z = ((everything_mm.min(axis=0) + everything_mm.max(axis=0)) / 2).round(1).tolist()
    return x, y, z


def middle_of_targets(targets: Sequence[Sequence[Structure]]) -> tuple[float, float, float]:
    """`targets` are each beam's."""
    return middle_of([some_points_in(each) for own in targets for each in own])


def some_points_in(target: Structure) -> NDArray[np.float64]:
    return fill(target.shape, _IN_MM, target.volume_cc / _TARGET_POINTS).indices_xyz()


def points_in(target: Structure, medium: Medium, source: str) -> NDArray[np.float64]:
    """Those that are in the body."""
    points_mm = some_points_in(target)
    points_mm = points_mm[medium.contains(points_mm)]
    if not len(points_mm):
        raise InputError(
            f"{source}: {target.name} is outside the body or the CT. Choose another target."
        )
    return points_mm


def position_of(patient: Anatomy, warn: Warn) -> str:
    position = patient.ct.patient_position if patient.ct else ""
    if position in POSITIONS:
        return position
    warn("The patient position is not known, so the angles are those for head first, supine.")
    return "HFS"


_IN_MM = Grid((0, 0, 0), (1, 1, 1), (1, 1, 1))
