"""Leaves on our own engine, which also calculates the plan as it will be written."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from dicom_io import require_memory
from pipeline.core import ClinicPlan, MachinePlan, PhotonAlgorithm, Reading, Workers
from pipeline.engines.photons.engine import Engine
from pipeline.engines.photons.figures import directions
from pipeline.engines.photons.kernel import kernel_of
from pipeline.engines.photons.leaves.fluence import Sweep
from pipeline.engines.photons.leaves.linac import Linac
from pipeline.engines.photons.leaves.sequence import Sector, sector_points
from pipeline.engines.photons.leaves.track import Track, Values
from pipeline.engines.photons.operator import Field, FluenceOperator
from pipeline.engines.photons.plane import Axis, FluencePlane, Spreader
from pipeline.engines.photons.tracing import Direction

# Each takes 8 bytes. With more, a direction keeps only the voxels in and beside its field, and the
# scatter beyond them is left to the background dose.
_MOST_PLACES = 60_000_000


class CalculatedLinac(Linac):
    def __init__(
        self,
        aimed: Sequence[tuple[Track, Values]],
        engine: Engine,
        prescribed_gy: float,
        clinic: ClinicPlan | None,
        max_mu: float | None,
        reading: Reading,
    ) -> None:
        """Each track comes with points in its targets."""
        self._aimed, self._engine, sweeps = aimed, engine, []
        self._fields: list[list[Field]] = []
        count = sum(track.shape[0] if track.is_arc else 1 for track, _ in aimed)
        self._is_large = count * len(engine.voxels.numbers) > _MOST_PLACES
        for track, _ in aimed:
            own = engine.model.of(track.beam.energy)
            leak = own.transmission ** max(len(track.layers_mm), 1)
            sweeps.append(Sweep(track, leak, own.leaf_offset_mm, own.tongue_mm))
            self._fields.append(self._traced(sweeps[-1], reading.workers))
            reading.advance(len(sweeps), len(aimed))
        targets_xyz_mm = np.unique(np.concatenate([each for _, each in aimed]), axis=0)
        super().__init__(sweeps, prescribed_gy, targets_xyz_mm, clinic, max_mu)
        self.operator = self._operator([field for own in self._fields for field in own])

    def _traced(self, sweep: Sweep, workers: Workers) -> list[Field]:
        track, voxels = sweep.track, self._engine.voxels
        bare, tracer = self._bare(track, track.columns_mm), voxels.tracers[track.beam.bolus_rois]
        xyz_mm = voxels.xyz_mm

        def traced(direction: Direction) -> Field:
            field = replace(bare, places=tracer.places(direction, bare.plane, xyz_mm))
            return field.near_only() if self._is_large else field

        views = directions(track.beam)[: sweep.shape[0]]
        require_memory("the beams", 1.5 * len(views) * traced(views[0]).places.nbytes)
        return list(workers.map(traced, views))

    def _bare(self, track: Track, columns_mm: Values) -> Field:
        """With all of its pixels, and no voxels yet."""
        plane = FluencePlane(Axis(columns_mm), Axis(track.rows_mm))
        energy = self._engine.model.of(track.beam.energy)
        profile = energy.off_axis_at(plane.radii_mm.reshape(-1)).astype(np.float32)
        spreader, pixels = Spreader(plane, kernel_of(energy)), np.arange(len(profile))
        return Field(plane, spreader, pixels, profile, np.empty((0, 4), np.uint16))

    def _drafting(self) -> tuple[FluenceOperator, Sequence[Sector]]:
        """Each sector has the field at its middle, in wider pixels that are on a target."""
        fields, sectors, arcs, first = [], [], 0, 0
        for (track, targets_xyz_mm), own in zip(self._aimed, self._fields, strict=True):
            columns_mm, views = track.columns_mm[::2], directions(track.beam)
            bare = self._bare(track, columns_mm)
            for points in sector_points(track, staggered=arcs % 2 == 1):
                middle = points[len(points) // 2] * track.is_arc
                x_mm, y_mm = views[middle].in_plane_mm(targets_xyz_mm).T
                seen = np.histogram2d(y_mm, x_mm, (track.rows_mm, columns_mm))[0] > 0
                pixels = np.flatnonzero(binary_dilation(seen, np.ones((3, 3))))
                weights = np.arange(first, first := first + len(pixels))
                sectors.append(Sector(track, points, columns_mm, pixels, weights))
                chosen = replace(bare, pixels=pixels, profile=bare.profile[pixels])
                fields.append(replace(chosen, places=own[middle].places, kept=own[middle].kept))
            arcs += track.is_arc
        return self._operator(fields), sectors

    def _operator(self, fields: Sequence[Field]) -> FluenceOperator:
        voxels = self._engine.voxels
        return FluenceOperator(fields, voxels.numbers, voxels.grid.voxel_count)

    def algorithm(self, weights: Values) -> PhotonAlgorithm:
        beams = self.plan(weights).beams
        return self._engine.algorithm(lambda engine, workers: engine.dose_gy(beams, workers))

    def _dose_gy(self, plan: MachinePlan, beams: Sequence[int], workers: Workers) -> NDArray:
        return self._engine.dose_gy([plan.beams[at] for at in beams], workers)
