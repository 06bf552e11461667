"""Dose from the fluence of each field, as a `DoseOperator` that is never multiplied out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Workers, kernel
from pipeline.engines.photons.kernel import DEPTH_ROWS, DISTANCE_COLUMNS, FARTHEST, NEAREST, TERMS
from pipeline.engines.photons.lookup import FRACTION_BITS, gather, gather_kept, pulled, scatter
from pipeline.engines.photons.plane import FAR_SAMPLES, FluencePlane, Spreader

# The table's row whose spread stands for all in the diagonal: 100 mm deep, at the isocentre.
_USUAL_ROW = 14 * DEPTH_ROWS + 724
# For more than this share of the rows, to remember which ones a field keeps takes too much memory.
_FEW_ROWS = 0.25
_Kept = tuple[NDArray[np.int32], NDArray[np.int32]]


@dataclass(frozen=True, eq=False)
class Field:
    """One direction, whose variables are the MU through each of its open pixels."""

    plane: FluencePlane
    spreader: Spreader
    pixels: NDArray[np.intp]
    profile: NDArray[np.float32]
    """The off-axis factor of each."""
    places: NDArray[np.uint16]
    kept: NDArray[np.int32] | None = None
    """If it has places for only some of the operator's filled rows: which of those, rising."""

    def near_only(self) -> "Field":
        """Without the voxels that are far from it."""
        near = np.ones(len(self.places), np.bool_)
        for column, axis in enumerate((self.plane.x, self.plane.y)):
            sample = self.places[:, column] >> FRACTION_BITS
            near &= (sample >= FAR_SAMPLES) & (sample < len(axis.samples_mm) - 1 - FAR_SAMPLES)
        kept = np.flatnonzero(near).astype(np.int32)
        return replace(self, places=self.places[kept], kept=kept)

    def fluence(self, mu: NDArray) -> NDArray[np.float32]:
        fluence = np.zeros(self.plane.radii_mm.shape, np.float32)
        fluence.reshape(-1)[self.pixels] = mu * self.profile
        return fluence

    def maps(self, mu: NDArray) -> NDArray[np.float32]:
        return self.spreader.maps(self.fluence(mu))

    def gradient(self, slots: NDArray[np.int32], pull: NDArray[np.float32]) -> NDArray[np.float32]:
        maps = np.zeros(self.plane.map_shape, np.float32)
        scatter(self.places, slots, maps, self.spreader.kernel.table, pull)
        return self.spreader.transposed(maps).reshape(-1)[self.pixels] * self.profile

    def diagonal(
        self, slots: NDArray[np.int32], stiffness: NDArray[np.float32]
    ) -> NDArray[np.float32]:
        """Near enough for scaling: a pixel's dose is taken to have one shape at every depth."""
        table, along_x, along_y = self._squared
        maps = np.zeros(self.plane.map_shape, np.float32)
        scatter(self.places, slots, maps, table, stiffness)
        return (along_y.T @ maps[..., 0] @ along_x).reshape(-1)[self.pixels] * self.profile**2

    @cached_property
    def _squared(self) -> tuple[NDArray[np.float32], ...]:
        kernel, sides = self.spreader.kernel, (self.spreader.along_x, self.spreader.along_y)
        peak_x, peak_y = (each[:, :, each.shape[2] // 2].max(axis=1) for each in sides)
        shares = kernel.mix @ kernel.table[_USUAL_ROW]
        peak_gy = shares @ (peak_x * peak_y)
        along_x, along_y = (
            np.square(np.tensordot(shares * other, each, 1) / peak_gy)
            for each, other in zip(sides, (peak_y, peak_x), strict=True)
        )
        # The look-up brings one inverse square, and the table the other.
        distances = np.linspace(NEAREST, FARTHEST, DISTANCE_COLUMNS).repeat(DEPTH_ROWS)
        table = np.zeros((len(distances), TERMS), np.float32)
        table[:, 0] = np.square(kernel.table @ (kernel.mix.T @ (peak_x * peak_y)) / distances)
        return table, along_x, along_y


class FluenceOperator:
    def __init__(
        self, fields: Sequence[Field], filled_rows: NDArray[np.int32], row_count: int
    ) -> None:
        """Each field has a place for each of `filled_rows`."""
        self.fields, self.filled_rows, self.row_count = fields, filled_rows, row_count
        self.starts = np.cumsum([0, *(len(field.pixels) for field in fields)])
        self.column_count = int(self.starts[-1])
        self._slots = np.full(row_count, -1, np.int32)
        self._slots[filled_rows] = np.arange(len(filled_rows))
        self.last_kept: tuple[NDArray | None, dict[int, _Kept]] = None, {}
        """For the few rows whose dose was last taken. Older stages' would take gigabytes."""

    @property
    def bounds(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return np.zeros(self.column_count), np.full(self.column_count, np.inf)

    def on_rows(self, rows: NDArray[np.int32], workers: Workers) -> "_FluenceRows":
        return _FluenceRows(self, rows, self._slots[rows], workers)


class _FluenceRows:
    """A `RowOperator`. Each thread takes whole fields."""

    def __init__(
        self,
        operator: FluenceOperator,
        rows: NDArray[np.int32],
        slots: NDArray[np.int32],
        workers: Workers,
    ) -> None:
        self.rows, self._operator, self._workers = rows, operator, workers
        self._filled, self._empty, self._slots = (
            rows[slots >= 0],
            rows[slots < 0],
            slots[slots >= 0],
        )

    @cached_property
    def _ours(self) -> NDArray[np.int32]:
        """For each of the operator's filled rows, its place among ours, or -1."""
        ours = np.full(len(self._operator.filled_rows), -1, np.int32)
        ours[self._slots] = np.arange(len(self._slots))
        return ours

    def _kept(self, at: int) -> _Kept:
        """For a field that keeps only some rows: its places for ours, and which of ours."""
        slots, known = self._operator.last_kept
        if slots is self._slots and at in known:
            return known[at]
        kept = self._operator.fields[at].kept
        assert kept is not None
        found = _shared(self._ours, kept)
        if slots is self._slots:
            known[at] = found
        return found

    def dose(self, x: NDArray, into: NDArray) -> None:
        fields, starts, count = self._operator.fields, self._operator.starts, self._workers.count
        are_few = len(self._slots) < _FEW_ROWS * len(self._operator.filled_rows)
        if are_few and self._operator.last_kept[0] is not self._slots:
            self._operator.last_kept = self._slots, {}

        def add_some(part: int) -> NDArray[np.float32]:
            dose_gy = np.zeros(len(self._slots), np.float32)
            for at in range(part, len(fields), count):
                field, mu = fields[at], x[starts[at] : starts[at + 1]]
                maps, table = field.maps(mu), field.spreader.kernel.table
                if field.kept is None:
                    gather(field.places, self._slots, maps, table, dose_gy)
                else:
                    gather_kept(field.places, *self._kept(at), maps, table, dose_gy)
            return dose_gy

        first, *others = self._workers.each(add_some)
        for each in others:
            first += each
        if x.min() >= 0:  # far outside a field, the four terms can sum to just under 0
            np.maximum(first, 0, out=first)
        into[self._filled], into[self._empty] = first, 0

    def gradient(self, pull: NDArray) -> NDArray:
        """Rows with no pull cost nothing."""
        return self._by_field(Field.gradient, pull)

    def diagonal(self, stiffness: NDArray) -> NDArray:
        return self._by_field(Field.diagonal, stiffness)

    def _by_field(self, back: Callable[..., NDArray], by_voxel: NDArray) -> NDArray:
        amounts = by_voxel[self._filled].astype(np.float32, copy=False)
        pulling = np.flatnonzero(amounts)
        slots, every, amounts = self._slots[pulling], amounts, amounts[pulling]
        fields, starts, count = self._operator.fields, self._operator.starts, self._workers.count
        found = np.zeros(self._operator.column_count, by_voxel.dtype)

        def fill_some(part: int) -> None:
            for at in range(part, len(fields), count):
                own = (
                    (slots, amounts) if fields[at].kept is None else pulled(*self._kept(at), every)
                )
                found[starts[at] : starts[at + 1]] = back(fields[at], *own)

        self._workers.each(fill_some)
        return found


@kernel
def _shared(ours: NDArray, kept: NDArray) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    slots, rows, count = np.empty(len(kept), np.int32), np.empty(len(kept), np.int32), 0
    for slot in range(len(kept)):
        slots[count], rows[count] = slot, ours[kept[slot]]
        count += rows[count] >= 0
    return slots[:count].copy(), rows[:count].copy()
