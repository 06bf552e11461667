"""Ideal fluence: a weight for each pixel of each field, with no leaves."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, require_memory
from pipeline.core import CONE, PhotonAlgorithm, Reading, Spots, Workers, as_positioned, full_dose
from pipeline.engines.photons.cone.calculation import Exposure
from pipeline.engines.photons.coverage import View
from pipeline.engines.photons.engine import Engine
from pipeline.engines.photons.fields import Aim, open_pixels
from pipeline.engines.photons.kernel import kernel_of
from pipeline.engines.photons.operator import Field, FluenceOperator
from pipeline.engines.photons.plane import Spreader


class IdealFluence:
    def __init__(self, aims: Sequence[Aim], engine: Engine, source: str, reading: Reading) -> None:
        self._engine, self._used = engine, _fields(aims, engine, source, reading)
        fields, voxels = [field for _, field in self._used], engine.voxels
        self.operator = FluenceOperator(fields, voxels.numbers, voxels.grid.voxel_count)
        """By the pencil beam, whatever the model's algorithm."""
        self.spots = _spots(self._used)
        self._known: dict[bytes, NDArray[np.float32]] = {}

    @property
    def views(self) -> list[View]:
        return [(aim.direction, _extent_mm(field)) for aim, field in self._used]

    def dose_gy(self, weights: NDArray, workers: Workers) -> NDArray[np.float32]:
        """In every voxel of the grid, by the model's algorithm."""
        if (key := weights.tobytes()) not in self._known:  # the last is asked for again
            self._known = {key: self._dose_gy(weights, self._engine, workers)}
        return self._known[key]

    def algorithm(self, weights: NDArray[np.float64]) -> PhotonAlgorithm:
        return self._engine.algorithm(partial(self._dose_gy, weights))

    def _dose_gy(self, weights: NDArray, engine: Engine, workers: Workers) -> NDArray[np.float32]:
        if engine.model.algorithm != CONE:
            return full_dose(self.operator, weights, workers)
        by_field = np.split(weights, self.operator.starts[1:-1])
        exposed = [
            (aim.energy, aim.boluses, Exposure(aim.direction, own.plane, partial(own.fluence, mu)))
            for (aim, own), mu in zip(self._used, by_field, strict=True)
        ]
        return engine.voxels.on_grid(engine.voxels.cone_gy(exposed, engine.model, workers))


def _fields(
    aims: Sequence[Aim], engine: Engine, source: str, reading: Reading
) -> list[tuple[Aim, Field]]:
    model, tracers, voxels_xyz_mm = engine.model, engine.voxels.tracers, engine.voxels.xyz_mm
    require_memory(source, 8 * len(engine.voxels.numbers) * len(aims))

    def field_of(aim: Aim) -> Field | None:
        if (opened := open_pixels(aim)) is None:
            return None
        (plane, pixels), energy = opened, model.of(aim.energy)
        profile = energy.off_axis_at(plane.radii_mm.reshape(-1)[pixels]).astype(np.float32)
        places = tracers[aim.boluses].places(aim.direction, plane, voxels_xyz_mm)
        return Field(plane, Spreader(plane, kernels[aim.energy]), pixels, profile, places)

    kernels, fields = {aim.energy: kernel_of(model.of(aim.energy)) for aim in aims}, []
    for field in reading.workers.map(field_of, aims):
        fields.append(field)
        reading.advance(len(fields), len(aims))
    used = [(aim, field) for aim, field in zip(aims, fields, strict=True) if field is not None]
    if not used:
        raise InputError(
            f"{source}: the target is outside every field. Check the isocentre, and the target."
        )
    if len(used) < len(aims):
        reading.warn(
            f"{len(aims) - len(used)} of {len(aims)} directions were left out: no target is in "
            "their field."
        )
    return used


def _extent_mm(field: Field) -> NDArray[np.float64]:
    return np.array([axis.edges_mm[[0, -1]] for axis in (field.plane.x, field.plane.y)])


def _spots(used: Sequence[tuple[Aim, Field]]) -> Spots:
    """By the angles for the first field's patient position."""
    position, parts = used[0][0].direction.patient_position, []
    for aim, field in used:
        rows, columns = np.unravel_index(field.pixels, field.plane.radii_mm.shape)
        centres_mm = np.column_stack(
            [field.plane.x.centres_mm[columns], field.plane.y.centres_mm[rows]]
        )
        count, direction = len(rows), aim.direction
        own = Spots(
            (direction.beam,),
            np.zeros(count, np.int64),
            np.full(count, float(aim.energy[0])),
            (centres_mm @ direction.turn).round(6) + 0.0,
            direction.patient_position,
        )
        parts.append(own if own.patient_position == position else as_positioned(own, position))
    return Spots(
        tuple(part.beams[0] for part in parts),
        np.repeat(np.arange(len(parts)), [len(part.energy_mev) for part in parts]),
        np.concatenate([part.energy_mev for part in parts]),
        np.concatenate([part.position_xy_mm for part in parts]),
        position,
    )
