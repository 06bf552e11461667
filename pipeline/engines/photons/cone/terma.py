"""TERMA, the total energy that the primary photons release per mass, summed over directions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipeline.core import fast_kernel
from pipeline.engines.photons.cone.directions import HARMONICS, harmonics
from pipeline.engines.photons.cone.lattice import ConeLattice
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
from pipeline.engines.photons.plane import READING_MM2, FluencePlane
from pipeline.engines.photons.tracing import Direction

Array = NDArray[np.float32]
_F = np.float32

BYTES_A_VOXEL = 4 * HARMONICS + 64
"""Of the fine lattice, in a whole calculation."""
# A direction has four maps: the fluence as the fine and as the coarse lattice sample it, the
# electrons from the head, and the softening off the axis.
FINE, COARSE, _HEAD, _SOFTENING = range(TERMS)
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
# Under this share of a direction's highest fluence, electrons are absorbed where they start.
_FAINT = 0.003
_TILT, _BLOCK = 0.05, 2048
_BITS, _MASK = np.uint64(FRACTION_BITS), np.uint64(2**FRACTION_BITS - 1)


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
    table[:, _SOFTENING] = np.log(table[:, ELECTRONS])
    return table


def softening(model: EnergyModel, plane: FluencePlane, source_mm: float) -> Array:
    """At each of the plane's samples, the share by which the rays there are attenuated faster."""
    radii_mm = np.hypot(plane.y.samples_mm[:, None], plane.x.samples_mm)
    angles_deg = np.degrees(np.arctan(radii_mm / source_mm)).clip(max=_WIDEST_DEG)
    return (np.polyval(_SOFTER, angles_deg) * model.flattened).astype(_F)


@dataclass(frozen=True, eq=False)
class Rays:
    """One direction's, as `Terma` adds them."""

    places: Sequence[NDArray[np.uint16]]
    """Of the fine lattice's voxels, and of the coarse one's."""
    maps: Array
    faint: np.float32
    """The fluence under which electrons are not followed."""
    harmonics: tuple[Array, Array]
    """A ray's are the sum of a row of each: one for each sample along X, and one along Y."""

    @classmethod
    def of(
        cls,
        direction: Direction,
        plane: FluencePlane,
        places: Sequence[NDArray],
        maps: Array,
        softer: Array,
    ) -> "Rays":
        maps[..., _SOFTENING] = softer
        x, y, onwards = direction.axes
        # The rays diverge by a few degrees only, over which their harmonics are linear.
        tilted = onwards + _TILT * np.array([0 * x, x, -x, y, -y])
        on_axis, *sides = harmonics(tilted)
        per_mm = 1 / (2 * _TILT * direction.source_mm)
        along_x = on_axis + np.outer(plane.x.samples_mm * per_mm, sides[0] - sides[1])
        along_y = np.outer(plane.y.samples_mm * per_mm, sides[2] - sides[3])
        faint = _F(_FAINT * maps[..., FINE].max())
        return cls(places, maps, faint, (along_x.astype(_F), along_y.astype(_F)))


class Terma:
    """On one lattice, FINE or COARSE, the part that goes to ELECTRONS or to PHOTONS."""

    def __init__(self, lattice: ConeLattice, sampling: int, carrier: int) -> None:
        self.lattice, self._terms = lattice, (sampling, carrier)
        self.values = np.zeros((*lattice.grid.shape_zyx, HARMONICS), _F)
        """Each voxel's TERMA, times the harmonics of the rays that released it."""
        self._local = np.zeros((len(lattice.voxels), 2), _F)
        self.faint, self.from_head = self._local.T
        """For each of a fine lattice's `voxels`: the TERMA that is too faint to be followed, and
        the dose of the head's electrons."""

    def add(self, rays: Rays, table: Array, part: int, parts: int) -> None:
        """To one of several `parts` of the voxels, so that threads can add side by side."""
        sampling = self._terms[0]
        faint = rays.faint if sampling == FINE else _F(0)
        given = rays.places[sampling], rays.maps, table, *self._terms, faint, *rays.harmonics
        into = self.values.reshape(-1, HARMONICS), self._local
        _release(*given, self.lattice.voxels, part, parts, *into)


@fast_kernel
def _release(
    places: NDArray,
    maps: NDArray,
    table: NDArray,
    sampling: int,
    carrier: int,
    faint: np.float32,
    along_x: NDArray,
    along_y: NDArray,
    voxels: NDArray,
    part: int,
    parts: int,
    terma: NDArray,
    local: NDArray,
) -> None:
    flat, width = maps.reshape(-1), np.uint64(maps.shape[1])
    right, down, own = np.uint64(TERMS), np.uint64(TERMS) * width, np.uint64(sampling)
    for begin in range(part * _BLOCK, len(voxels), parts * _BLOCK):
        for slot in range(np.uint64(begin), np.uint64(min(begin + _BLOCK, len(voxels)))):
            x, y = np.uint64(places[slot, 0]), np.uint64(places[slot, 1])
            row = np.uint64(places[slot, 2]) & np.uint64(DEPTH_ROWS - 1)
            u, v = _F(x & _MASK) * _F(2.0**-FRACTION_BITS), _F(y & _MASK) * _F(2.0**-FRACTION_BITS)
            i, j = x >> _BITS, y >> _BITS
            at, spread = j * down + i * right, _F(places[slot, 3]) * _F(1 / PER_INVERSE_SQUARE)
            fluence = _read(flat, at + own, right, down, u, v)
            if sampling == FINE and table[row, _HEAD] > 1e-5:
                electrons = _read(flat, at + np.uint64(_HEAD), right, down, u, v)
                local[slot, 1] += electrons * spread * table[row, _HEAD]
            # A softer ray also gives more of its energy to scattered photons.
            softer = flat[at + np.uint64(_SOFTENING)] * (table[row, _SOFTENING] + _F(carrier))
            amount = fluence * spread * table[row, np.uint64(carrier)]
            amount *= _F(1) + softer * (_F(1) + softer / _F(2))
            if fluence <= faint:
                local[slot, 0] += amount
                continue
            voxel = np.uint64(voxels[slot])
            for k in range(HARMONICS):
                terma[voxel, k] += amount * (along_x[i, k] + along_y[j, k])


@fast_kernel
def _read(
    flat: NDArray, at: np.uint64, right: np.uint64, down: np.uint64, u: np.float32, v: np.float32
) -> np.float32:
    near = flat[at] + u * (flat[at + right] - flat[at])
    far = flat[at + down] + u * (flat[at + down + right] - flat[at + down])
    return near + v * (far - near)
