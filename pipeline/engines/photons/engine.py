"""A beam model on a patient's voxels, which gives the dose by either algorithm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, PhotonBeam
from pipeline.core import CONE, PENCIL, Advance, Energy, PhotonAlgorithm, Workers
from pipeline.engines.photons.apertures import Apertures, Station
from pipeline.engines.photons.cone.calculation import ConeGrid, Exposure
from pipeline.engines.photons.delivery import Delivery, Tracers
from pipeline.engines.photons.model import EnergyModel, PhotonModel
from pipeline.engines.photons.tissue import Media, centres_mm, dosed_voxels

Array = NDArray[np.float32]
Boluses = frozenset[int] | None
Exposed = tuple[Energy, Boluses, Exposure]


@dataclass(frozen=True)
class Voxels:
    """Those of a grid whose dose is wanted, and the patient that they lie in."""

    media: Media
    tracers: Tracers
    grid: Grid
    numbers: NDArray[np.int32]
    _cone_grids: dict[Boluses, ConeGrid] = field(default_factory=dict, init=False)

    @classmethod
    def dosed(cls, media: Media, tracers: Tracers, grid: Grid) -> "Voxels":
        """All that get a dose."""
        return cls(media, tracers, grid, dosed_voxels(media, grid))

    @cached_property
    def xyz_mm(self) -> Array:
        """A row for each axis."""
        return centres_mm(self.numbers, self.grid)

    def beams_gy(
        self,
        beams: Sequence[Apertures],
        model: PhotonModel,
        workers: Workers,
        advance: Advance | None = None,
    ) -> Array:
        """The whole course's dose in each, by the model's algorithm."""
        if model.algorithm != CONE:
            return Delivery(beams, self.tracers, self.xyz_mm, workers).dose_gy(model, advance)
        exposed = [each for beam in beams for each in _exposed(beam, model.of(beam.beam.energy))]
        return self.cone_gy(exposed, model, workers, advance)

    def cone_gy(
        self,
        exposed: Sequence[Exposed],
        model: PhotonModel,
        workers: Workers,
        advance: Advance | None = None,
    ) -> Array:
        """Each energy has a kernel of its own, and each set of boluses a medium."""
        dose_gy, done = np.zeros(len(self.numbers), np.float32), 0
        if not len(self.numbers):
            return dose_gy

        def onwards(count: int) -> None:
            if advance:
                advance(done + count, len(exposed))

        for energy, boluses in dict.fromkeys(each[:2] for each in exposed):
            if boluses not in self._cone_grids:
                own = self.media[boluses], self.tracers[boluses]
                self._cone_grids[boluses] = ConeGrid(*own, self.grid, self.numbers)
            exposures = [each[2] for each in exposed if each[:2] == (energy, boluses)]
            cones = self._cone_grids[boluses]
            dose_gy += cones.dose_gy(exposures, model.of(energy), workers, onwards)
            done += len(exposures)
        return dose_gy

    def on_grid(self, values: Array) -> Array:
        """With a place for every voxel of the grid, flat."""
        found = np.zeros(self.grid.voxel_count, np.float32)
        found[self.numbers] = values
        return found


@dataclass(frozen=True)
class Engine:
    model: PhotonModel
    voxels: Voxels

    def dose_gy(self, beams: Sequence[PhotonBeam], workers: Workers) -> Array:
        """Just as `recompute` finds it."""
        return self.beams_gy([Apertures(beam, beam.patient_position) for beam in beams], workers)

    def beams_gy(
        self, beams: Sequence[Apertures], workers: Workers, advance: Advance | None = None
    ) -> Array:
        """In every voxel of the grid, flat."""
        return self.voxels.on_grid(self.voxels.beams_gy(beams, self.model, workers, advance))

    def algorithm(self, dose_gy: Callable[["Engine", Workers], Array]) -> PhotonAlgorithm:
        """`dose_gy` gives one plan's dose by any engine, in every voxel of the grid."""

        def other_gy(wanted: NDArray[np.int32], workers: Workers) -> Array:
            voxels = replace(self.voxels, numbers=np.intersect1d(self.voxels.numbers, wanted))
            other = PENCIL if self.model.algorithm == CONE else CONE
            return dose_gy(Engine(replace(self.model, algorithm=other), voxels), workers)

        return PhotonAlgorithm(self.model.algorithm, other_gy)


def _exposed(apertures: Apertures, model: EnergyModel) -> list[Exposed]:
    beam, plane = apertures.beam, apertures.plane
    profile = model.off_axis_at(plane.radii_mm).astype(np.float32)

    def fluence(station: Station) -> Array:
        return apertures.fluence(station, model) * profile

    return [
        (beam.energy, beam.bolus_rois, Exposure(each.direction, plane, partial(fluence, each)))
        for each in apertures.stations
    ]
