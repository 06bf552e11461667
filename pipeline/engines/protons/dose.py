"""Each spot's dose: a Bragg curve at the voxel's own depth, times a core and a halo across."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from dicom_io import Grid
from pipeline.core import (
    DEPTH_UNIT_MM,
    LET_STEP_MM,
    PARTICLES_PER_WEIGHT,
    Beam,
    BeamFrame,
    Column,
    Matrix,
    Reading,
    SpotLet,
    Spots,
    Workers,
    fast_kernel,
    from_columns,
    stack_columns,
)
from pipeline.engines.medium import Medium
from pipeline.engines.protons.model import BeamModel
from pipeline.engines.protons.physics import DEPTH_STEP_MM, depth_curves
from pipeline.engines.protons.tracing import water_depth_mm

_GY_PER_MEV_PER_MM3 = 1.602176634e-13 / 1e-6
_WIDEST_MM = 80.0


@dataclass(frozen=True)
class _Layer:
    table: NDArray[np.float32]
    """A row per depth step: Gy·mm², the core's variance, the halo's share and added variance."""
    shifter_moments: tuple[float, float]
    reach_mm: float
    let_kev_um: NDArray[np.float64]
    """For each row of `table`."""


def spot_matrix(
    medium: Medium, grid: Grid, spots: Spots, model: BeamModel, reading: Reading
) -> tuple[Matrix, SpotLet]:
    """Gy to water per million protons, and their LET."""
    columns: list[Column] = [(np.empty(0, np.int32), np.empty(0, np.float32))] * len(
        spots.energy_mev
    )
    let = spot_let(grid, spots, model)
    for done, (spot, column) in enumerate(
        spot_doses(medium, grid, spots, model, reading.workers, let.depths_mm), 1
    ):
        columns[spot] = column
        reading.advance(done, len(columns))
    sparse = stack_columns(columns, grid.voxel_count)
    matrix = from_columns(
        sparse.indptr, sparse.indices, sparse.data, grid.voxel_count, reading.workers
    )
    return matrix, let


def spot_let(grid: Grid, spots: Spots, model: BeamModel) -> SpotLet:
    """With depths of 0, which `spot_doses` fills in."""
    kinds = [
        (mev, spots.beams[at]) for mev, at in zip(spots.energy_mev, spots.beam_index, strict=True)
    ]
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    fine = [_layer(*kind, model).let_kev_um for kind in numbers]
    depths_mm = np.arange(0, DEPTH_STEP_MM * max(map(len, fine)) + 2 * LET_STEP_MM, LET_STEP_MM)
    curves = [np.interp(depths_mm, DEPTH_STEP_MM * np.arange(len(each)), each) for each in fine]
    return SpotLet(
        np.zeros((len(spots.beams), grid.voxel_count), np.float32),
        np.array(curves, np.float32),
        spots.beam_index.astype(np.int64),
        np.array([numbers[kind] for kind in kinds], np.int64),
    )


def spot_doses(
    medium: Medium,
    grid: Grid,
    spots: Spots,
    model: BeamModel,
    workers: Workers,
    depths_mm: NDArray[np.float32] | None = None,
) -> Iterator[tuple[int, Column]]:
    """Each beam's row of `depths_mm` is filled in before its first spot is given."""
    z_mm, y_mm, x_mm = np.meshgrid(*(grid.centres_mm(axis) for axis in (2, 1, 0)), indexing="ij")
    centres_mm = np.column_stack([x_mm.ravel(), y_mm.ravel(), z_mm.ravel()])
    # One voxel more, or interpolation towards 0 Gy would starve the skin.
    voxels = np.flatnonzero(maximum_filter(medium.contains(centres_mm).reshape(grid.shape_zyx), 3))
    for index, beam in enumerate(spots.beams):
        own = np.flatnonzero(spots.beam_index == index)
        if len(own):
            field = _ProtonField(medium, BeamFrame(beam, spots.patient_position), model, spots, own)
            field.trace(voxels.astype(np.int32), centres_mm[voxels], workers)
            if depths_mm is not None:
                field.store_depths(depths_mm[index])
            _, ray_of = np.unique(spots.position_xy_mm[own], axis=0, return_inverse=True)
            order = np.argsort(ray_of.ravel(), kind="stable")
            rays = np.split(own[order], np.flatnonzero(np.diff(ray_of.ravel()[order])) + 1)
            for ray in workers.map(field.ray_doses, rays):
                yield from ray


