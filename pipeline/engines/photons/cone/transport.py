"""Carrying released energy along the cones, plane by plane.

Along a cone, each exponential's flux I, in units of dose, follows dI/ds = ρ (S − I) / range, where
ρ is the density and S the cone's share of the TERMA. The dose is the sum of all I. Where nothing
changes, I = S whatever the density; in lung, I takes further to get there.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Workers, fast_kernel
from pipeline.engines.photons.cone.directions import HARMONICS
from pipeline.engines.photons.cone.point_kernel import Exponentials

Array = NDArray[np.float32]
_F = np.float32
# A flux that faded to nothing would be a denormal float, which is ten times as slow.
_FLOOR = _F(1e-18)


def transported(
    terma: Array,
    density: Array,
    spacing_xyz_mm: tuple[float, float, float],
    kernel: Exponentials,
    workers: Workers,
) -> Array:
    """The dose in each voxel. `terma` has a last axis for the harmonics of the rays' direction."""
    dose, steps_zyx = np.zeros(density.shape, _F), (kernel.axes / spacing_xyz_mm)[:, ::-1]
    # A cone goes through the planes that it crosses soonest, so it moves under a voxel sideways.
    main = np.abs(steps_zyx).argmax(axis=1)

    def swept(way: tuple[int, int]) -> Array:
        axis, sign = way
        own = (main == axis) & (sign * steps_zyx[:, axis] > 0)
        lengths_mm = 1 / np.abs(steps_zyx[own, axis])
        shifts = np.delete(steps_zyx[own], axis, axis=1) * lengths_mm[:, None]
        depths = np.divide.outer(lengths_mm, kernel.ranges_mm)
        sources, matter = (np.moveaxis(each, axis, 0)[::sign] for each in (terma, density))
        found = _sweep(
            sources, matter, _stencils(shifts, kernel.widening), depths, kernel.shares[own]
        )
        return np.moveaxis(found[::sign], 0, axis)

    for each in workers.map(swept, product(range(3), (1, -1))):
        dose += each
    return dose


def _stencils(shifts: NDArray, widening: float) -> Array:
    """What a voxel takes from the three nearest of the last plane, along each of its two axes.

    Linear interpolation would blur the field's edge at every step. This adds only `widening`.
    """
    squares = np.minimum(shifts**2 + widening, 1)
    return np.stack([(squares + shifts) / 2, 1 - squares, (squares - shifts) / 2], -1).astype(_F)


def _sweep(terma: Array, density: Array, stencils: Array, depths: NDArray, shares: Array) -> Array:
    """For cones that go along the first axis.

    From plane to plane each moves sideways by its `stencils`, and through water of `depths` times
    each exponential's range.
    """
    count, rows, columns = density.shape
    inner, padded = (slice(1, -1),) * 2, (rows + 2, columns + 2)
    own_terma, own_density = np.zeros((*padded, HARMONICS), _F), np.zeros(padded, _F)
    shares = shares.reshape(-1, HARMONICS)
    flux, sources = np.zeros((2, len(shares), own_density.size), _F)
    stencils = stencils.repeat(depths.shape[1], axis=0)
    depths, dose = depths.astype(_F).ravel(), np.zeros((count, *padded), _F)
    for at in range(count):
        own_terma[inner], own_density[inner] = terma[at], density[at]
        np.matmul(shares, own_terma.reshape(-1, HARMONICS).T, out=sources)
        _step(flux, sources, own_density, stencils, depths, dose[at].reshape(-1))
    return dose[:, 1:-1, 1:-1]


@fast_kernel
def _step(
    flux: NDArray,
    sources: NDArray,
    density: NDArray,
    stencils: NDArray,
    depths: NDArray,
    dose: NDArray,
) -> None:
    """Take each flux through one plane. Its rim of one voxel is outside the grid, and stays 0."""
    width = density.shape[1]
    count = density.size - 2 * width
    moved, matter, absorbed = np.zeros(count + 2, _F), density.reshape(-1)[width:], dose[width:]
    before, here, after = moved[:-2], moved[1:-1], moved[2:]
    for line in range(len(flux)):
        above, own, below = flux[line], flux[line, width:], flux[line, 2 * width :]
        source, depth = sources[line, width:], depths[line]
        a, b, c = stencils[line, 0, 0], stencils[line, 0, 1], stencils[line, 0, 2]
        for i in range(count):
            here[i] = a * above[i] + b * own[i] + c * below[i]
        a, b, c = stencils[line, 1, 0], stencils[line, 1, 1], stencils[line, 1, 2]
        for i in range(count):
            level, x = source[i] + _FLOOR, depth * matter[i]
            # (exp(x) − 1) / x as a polynomial, which keeps the energy exactly and vectorises.
            series = _F(1) + x * (_F(1 / 2) + x * (_F(1 / 6) + x * _F(1 / 20)))
            left = (a * before[i] + b * here[i] + c * after[i] - level) / (_F(1) + x * series)
            own[i] = level + left
            absorbed[i] += level + left * series
        for i in range(0, count, width):
            own[i] = own[i + width - 1] = 0
