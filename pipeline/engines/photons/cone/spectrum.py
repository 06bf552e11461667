"""A beam's spectrum from its quality, and the energy that it releases in water."""

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

REFERENCE_DEPTH_MM = 100.0
# The share of the highest energy at which the head lets 1/e through, by whether the beam is
# flattened. With these, usual beams of 6 and 10 MV end near 6 and 10 MeV, as they should.
_FILTRATION = {True: 0.15, False: 0.04}
_HIGHEST_MEV = np.geomspace(3, 36, 32)
_REFERENCE_HALF_SIDE_MM = 50.0
# The cones keep one kernel at every depth, which takes this off the TPR20/10 of the scored ones.
_QUALITY_LOST = 0.003


@dataclass(frozen=True)
class Water:
    """What photons of a few energies do in water."""

    mev: Values
    attenuation_per_mm: Values
    absorption_per_mm: Values
    half_sides_mm: Values
    ahead_mm: Values
    absorbed: Values
    """The point kernels, [energy, half side, distance ahead]. Each value is the share of the
    released energy that is absorbed within a square tube, short of that distance along it."""


@cache
def water() -> Water:
    folder = files("pipeline.engines.photons") / "data"
    known = tomllib.loads((folder / "water.toml").read_text(encoding="utf-8"))
    lines = (folder / "point_kernels.csv").read_text(encoding="utf-8").splitlines()
    heading, *rows = (line.split(",") for line in lines if not line.startswith("#"))
    table = np.array(rows, float).reshape(len(known["mev"]), -1, len(heading))
    return Water(
        mev=np.array(known["mev"]),
        attenuation_per_mm=np.array(known["attenuation_per_cm"]) / 10,
        absorption_per_mm=np.array(known["absorption_per_cm"]) / 10,
        half_sides_mm=table[0, :, 1],
        ahead_mm=np.array(heading[2:], float),
        absorbed=table[..., 2:],
    )


@dataclass(frozen=True, eq=False)
class Spectrum:
    highest_mev: float
    fluence: Values
    """The energy fluence at the surface, at each of `Water.mev`."""

    @classmethod
    def up_to(cls, highest_mev: float, flattened: bool) -> "Spectrum":
        """Kramers' spectrum of a thick target, hardened by the head."""
        share, nodes = (np.arange(400) + 0.5) / 400, np.arange(len(water().mev))
        fluence = (1 - share) * np.exp(-_FILTRATION[flattened] / share)
        at = np.interp(np.log(share * highest_mev), np.log(water().mev), nodes)
        return cls(highest_mev, np.maximum(1 - np.abs(at - nodes[:, None]), 0) @ fluence)

    @classmethod
    def of_quality(cls, tpr_20_10: float, flattened: bool) -> "Spectrum":
        highest_mev = np.exp(np.interp(tpr_20_10, _qualities(flattened), np.log(_HIGHEST_MEV)))
        return cls.up_to(float(highest_mev), flattened)

    def terma(self, depth_mm: Values | float) -> Values:
        """The energy released per mass, with a last axis for the photons' energy."""
        per_mm = water().attenuation_per_mm
        return self.fluence * per_mm * np.exp(-np.multiply.outer(depth_mm, per_mm))

    def kerma(self, depth_mm: Values | float) -> Values:
        """The part of `terma` that electrons carry to dose. Scattered photons take the rest."""
        return self.terma(depth_mm) * water().absorption_per_mm / water().attenuation_per_mm

    def carried(self, depth_mm: Values) -> Values:
        """The sources of electrons and of scattered photons, each 1 at the reference depth.

        The beam hardens, so the first falls more slowly than the TERMA. The second would fall
        faster, but what hard photons scatter stays nearer to their path, which makes up for that.
        """
        depths_mm = np.append(depth_mm, REFERENCE_DEPTH_MM)
        both = np.array([self.kerma(depths_mm), self.terma(depths_mm)]).sum(axis=2)
        return both[:, :-1] / both[:, -1:]

    def on_axis(self, depth_mm: float) -> Values:
        """In a parallel beam of each `Water.half_sides_mm`. The depth is one of `ahead_mm`."""
        ahead_mm = water().ahead_mm
        middles_mm = np.append(1.5 * ahead_mm[0], (ahead_mm[1:] + ahead_mm[:-1]) / 2)
        terma = self.terma(depth_mm - middles_mm) * (ahead_mm <= depth_mm)[:, None]
        return np.einsum("ehs,se->h", np.diff(water().absorbed, prepend=0), terma)


@cache
def _qualities(flattened: bool) -> Values:
    """The TPR20/10 of each of `_HIGHEST_MEV`."""
    spectra = [Spectrum.up_to(each, flattened) for each in _HIGHEST_MEV]
    ratios = np.array([each.on_axis(200.0) / each.on_axis(100.0) for each in spectra])
    return ratios[:, water().half_sides_mm == _REFERENCE_HALF_SIDE_MM][:, 0] - _QUALITY_LOST
