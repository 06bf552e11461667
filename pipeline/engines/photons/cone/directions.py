"""The cones' axes, which are fixed in the patient, and spherical harmonics of directions."""

from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.special import factorial, lpmv

Values = NDArray[np.float64]

DEGREE = 5
"""Of the harmonics in which a voxel holds the directions of the rays that crossed it."""
HARMONICS = (DEGREE + 1) ** 2
DEGREES = np.repeat(np.arange(DEGREE + 1), 2 * np.arange(DEGREE + 1) + 1)
"""Of each harmonic."""


def harmonics(directions: Values, degree: int = DEGREE) -> Values:
    """A row for each row of x, y and z. They are real, and each has a mean square of 1."""
    x, y, z = (directions / np.linalg.norm(directions, axis=1, keepdims=True)).T[..., None]
    n, m = np.array([(n, m) for n in range(degree + 1) for m in range(-n, n + 1)]).T
    size = np.sqrt((2 * n + 1) * (1 + (m != 0)) * factorial(n - abs(m)) / factorial(n + abs(m)))
    turn = m * np.arctan2(y, x)
    return size * lpmv(abs(m), n, z.clip(-1, 1)) * np.where(m < 0, np.sin(turn), np.cos(turn))


@cache
def cones(along_edge: int) -> tuple[Values, Values]:
    """Each cone's axis, and its share of the sphere.

    They divide each edge of a cube in `along_edge` equal angles. If that is even, no cone lies
    along the grid, where most beams do and where it would keep too much energy in the field.
    """
    steps = (np.arange(along_edge) + 0.5) / along_edge
    slopes = np.tan((steps - 0.5) * np.pi / 2)
    face = np.array([*product(slopes, slopes, (-1, 1))])
    axes = np.concatenate([np.roll(face, shift, axis=1) for shift in range(3)])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    # The shares that come nearest to averaging every product of two harmonics rightly.
    values = harmonics(axes, 2 * DEGREE).T
    values[:HARMONICS] *= 1e3  # these keep the energy, so they must be exact
    return axes, np.linalg.lstsq(values, values[0, 0] * np.eye(len(values))[0], rcond=None)[0]
