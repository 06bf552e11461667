"""TERMA, the total energy that the primary photons release per mass, summed over directions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipeline.core import fast_kernel
from pipeline.engines.photons.cone.directions import HARMONICS, harmonics
from pipeline.engines.photons.cone.lattice import BLOCK, ConeLattice
from pipeline.engines.photons.cone.spectrum import REFERENCE_DEPTH_MM, Spectrum, water
from pipeline.engines.photons.kernel import (
    DEEPEST_MM,
    DEPTH_ROWS,
    ELECTRON_SHARES,
    TERMS,
    WIDTHS_MM,
    Kernel,
    electrons_left,
    head_shares,
)
from pipeline.engines.photons.lookup import FRACTION_BITS, PER_INVERSE_SQUARE
from pipeline.engines.photons.model import EnergyModel
from pipeline.engines.photons.plane import READING_MM2, Axis, FluencePlane
from pipeline.engines.photons.tracing import Direction

Array = NDArray[np.float32]
_F = np.float32

BYTES_A_VOXEL = 4 * HARMONICS + 64
"""Of the fine lattice, in a whole calculation."""
# A direction has four maps: the fluence as the fine and as the coarse lattice sample it, the
# electrons from the head, and the softening off the axis.
FINE, COARSE, _HEAD, SOFTENING = range(TERMS)
# The table by depth has the TERMA that goes to electrons and to photons, and then the last two.
ELECTRONS, PHOTONS = range(2)
# Sampling a sharper edge than this, in voxels, would make the field's width depend on the grid.
_SHARPEST_EDGE = 0.4
# What a step of the transport adds to an edge's variance, in voxels squared.
_TRANSPORT_BLUR = 1 / 12
# The half-value layer on the axis over that at an angle in degrees, less 1, as a polynomial.
# Tailor et al., Med. Phys. 25 (1998) 662. It holds for flattened beams, up to 15°.
_SOFTER, _WIDEST_DEG = (-0.0000942, 0.00202, 0.00181, 0), 14.0
# The pencil kernel was fitted to clinical beams, so it holds some wide scatter from their heads,
# which kernels by Monte Carlo lack. This share of `head_scatter` gives wide fields that output.
_WIDE_HEAD_SCATTER, _WIDE_MM = 0.25, 72
# Between these distances from a field, the coarse lattice takes over its electrons from the fine
# one. Only scatter and leakage are left there, and those are smooth.
_NEAR_MM, FAR_MM = 6.0, 21.0
_TILT = 0.05
_BITS, _MASK, _ROWS = map(np.uint64, (FRACTION_BITS, 2**FRACTION_BITS - 1, DEPTH_ROWS - 1))


def head_kernel(model: EnergyModel, spectrum: Spectrum, fine_mm: float, coarse_mm: float) -> Kernel:
    """From an aperture's fluence to the four maps, and their table by depth.

    `fine_mm` and `coarse_mm` are the lattices' spacings. The TERMA is 1 at the reference depth.
    """
    source_mm2 = model.source_sigma_mm**2 - _TRANSPORT_BLUR * fine_mm**2
    edges_mm2 = [
        max(source_mm2, (_SHARPEST_EDGE * each) ** 2, READING_MM2) for each in (fine_mm, coarse_mm)
    ]
    shares = head_shares(model.head_scatter)
    shares += _WIDE_HEAD_SCATTER * model.head_scatter * (WIDTHS_MM == _WIDE_MM)
    wide = coarse_mm / 2 < WIDTHS_MM
    mix = np.zeros((2 + wide.sum(), TERMS), _F)
    mix[0, FINE] = mix[1, COARSE] = shares[~wide].sum()
    mix[2:, FINE] = mix[2:, COARSE] = shares[wide]
    mix[2:, _HEAD] = ELECTRON_SHARES[wide]
    sigmas_mm = np.append(np.sqrt(edges_mm2), np.hypot(WIDTHS_MM[wide], model.source_sigma_mm))
    return Kernel(sigmas_mm, mix, _by_depth(model, spectrum))


def _by_depth(model: EnergyModel, spectrum: Spectrum) -> Array:
    depths_mm = DEEPEST_MM * np.linspace(0, 1, DEPTH_ROWS) ** 2
    highest = max(spectrum.on_axis(each)[-1] for each in water().ahead_mm)
    highest /= spectrum.terma(REFERENCE_DEPTH_MM).sum()
    table = np.empty((DEPTH_ROWS, TERMS), _F)
    table[:, ELECTRONS], table[:, PHOTONS] = spectrum.carried(depths_mm)
    table[:, _HEAD] = model.electrons * highest * electrons_left(model.mv, depths_mm)
    # A softer ray falls faster. The model's off-axis profile is taken to be that at this depth.
    table[:, SOFTENING] = np.log(table[:, ELECTRONS])
    return table


def softening(model: EnergyModel, plane: FluencePlane, source_mm: float) -> Array:
    """At each of the plane's samples, the share by which the rays there are attenuated faster."""
    radii_mm = np.hypot(plane.y.samples_mm[:, None], plane.x.samples_mm)
    angles_deg = np.degrees(np.arctan(radii_mm / source_mm)).clip(max=_WIDEST_DEG)
    return (np.polyval(_SOFTER, angles_deg) * model.flattened).astype(_F)