class _ProtonField:
    """One beam, and the voxels that it can reach."""

    def __init__(
        self, medium: Medium, frame: BeamFrame, model: BeamModel, spots: Spots, own: NDArray
    ) -> None:
        self._medium, self._frame, self._cutoff, self._spots = medium, frame, model.cutoff, spots
        self._layers = {mev: _layer(mev, frame.beam, model) for mev in set(spots.energy_mev[own])}
        places_mm = spots.position_xy_mm[own]
        self._low_mm, self._high_mm = places_mm.min(axis=0), places_mm.max(axis=0)

    def trace(self, voxels: NDArray[np.int32], centres_mm: NDArray, workers: Workers) -> None:
        frame, beam = self._frame, self._frame.beam
        reach_mm = max(layer.reach_mm for layer in self._layers.values())
        local_mm = frame.to_beam(centres_mm)
        narrowing = frame.narrowing(local_mm)
        near = np.all(
            (local_mm[:, :2] >= self._low_mm * narrowing - reach_mm)
            & (local_mm[:, :2] <= self._high_mm * narrowing + reach_mm),
            axis=1,
        )
        parts = np.array_split(centres_mm[near], 8 * workers.count)
        depths_mm = np.concatenate(
            [*workers.map(lambda p: water_depth_mm(self._medium, frame, p), parts)]
        )
        # The range shifter's scatter also spreads over the air behind it.
        air_mm = np.maximum(beam.shifter_distance_mm - local_mm[near, 2] - depths_mm, 0)
        rows = [
            *local_mm[near, :2].T,
            *narrowing[near].T,
            depths_mm,
            air_mm * (beam.shifter_mm > 0),
        ]
        reached = depths_mm < DEPTH_STEP_MM * max(
            len(layer.table) for layer in self._layers.values()
        )
        self._voxels = voxels[near][reached]
        self._places = np.ascontiguousarray(np.array(rows, np.float32)[:, reached])

    def store_depths(self, into_mm: NDArray[np.float32]) -> None:
        into_mm[self._voxels] = DEPTH_UNIT_MM * np.rint(self._places[4] / DEPTH_UNIT_MM)

    def ray_doses(self, ray: NDArray[np.intp]) -> list[tuple[int, Column]]:
        """The spots that share one position."""
        layers = [self._layers[mev] for mev in self._spots.energy_mev[ray]]
        x_mm, y_mm = self._spots.position_xy_mm[ray[0]].astype(np.float32)
        reach_mm = max(layer.reach_mm for layer in layers)
        near, squares_mm2 = _near_ray(self._places, x_mm, y_mm, np.float32(reach_mm))
        seen = self._voxels[near], squares_mm2, self._places[4, near], self._places[5, near]
        return [
            (int(spot), _deposit(*seen, layer.table, *layer.shifter_moments, self._cutoff))
            for spot, layer in zip(ray, layers, strict=True)
        ]


def _layer(energy_mev: float, beam: Beam, model: BeamModel) -> _Layer:
    spread_percent = float(model.at(model.energy_spread_percent, energy_mev))
    curves = depth_curves(float(model.range_mm(energy_mev)), spread_percent)
    count = len(curves.lost_share)
    first = min(round(beam.shifter_mm / DEPTH_STEP_MM), count - 1)
    table = np.column_stack(
        [
            curves.deposit_mev_per_mm * _GY_PER_MEV_PER_MM3 * PARTICLES_PER_WEIGHT,
            model.at(model.spot_sigma_mm, energy_mev) ** 2 + curves.moments[2],
            model.halo_share * curves.lost_share,
            (model.halo_sigma_mm + model.halo_growth * DEPTH_STEP_MM * np.arange(count)) ** 2,
        ]
    )[first:]
    angle, mixed = (float(moment) * (beam.shifter_mm > 0) for moment in curves.moments[:2, first])
    _, core_mm2, halo, added_mm2 = table[-1]
    core_mm2 += angle * (beam.shifter_distance_mm + 100) ** 2
    reach_mm = math.sqrt(_cut_radius_mm2(core_mm2, core_mm2 + added_mm2, halo, model.cutoff))
    reach_mm = min(reach_mm, _WIDEST_MM)
    return _Layer(table.astype(np.float32), (angle, mixed), reach_mm, curves.let_kev_um[first:])


@fast_kernel
def _cut_radius_mm2(core_mm2: float, halo_mm2: float, halo: float, cutoff: float) -> float:
    """Where both the core and the halo have fallen below the cut-off."""
    height = max(halo * core_mm2 / halo_mm2 / cutoff, 1.0)
    return 2 * max(-core_mm2 * math.log(cutoff), halo_mm2 * math.log(height))


@fast_kernel
def _near_ray(
    places: NDArray, x: np.float32, y: np.float32, reach: np.float32
) -> tuple[NDArray, NDArray]:
    squares = np.empty(places.shape[1], np.float32)
    for i in range(len(squares)):
        dx, dy = places[0, i] - x * places[2, i], places[1, i] - y * places[3, i]
        squares[i] = dx * dx + dy * dy
    near = np.flatnonzero(squares <= reach * reach)
    return near, squares[near]


@fast_kernel
def _deposit(
    voxels: NDArray,
    squares: NDArray,
    depths: NDArray,
    air: NDArray,
    table: NDArray,
    angle: float,
    mixed: float,
    cutoff: float,
) -> Column:
    rows, values = np.empty(len(voxels), np.int32), np.empty(len(voxels), np.float32)
    found = 0
    for i in range(len(voxels)):
        place = depths[i] / DEPTH_STEP_MM
        step = int(place)
        if step >= len(table) - 1:
            continue
        core = table[step, 1] + air[i] * (angle * (air[i] + 2 * depths[i]) + 2 * mixed)
        share, halo = table[step, 2], core + table[step, 3]
        cut = _cut_radius_mm2(core, halo, share, cutoff)
        if squares[i] <= cut:
            across = (1 - share) / core * math.exp(-0.5 * squares[i] / core)
            across += share / halo * math.exp(-0.5 * squares[i] / halo)
            # What lies beyond the cut goes to the rest, so that no energy is lost.
            kept = (
                1 - (1 - share) * math.exp(-0.5 * cut / core) - share * math.exp(-0.5 * cut / halo)
            )
            along = table[step, 0] + (place - step) * (table[step + 1, 0] - table[step, 0])
            rows[found], values[found] = voxels[i], along * across / (2 * math.pi * kept)
            found += 1
    return rows[:found].copy(), values[:found].copy()
