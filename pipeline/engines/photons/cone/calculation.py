"""The collapsed-cone dose of any fluences: TERMA direction by direction, and then one transport."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dicom_io import Grid, require_room
from pipeline.core import Workers
from pipeline.engines.medium import Medium
from pipeline.engines.photons.cone.lattice import (
    BLOCK,
    interpolated,
    lattices,
    voxels_on,
)
from pipeline.engines.photons.cone.point_kernel import Exponentials, point_kernel
from pipeline.engines.photons.cone.spectrum import REFERENCE_DEPTH_MM, Spectrum
from pipeline.engines.photons.cone.terma import (
    BYTES_A_VOXEL,
    COARSE,
    ELECTRONS,
    FAR_MM,
    FINE,
    PHOTONS,
    SOFTENING,
    Rays,
    Terma,
    head_kernel,
    softening,
)
from pipeline.engines.photons.cone.transport import transported
from pipeline.engines.photons.kernel import Kernel
from pipeline.engines.photons.model import EnergyModel
from pipeline.engines.photons.plane import Axis, FluencePlane, Spreader
from pipeline.engines.photons.tracing import Direction, Tracer

Array = NDArray[np.float32]
# A run of this many blocks stays in the processor's cache while a batch of directions adds to it.
_RUN, _DIRECTIONS_A_THREAD = 256, 6


@dataclass(frozen=True, eq=False)
class Exposure:
    """The fluence that comes from one direction."""

    direction: Direction
    plane: FluencePlane
    fluence: Callable[[], Array]
    """Gives the MU through each pixel [y, x], times the off-axis profile."""


class ConeGrid:
    """One medium, made ready for the dose in the `wanted` voxels of a grid."""

    def __init__(
        self, medium: Medium, tracer: Tracer, grid: Grid, wanted: NDArray[np.int32]
    ) -> None:
        self._tracer, (fine, coarse) = tracer, lattices(medium, grid, wanted)
        self._fine, self._coarse = fine, coarse
        self._wanted = voxels_on(fine.grid, grid, wanted)

    def dose_gy(
        self,
        exposures: Sequence[Exposure],
        model: EnergyModel,
        workers: Workers,
        advance: Callable[[int], None],
    ) -> Array:
        """In the wanted voxels. `advance` is told how many exposures are done."""
        with threadpool_limits(1):  # BLAS threads would fight ours
            gy = model.gy_per_mu / _reference(replace(model, gy_per_mu=1))
            return (np.float32(gy) * self._relative(exposures, model, workers, advance)).clip(0)

    def _relative(
        self,
        exposures: Sequence[Exposure],
        model: EnergyModel,
        workers: Workers,
        advance: Callable[[int], None] = lambda _: None,
    ) -> Array:
        """In units of the TERMA of one MU at the reference depth."""
        fine, coarse = self._fine, self._coarse
        spectrum, electrons, photons = _physics(model.tpr_20_10, model.flattened)
        require_room("the collapsed-cone dose", BYTES_A_VOXEL * fine.grid.voxel_count)
        # In lung, electrons come from far beyond a small grid. The coarse lattice brings those,
        # and those that start far from the field.
        near, far = Terma(fine, FINE, ELECTRONS), Terma(coarse, COARSE, ELECTRONS)
        scattered = Terma(coarse, COARSE, PHOTONS)
        head = head_kernel(model, spectrum, *(max(e.grid.spacing_xyz_mm) for e in (fine, coarse)))
        self._release(exposures, model, head, [near, far, scattered], workers, advance)

        dose = _carried(scattered, photons, workers) + _carried(far, electrons, workers)
        dose = interpolated(dose, coarse.grid, fine.grid) + _carried(near, electrons, workers)
        return dose.reshape(-1)[self._wanted]

    def _release(
        self,
        exposures: Sequence[Exposure],
        model: EnergyModel,
        head: Kernel,
        termas: Sequence[Terma],
        workers: Workers,
        advance: Callable[[int], None],
    ) -> None:
        """Threads share out the directions to trace, and then the voxels that those add to."""

        @lru_cache(maxsize=2 * workers.count)
        def shared(plane: FluencePlane, source_mm: float) -> tuple[Spreader, Array]:
            return Spreader(plane, head), softening(model, plane, source_mm)

        def traced(exposure: Exposure) -> Rays:
            direction, plane = exposure.direction, exposure.plane
            spreader, softer = shared(plane, direction.source_mm)
            near_mm = np.add([plane.x.field_mm, plane.y.field_mm], [-FAR_MM, FAR_MM])
            near, every_mm = self._fine.blocks_within(direction, near_mm), self._coarse.xyz_mm
            xyz_mm = np.hstack([self._fine.xyz_mm.take(near, axis=1), every_mm]).reshape(3, -1)
            places = np.split(self._tracer.places(direction, plane, xyz_mm), [BLOCK * len(near)])
            maps = spreader.maps(exposure.fluence())
            maps[..., SOFTENING] = softer
            return Rays.of(direction, plane, (near, np.arange(every_mm.shape[1])), places, maps)

        def add(part: int) -> None:
            for terma in termas:
                for first in range(0, terma.lattice.xyz_mm.shape[1], _RUN)[part :: workers.count]:
                    for rays in batch:
                        terma.add(rays, head.table, first, first + _RUN)

        size = _DIRECTIONS_A_THREAD * workers.count
        for first in range(0, len(exposures), size):
            batch = list(workers.map(traced, exposures[first : first + size]))
            workers.each(add)
            advance(first + len(batch))


def _carried(terma: Terma, kernel: Exponentials, workers: Workers) -> Array:
    """Its dose, with that of the head's electrons."""
    density, spacing_xyz_mm = terma.lattice.density, terma.lattice.grid.spacing_xyz_mm
    return terma.from_head + transported(terma.values, density, spacing_xyz_mm, kernel, workers)


@lru_cache(maxsize=8)
def _physics(tpr_20_10: float, flattened: bool) -> tuple[Spectrum, Exponentials, Exponentials]:
    spectrum = Spectrum.of_quality(tpr_20_10, flattened)
    return spectrum, *point_kernel(spectrum)


@lru_cache(maxsize=8)
def _reference(model: EnergyModel) -> float:
    """The relative dose of one MU where `gy_per_mu` is defined."""
    side = Axis(np.linspace(-50, 50, 21))
    plane, above = FluencePlane(side, side), Direction(0, 0, 0, (0, 0, 0), 1000, "HFS")
    fluence = model.off_axis_at(plane.radii_mm).astype(np.float32)
    with Workers(1) as workers:
        (dose,) = _tank()._relative([Exposure(above, plane, lambda: fluence)], model, workers)
    return float(dose)


@cache
def _tank() -> ConeGrid:
    """Water round the origin, where the dose is wanted and which is at the reference depth."""
    water = np.ones((50, 60, 50), np.float32)
    grid = Grid((-98, 2 - REFERENCE_DEPTH_MM, -98), (4, 4, 4), water.shape)
    medium, point = Medium(grid, water, water > 0), Grid((0, 0, 0), (2.5, 2.5, 2.5), (1, 1, 1))
    return ConeGrid(medium, Tracer(medium), point, np.zeros(1, np.int32))
