"""The operator multiplied out, for those who want a matrix."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from dicom_io import require_memory
from pipeline.core import Column, Influence, Reading, from_columns, full_dose, stack_columns
from pipeline.engines.photons.lookup import gather
from pipeline.engines.photons.operator import FluenceOperator

# Of a pixel's highest dose. Its scatter reaches every voxel, so some of it must go.
_CUTOFF = 1e-4


def as_matrix(beamlets: Influence, reading: Reading) -> Influence:
    operator, workers = beamlets.operator, reading.workers
    if not isinstance(operator, FluenceOperator):
        return beamlets
    slots = np.arange(len(operator.filled_rows), dtype=np.int32)

    def column(place: tuple[int, int]) -> Column:
        field, dose_gy = operator.fields[place[0]], np.zeros(len(slots), np.float32)
        maps = field.maps(np.arange(len(field.pixels)) == place[1])
        gather(field.places, slots, maps, field.spreader.kernel.table, dose_gy)
        kept = np.flatnonzero(dose_gy > _CUTOFF * dose_gy.max(initial=0))
        return operator.filled_rows[kept], dose_gy[kept]

    places = [
        (at, pixel)
        for at, field in enumerate(operator.fields)
        for pixel in range(len(field.pixels))
    ]
    columns: list[Column] = []
    with threadpool_limits(1):  # BLAS threads would fight ours
        sample = [len(column(place)[0]) for place in places[:: max(len(places) // 20, 1)]]
        require_memory(beamlets.source, 22 * np.mean(sample) * len(places))
        for each in workers.map(column, places):
            columns.append(each)
            reading.advance(len(columns), len(places))
        sparse = stack_columns(columns, operator.row_count)
        columns.clear()
        matrix = from_columns(
            sparse.indptr, sparse.indices, sparse.data, operator.row_count, workers
        )
        whole_gy, cut_gy = (
            full_dose(each, np.ones(len(places)), workers).max() for each in (operator, matrix)
        )
    note = (
        f"This matrix lacks scatter under {_CUTOFF:g} of each pixel's peak. With open fields, its "
        f"highest dose is {1 - cut_gy / whole_gy:.1%} too low for that."
    )
    return replace(beamlets, operator=matrix, algorithm=None, notes=(*beamlets.notes, note))
