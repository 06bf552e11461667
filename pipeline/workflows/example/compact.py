"""Coarsening beamlets so that their files compress well."""

import numpy as np

from pipeline.core import Matrix

_MANTISSA_BITS = 5
_TAIL_SHARE = 1e-3


def compact(matrix: Matrix) -> Matrix:
    """Round each dose by at most 1.6%, and drop those under 0.1% of their beamlet's peak."""
    peaks_gy = np.zeros(matrix.column_count, np.float32)
    np.maximum.at(peaks_gy, matrix.columns, matrix.values)
    kept = matrix.values >= _TAIL_SHARE * peaks_gy[matrix.columns]
    fractions, exponents = np.frexp(matrix.values[kept])
    steps = 2 ** (_MANTISSA_BITS + 1)
    values = np.ldexp(np.rint(fractions * steps) / steps, exponents).astype(np.float32)
    starts = np.concatenate([[0], np.cumsum(kept)])[matrix.starts]
    return Matrix(starts, matrix.columns[kept], values, matrix.column_count)
