"""The polyenergetic point kernel, as exponentials along each cone.

At an angle θ to the photon's path, the energy per solid angle that is absorbed beyond the distance
r is Σ w(θ) exp(−r / range). Each w is a series of Legendre polynomials in cos θ. By the addition
theorem, what a cone gets is then linear in the harmonics of the photon's direction.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from pipeline.engines.photons.cone.directions import DEGREE, DEGREES, cones, harmonics
from pipeline.engines.photons.cone.spectrum import REFERENCE_DEPTH_MM, Spectrum, Values, water

# These ranges fit the scored kernels best from 4 to 25 MV.
_ELECTRON_MM_PER_MEV, _PHOTON_MM = np.array([0.12, 0.77]), np.array([60.0, 400.0])
# Cones along a cube's edge. Photons travel far enough to show the gaps between them, so theirs are
# more, and widen.
_ELECTRON_CONES, _PHOTON_CONES, _PHOTON_WIDENING = 6, 8, 0.02
# The kernels are noisy, and say little of some terms. Those then stay small.
_RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class Exponentials:
    """The part of the kernel that electrons carry, or the part that scattered photons do."""

    ranges_mm: Values
    """In water."""
    axes: Values
    """Of the cones, a row each."""
    widening: float
    """The variance that a cone gains in each step, in voxels squared."""
    shares: NDArray[np.float32]
    """Of a voxel's TERMA, [cone, exponential, harmonic of the rays' direction]."""

    @property
    def total(self) -> float:
        """The share of the TERMA that they carry."""
        return float(self.shares[..., 0].sum())


def point_kernel(spectrum: Spectrum) -> tuple[Exponentials, Exponentials]:
    """Of electrons and of scattered photons, by least squares on the scored kernels.

    It is that of the spectrum at the reference depth. Only its two parts' sizes follow the depth.
    """
    terma = spectrum.terma(REFERENCE_DEPTH_MM)
    wanted = np.tensordot(terma / terma.sum(), water().absorbed, 1)
    electron_mm = _ELECTRON_MM_PER_MEV * min(spectrum.highest_mev, 25)
    ranges_mm = np.append(electron_mm, _PHOTON_MM)
    # An error counts against the dose of a field of that size, and less in the very narrowest.
    care = np.minimum(water().half_sides_mm / 2, 1)[:, None] / (wanted[:, -1:] + 0.3)
    design = np.concatenate([_absorbed(each) for each in ranges_mm], axis=-1) * care[..., None]
    count = design.shape[-1]
    series = np.linalg.lstsq(
        np.vstack([design.reshape(-1, count), _RIDGE * np.eye(count)]),
        np.append(wanted * care, np.zeros(count)),
        rcond=None,
    )[0].reshape(len(ranges_mm), -1)
    of_electrons, of_photons = np.split(series, [len(electron_mm)])
    return (
        _collapsed(of_electrons, electron_mm, _ELECTRON_CONES, 0.0),
        _collapsed(of_photons, _PHOTON_MM, _PHOTON_CONES, _PHOTON_WIDENING),
    )


def _collapsed(series: Values, ranges_mm: Values, along_edge: int, widening: float) -> Exponentials:
    axes, solid_angles = cones(along_edge)
    shares = (solid_angles[:, None] * harmonics(axes))[:, None] * series[:, DEGREES]
    return Exponentials(ranges_mm, axes, widening, shares.astype(np.float32))


def _absorbed(range_mm: float) -> Values:
    """As `Water.absorbed`, for one exponential, with a last axis for the Legendre polynomial."""
    cosines, weights = legendre.leggauss(96)
    cosines, azimuths = cosines[:, None], (np.arange(4) + 0.5) * np.pi / 16
    across = np.sqrt(1 - cosines**2) * np.cos(azimuths)
    to_side_mm = water().half_sides_mm[:, None, None, None] / across
    to_plane_mm = np.maximum(water().ahead_mm[:, None, None] / cosines, 0)
    first_mm = np.where(cosines < 0, to_plane_mm, 0)
    last_mm = np.where(cosines > 0, np.minimum(to_side_mm, to_plane_mm), to_side_mm)
    absorbed = (np.exp(-first_mm / range_mm) - np.exp(-last_mm / range_mm)).clip(0).mean(axis=-1)
    polynomials = legendre.legvander(cosines[:, 0], DEGREE) * (np.arange(DEGREE + 1) + 0.5)
    return absorbed @ (polynomials * weights[:, None])
