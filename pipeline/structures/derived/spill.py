"""The part of the body whose dose counts as one target's spill.

With several lesions, a point belongs to the nearest. Else each would count the others as its spill.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from dicom_io import Roi
from pipeline.structures.points import grid_over
from pipeline.structures.shape import Shape
from pipeline.structures.structure import Structure
from pipeline.structures.voxel_shares import occupancy

_MOST_VOXELS, _FINEST_MM = 400_000, 1.5
_NESTED = 0.5


class Spills:
    """Of the targets of one case. Each is worked out when it is first wanted."""

    def __init__(self, body: Structure, targets_gy: Mapping[Structure, float]) -> None:
        self._body, self._targets_gy = body, targets_gy
        box_mm = body.shape.bounds_xyz_mm
        step_mm = max(float(np.prod(np.ptp(box_mm, axis=0)) / _MOST_VOXELS) ** (1 / 3), _FINEST_MM)
        self._grid = grid_over(box_mm + np.array([[-step_mm], [step_mm]]), (step_mm,) * 3)
        self._distances_mm: dict[Structure, NDArray[np.float64]] = {}
        self._shares: dict[Structure, Structure] = {}
        self._found: dict[tuple[Structure, Structure], Structure] = {}

    def others(self, target: Structure) -> tuple[Structure, ...]:
        """The targets that have a share of the body beside this one.

        One that lies in it or round it is the same lesion. One that touches it and has a lower
        dose gets no share, since this target's dose there is spill all the same.
        """
        own_gy = self._targets_gy.get(target, 0.0)
        return tuple(
            other
            for other, dose_gy in self._targets_gy.items()
            if other is not target and not _is_nested(target.shape, other.shape)
            if dose_gy >= own_gy or not self._touch(target, other)
        )

    def share_of(self, target: Structure) -> Structure:
        """The part of the body that is nearer to it than to the `others`, itself included."""
        from pipeline.structures.algebra import where_positive  # slow to import

        if not (others := self.others(target)):
            return self._body
        if target not in self._shares:
            nearer_mm = np.min([*map(self._distance_mm, others)], axis=0)
            nearer_mm -= self._distance_mm(target)
            name = f"{self._body.name} round {target.name}"
            shape = where_positive(self._body.shape, nearer_mm, self._grid)
            self._shares[target] = Structure(name, Roi(0, name, ()), shape)
        return self._shares[target]

    def of(self, target: Structure, whole_body: bool = False) -> Structure:
        """Its share, or the whole body, without the target itself."""
        from pipeline.structures.algebra import combine  # slow to import

        share = self._body if whole_body else self.share_of(target)
        if (target, share) not in self._found:
            name, shape = f"{share.name} - {target.name}", combine(share.shape, "-", target.shape)
            self._found[target, share] = Structure(name, Roi(0, name, ()), shape)
        return self._found[target, share]

    def _touch(self, one: Structure, other: Structure) -> bool:
        apart_mm = self._distance_mm(one)[self._distance_mm(other) == 0].min()
        return bool(apart_mm <= 1.8 * self._grid.spacing_xyz_mm[0])

    def _distance_mm(self, target: Structure) -> NDArray[np.float64]:
        if target not in self._distances_mm:
            shares = occupancy(target.shape, self._grid)
            outside = shares < min(shares.max(), 0.5)
            self._distances_mm[target] = distance_transform_edt(outside, self._grid.spacing_xyz_mm)
        return self._distances_mm[target]


def _is_nested(one: Shape, other: Shape) -> bool:
    """Whether most of the smaller lies in the larger."""
    small, large = sorted((one, other), key=lambda shape: shape.volume_cc)
    grid = grid_over(small.bounds_xyz_mm, (max(small.volume_cc ** (1 / 3) / 2, 0.5),) * 3)
    shares = occupancy(small, grid)
    return bool(np.minimum(shares, occupancy(large, grid)).sum() > _NESTED * shares.sum())