@dataclass(frozen=True, eq=False)
class Rays:
    """One direction's, as `Terma` adds them."""

    blocks: Sequence[NDArray[np.intp]]
    """Those of the fine lattice that are near the field, and all of the coarse one's."""
    places: Sequence[NDArray[np.uint16]]
    """Of the voxels in those blocks."""
    maps: Array
    nearness: tuple[Array, Array]
    """The share of a ray's electrons that the fine lattice carries is the product of two: one
    for each sample along X, and one along Y."""
    harmonics: tuple[Array, Array]
    """A ray's are the sum of a row of each, likewise."""

    @classmethod
    def of(
        cls,
        direction: Direction,
        plane: FluencePlane,
        blocks: Sequence[NDArray],
        places: Sequence[NDArray],
        maps: Array,
    ) -> "Rays":
        x, y, onwards = direction.axes
        # The rays diverge by a few degrees only, over which their harmonics are linear.
        tilted = onwards + _TILT * np.array([0 * x, x, -x, y, -y])
        on_axis, *sides = harmonics(tilted)
        per_mm = 1 / (2 * _TILT * direction.source_mm)
        along_x = on_axis + np.outer(plane.x.samples_mm * per_mm, sides[0] - sides[1])
        along_y = np.outer(plane.y.samples_mm * per_mm, sides[2] - sides[3])
        nearness = _nearness(plane.x), _nearness(plane.y)
        return cls(blocks, places, maps, nearness, (along_x.astype(_F), along_y.astype(_F)))


def _nearness(axis: Axis) -> Array:
    outside_mm = np.abs(axis.samples_mm - axis.samples_mm.clip(*axis.field_mm))
    return np.interp(outside_mm, (_NEAR_MM, FAR_MM), (1, 0)).astype(_F)


class Terma:
    """On one lattice, FINE or COARSE, the part that goes to ELECTRONS or to PHOTONS."""

    def __init__(self, lattice: ConeLattice, sampling: int, carrier: int) -> None:
        self.lattice, self._terms = lattice, (sampling, carrier)
        self.values = np.zeros((*lattice.grid.shape_zyx, HARMONICS), _F)
        """Each voxel's TERMA, times the harmonics of the rays that released it."""
        self.from_head = np.zeros(lattice.grid.shape_zyx, _F)
        """The dose of the head's electrons."""

    def add(self, rays: Rays, table: Array, first: int, stop: int) -> None:
        """To the blocks from `first` up to `stop`, so that threads can add side by side."""
        sampling, lattice = self._terms[0], self.lattice
        given = rays.blocks[sampling], rays.places[sampling], rays.maps, table, *self._terms
        by_sample = *rays.nearness, *rays.harmonics
        into = self.values.reshape(-1, HARMONICS), self.from_head.reshape(-1)
        _release(*given, *by_sample, lattice.voxels, lattice.in_fine, first, stop, *into)


@fast_kernel
def _release(
    blocks: NDArray,
    places: NDArray,
    maps: NDArray,
    table: NDArray,
    sampling: int,
    carrier: int,
    near_x: NDArray,
    near_y: NDArray,
    along_x: NDArray,
    along_y: NDArray,
    voxels: NDArray,
    in_fine: NDArray,
    first: int,
    stop: int,
    terma: NDArray,
    from_head: NDArray,
) -> None:
    flat, width, one = maps.reshape(-1), np.uint64(maps.shape[1]), np.uint64(1)
    right, down, own = np.uint64(TERMS), np.uint64(TERMS) * width, np.uint64(sampling)
    for number in range(np.searchsorted(blocks, first), np.searchsorted(blocks, stop)):
        block = blocks[number]
        for within in range(min(BLOCK, len(voxels) - block * BLOCK)):
            slot, place = np.uint64(block * BLOCK + within), np.uint64(number * BLOCK + within)
            x, y = np.uint64(places[place, 0]), np.uint64(places[place, 1])
            u, v = _F(x & _MASK) * _F(2.0**-FRACTION_BITS), _F(y & _MASK) * _F(2.0**-FRACTION_BITS)
            i, j, share = x >> _BITS, y >> _BITS, _F(1)
            if carrier == ELECTRONS:
                share = near_x[i] + u * (near_x[i + one] - near_x[i])
                share *= near_y[j] + v * (near_y[j + one] - near_y[j])
                if sampling == COARSE:
                    share = _F(1) - share * in_fine[slot]
                if share <= 0:
                    continue
            row, voxel = np.uint64(places[place, 2]) & _ROWS, np.uint64(voxels[slot])
            at = j * down + i * right
            share *= _F(places[place, 3]) * _F(1 / PER_INVERSE_SQUARE)
            if carrier == ELECTRONS and table[row, _HEAD] > 1e-5:
                electrons = _read(flat, at + np.uint64(_HEAD), right, down, u, v)
                from_head[voxel] += electrons * share * table[row, _HEAD]
            amount = _read(flat, at + own, right, down, u, v) * share
            if amount <= 0:
                continue
            # A softer ray also gives more of its energy to scattered photons.
            softer = flat[at + np.uint64(SOFTENING)] * (table[row, SOFTENING] + _F(carrier))
            amount *= table[row, np.uint64(carrier)] * (_F(1) + softer * (_F(1) + softer / _F(2)))
            for k in range(HARMONICS):
                terma[voxel, k] += amount * (along_x[i, k] + along_y[j, k])


@fast_kernel
def _read(
    flat: NDArray, at: np.uint64, right: np.uint64, down: np.uint64, u: np.float32, v: np.float32
) -> np.float32:
    near = flat[at] + u * (flat[at + right] - flat[at])
    far = flat[at + down] + u * (flat[at + down + right] - flat[at + down])
    return near + v * (far - near)
