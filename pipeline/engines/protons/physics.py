"""How protons slow down and scatter in water."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import gaussian_filter1d

from pipeline.engines.medium import WATER_Z_OVER_A, electron_density_of

DEPTH_STEP_MM = 0.1
_PROTON_MEV, _ELECTRON_MEV = 938.272, 0.510999
_RADIATION_LENGTH_MM = 360.8
# Bortfeld's (1997) linear fit of the protons lost to nuclei, and the share of their energy that
# stays nearby; the rest leaves as neutrons and photons.
_NUCLEAR_LOSS_PER_MM, _NUCLEAR_LOCAL_SHARE = 0.0012, 0.6


def _bethe(energy_mev: ArrayLike, z_over_a: float, excitation_ev: float) -> NDArray[np.float64]:
    """Stopping power in MeV per mm at the density of water."""
    gamma = 1 + np.asarray(energy_mev, float) / _PROTON_MEV
    beta2 = 1 - gamma**-2
    most_transfer_ev = 2e6 * _ELECTRON_MEV * beta2 * gamma**2
    return 0.0307075 * z_over_a / beta2 * (np.log(most_transfer_ev / excitation_ev) - beta2)


def water_stopping(energy_mev: ArrayLike) -> NDArray[np.float64]:
    return _bethe(energy_mev, WATER_Z_OVER_A, 75.0)


def stopping_power_of(material: Mapping[str, float]) -> float | None:
    """Relative to water, from DICOM's ROI Physical Properties."""
    if "REL_STOP_RATIO" in material:
        return material["REL_STOP_RATIO"]
    electrons, excitation_ev = electron_density_of(material), material.get("MEAN_EXCI_ENERGY", 0)
    if electrons is None or not 10 < excitation_ev < 1000:
        return electrons
    return electrons * float(_bethe(100.0, WATER_Z_OVER_A, excitation_ev) / water_stopping(100.0))


def air_stopping(energy_mev: ArrayLike) -> NDArray[np.float64]:
    return _bethe(energy_mev, 0.49919, 85.7)


# Bethe's formula fails below about 1 MeV, where 0.025 mm of range is left.
_ENERGIES_MEV = np.concatenate([[0], np.geomspace(1, 400, 4000)])
_MIDDLES_MEV = (_ENERGIES_MEV[2:] + _ENERGIES_MEV[1:-1]) / 2
_RANGES_MM = np.cumsum([0, 0.025, *(np.diff(_ENERGIES_MEV[1:]) / water_stopping(_MIDDLES_MEV))])
# The integral of the stopping power S over the energy, which is that of S² along the path.
_LOSSES_MEV = np.diff(_ENERGIES_MEV)
_S_TIMES_ENERGY = np.cumsum([0, *(_LOSSES_MEV**2 / np.diff(_RANGES_MM))])


def range_mm(energy_mev: ArrayLike) -> NDArray[np.float64]:
    return np.interp(np.asarray(energy_mev, float), _ENERGIES_MEV, _RANGES_MM)


@dataclass(frozen=True)
class DepthCurves:
    """One value per `DEPTH_STEP_MM`, from depth 0 to where the dose ends."""

    deposit_mev_per_mm: NDArray[np.float64]
    """Per proton that enters."""
    lost_share: NDArray[np.float64]
    """The share of the protons that nuclei have removed."""
    moments: NDArray[np.float64]
    """Fermi-Eyges: three rows, the variance of angle, its covariance with place, and of place."""
    let_kev_um: NDArray[np.float64]
    """Of the primary protons, averaged over their dose."""


def depth_curves(mean_range_mm: float, energy_spread_percent: float) -> DepthCurves:
    energy_mev = np.interp(mean_range_mm, _RANGES_MM, _ENERGIES_MEV)
    straggling_mm = 0.12 * (mean_range_mm / 10) ** 0.935
    spread_mm = energy_spread_percent / 100 * energy_mev / water_stopping(energy_mev)
    sigma_mm = float(np.hypot(straggling_mm, spread_mm))

    depth_mm = np.arange(0, mean_range_mm + 4.5 * sigma_mm, DEPTH_STEP_MM)
    faces_mm = np.append(depth_mm, depth_mm[-1] + DEPTH_STEP_MM) - DEPTH_STEP_MM / 2
    at_faces_mev = np.interp(mean_range_mm - faces_mm, _RANGES_MM, _ENERGIES_MEV)
    left_mev = (at_faces_mev[1:] + at_faces_mev[:-1]) / 2
    loss_per_mm = _NUCLEAR_LOSS_PER_MM / (1 + _NUCLEAR_LOSS_PER_MM * mean_range_mm)
    lost = loss_per_mm * np.minimum(depth_mm, mean_range_mm)

    def straggled(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return gaussian_filter1d(values, sigma_mm / DEPTH_STEP_MM, mode="nearest", truncate=5)

    primary = (1 - lost) * -np.diff(at_faces_mev) / DEPTH_STEP_MM
    deposit = primary + _NUCLEAR_LOCAL_SHARE * loss_per_mm * left_mev
    deposit = gaussian_filter1d(deposit, sigma_mm / DEPTH_STEP_MM, mode="nearest")
    # The mean of S² over that of S (Wilkens and Oelfke 2003). A MeV/mm is a keV/µm.
    squares = -np.diff(np.interp(at_faces_mev, _ENERGIES_MEV, _S_TIMES_ENERGY)) / DEPTH_STEP_MM
    let_kev_um = straggled((1 - lost) * squares) / straggled(primary)

    # Highland's formula, summed over the slowing proton's path.
    moving_mev = np.maximum(left_mev, 3.0)
    pv_mev = moving_mev * (moving_mev + 2 * _PROTON_MEV) / (moving_mev + _PROTON_MEV)
    power = (14.1 / pv_mev) ** 2 / _RADIATION_LENGTH_MM * (depth_mm < mean_range_mm)
    angle = np.cumsum(power) * DEPTH_STEP_MM
    mixed = np.cumsum(angle) * DEPTH_STEP_MM
    place = np.cumsum(2 * mixed) * DEPTH_STEP_MM
    thickness = (1 + np.log10(np.maximum(depth_mm, 1) / _RADIATION_LENGTH_MM) / 9) ** 2
    return DepthCurves(deposit, lost, np.array([angle, mixed, place]) * thickness, let_kev_um)
