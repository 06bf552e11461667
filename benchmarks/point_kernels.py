"""Score the point kernels of the collapsed-cone engine by Monte Carlo, and print them as CSV.

PYTHON benchmarks/point_kernels.py > pipeline/engines/photons/data/point_kernels.csv

PYTHON has ompMC (`pip install ompmc`), which is GPL and no dependency of ours.

Every photon has to interact at one point. So it comes down a hair-thin channel that is all but
empty, and meets a dense speck of water there. What does not interact leaves by the channel.
"""

import ctypes
import os
import sys

import numpy as np
import ompmc
from numpy.typing import NDArray

ENERGIES_MEV = 0.1, 0.2, 0.3, 0.5, 0.8, 1.25, 2, 3, 4, 6, 8, 10, 15, 20
HALF_SIDES_MM = 0.5, 1, 2, 3, 5, 8, 13, 25, 50, 100, 200
AHEAD_MM = -100, -30, -8, -2, -0.5, 1, 2, 4, 7, 12, 20, 35, 60, 100, 200, 400
_FAR_MM, _CHANNEL_MM, _SPECK_MM, _SPECK_DENSITY = 2000.0, 1e-3, 0.4, 25.0
_PHOTONS = 800_000


def cumulative(energy_mev: float) -> NDArray[np.float64]:
    """The share of the released energy within each half side, and short of each distance ahead."""
    half_mm = np.array([_CHANNEL_MM, *HALF_SIDES_MM, _FAR_MM])
    across_mm = np.concatenate([-half_mm[::-1], half_mm])
    along_mm = np.sort([-_FAR_MM, *AHEAD_MM, -_SPECK_MM / 2, _SPECK_MM / 2, _FAR_MM])
    density = np.ones((len(across_mm) - 1,) * 2 + (len(along_mm) - 1,), order="F")
    axis, speck = len(half_mm) - 1, np.abs(along_mm[1:] + along_mm[:-1]) < _SPECK_MM
    density[axis, axis] = np.where(speck, _SPECK_DENSITY, 1e-6)
    bounds_cm = across_mm / 10, across_mm / 10, along_mm / 10
    geometry = ompmc.Geometry(
        *bounds_cm, ["H2O521ICRU"], density, np.ones(density.shape, "i4", order="F")
    )
    side_cm = _CHANNEL_MM / 100
    corner_cm, sides_cm = [[-side_cm / 2, -side_cm / 2, 0]], side_cm * np.eye(3)[:, None]
    source = ompmc.BeamletSource([0], [[0, 0, -_FAR_MM]], corner_cm, sides_cm[0], sides_cm[1])
    physics = ompmc.Physics(
        pegs_file=ompmc.data_path() / "pegs4" / "521icru.pegs4dat", global_ecut=0.561, n_split=1
    )
    spectrum = ompmc.Spectrum.monoenergetic(energy_mev)
    dose, _ = ompmc.calc_forward(
        geometry, source, [1.0], spectrum, physics, n_histories=_PHOTONS, n_batches=2
    )
    energy = dose * density * np.einsum("i,j,k->ijk", *map(np.diff, bounds_cm))
    inside = [
        energy[axis - n : axis + n + 1, axis - n : axis + n + 1].sum(axis=(0, 1)).cumsum()
        for n in range(1, len(HALF_SIDES_MM) + 1)
    ]
    return np.array(inside)[:, np.searchsorted(along_mm, AHEAD_MM) - 1] / energy.sum()


def main() -> None:
    table = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # ompMC's C code prints too
    print(
        f"# Point kernels in water, scored with ompMC {ompmc.__version__} by",
        "benchmarks/point_kernels.py.\n"
        "# Each value is the share of a photon's energy that is absorbed within a square tube\n"
        "# round its path, and short of the column's distance in mm beyond where it interacts.",
        file=table,
    )
    print("mev,half_side_mm", *AHEAD_MM, sep=",", file=table)
    for energy_mev in ENERGIES_MEV:
        for half_mm, row in zip(HALF_SIDES_MM, cumulative(energy_mev), strict=True):
            print(energy_mev, half_mm, *(f"{each:.4f}" for each in row), sep=",", file=table)
        table.flush()
        print(f"{energy_mev} MeV is done.", file=sys.stderr)
    ctypes.CDLL(None).fflush(None)


if __name__ == "__main__":
    main()
