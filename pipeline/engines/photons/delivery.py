"""The dose that a plan's beams deliver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from pipeline.core import Advance, Workers
from pipeline.engines.photons.apertures import Apertures, Station
from pipeline.engines.photons.kernel import kernel_of
from pipeline.engines.photons.lookup import gather
from pipeline.engines.photons.model import EnergyModel, PhotonModel
from pipeline.engines.photons.plane import Spreader
from pipeline.engines.photons.tracing import Tracer

Tracers = Mapping[frozenset[int] | None, Tracer]
"""By the ROI numbers of the boluses that are in the beam."""


@dataclass
class _Kept:
    places: NDArray[np.uint16]
    leaves: tuple[float, ...] = ()
    fluence: NDArray[np.float32] | None = None


class Delivery:
    """At fixed voxels. With `repeated`, what does not change from model to model is kept."""

    def __init__(
        self,
        beams: Sequence[Apertures],
        tracers: Tracers,
        voxels_xyz_mm: NDArray[np.float32],
        workers: Workers,
        repeated: bool = False,
    ) -> None:
        self._beams, self._tracers, self._voxels_xyz_mm = beams, tracers, voxels_xyz_mm
        self._workers, self._repeated = workers, repeated
        self._slots = np.arange(voxels_xyz_mm.shape[1], dtype=np.int32)
        self._kept: dict[int, _Kept] = {}

    def dose_gy(self, model: PhotonModel, advance: Advance | None = None) -> NDArray[np.float32]:
        """Of the whole course."""
        doses_gy = np.zeros((self._workers.count, len(self._slots)), np.float32)
        with threadpool_limits(1):  # BLAS threads would fight ours
            for done, apertures in enumerate(self._beams, 1):
                self._add_beam(apertures, model.of(apertures.beam.energy), doses_gy)
                if advance:
                    advance(done, len(self._beams))
        return doses_gy.sum(axis=0).clip(0)

    def _add_beam(
        self, apertures: Apertures, model: EnergyModel, doses_gy: NDArray[np.float32]
    ) -> None:
        spreader = Spreader(apertures.plane, kernel_of(model))
        profile = model.off_axis_at(apertures.plane.radii_mm).astype(np.float32)

        def add_some(part: int) -> None:
            for station in apertures.stations[part :: self._workers.count]:
                places, fluence = self._prepared(apertures, station, model)
                maps = spreader.maps(fluence * profile)
                gather(places, self._slots, maps, spreader.kernel.table, doses_gy[part])

        self._workers.each(add_some)

    def _prepared(
        self, apertures: Apertures, station: Station, model: EnergyModel
    ) -> tuple[NDArray[np.uint16], NDArray[np.float32]]:
        tracer = self._tracers[apertures.beam.bolus_rois]
        kept = self._kept.get(id(station)) or _Kept(
            tracer.places(station.direction, apertures.plane, self._voxels_xyz_mm)
        )
        leaves = model.transmission, model.leaf_offset_mm, model.tongue_mm
        if kept.fluence is None or kept.leaves != leaves:
            kept.leaves, kept.fluence = leaves, apertures.fluence(station, model)
        if self._repeated:
            self._kept[id(station)] = kept
        return kept.places, kept.fluence
