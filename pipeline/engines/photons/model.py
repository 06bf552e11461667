"""The photon beam model, and the generic one. docs/photons.md defines it."""

import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.core import CONE, Energy, Limits

RANGES = {
    "mv": (3, 26),
    "gy_per_mu": (1e-6, 10),
    "tpr_20_10": (0.6, 0.81),
    "source_sigma_mm": (0.5, 6),
    "head_scatter": (0, 0.25),
    "electrons": (0, 0.8),
    "transmission": (0, 0.1),
    "leaf_offset_mm": (-3, 3),
    "tongue_mm": (0, 1.2),
}


@dataclass(frozen=True)
class EnergyModel:
    mv: float
    flattened: bool
    gy_per_mu: float
    """At the isocentre, 100 mm deep in water, in a field of 100 × 100 mm."""
    tpr_20_10: float
    source_sigma_mm: float
    head_scatter: float
    electrons: float
    transmission: float
    leaf_offset_mm: float
    tongue_mm: float
    off_axis_mm: tuple[float, ...]
    off_axis: tuple[float, ...]

    def off_axis_at(self, radius_mm: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.interp(radius_mm, self.off_axis_mm, self.off_axis)


@dataclass(frozen=True)
class PhotonModel:
    name: str
    mlc: str
    energies: tuple[EnergyModel, ...]
    fitted: tuple[str, ...] = ()
    """The keys whose values were fitted to a dose."""
    within_3_percent: float | None = None
    """The percentage of that dose's points which the fit came within 3% of its maximum."""
    limits: Limits | None = None
    algorithm: str = CONE

    def of(self, energy: Energy) -> EnergyModel:
        """The nearest that it has."""
        return min(self.energies, key=lambda e: (e.flattened != energy[1], abs(e.mv - energy[0])))


def leaf_layers_mm(mlc: str) -> list[NDArray[np.float64]]:
    """The leaves' boundaries in each layer."""
    own, layers_mm = _generic()["mlc"][mlc], []
    for key in (key for key in ("leaves", "second_layer") if key in own):
        counts, widths_mm = np.transpose(own[key])
        edges_mm = np.append(0, np.cumsum(np.repeat(widths_mm, counts.astype(int))))
        layers_mm.append(edges_mm - edges_mm[-1] / 2)
    return layers_mm


def leaf_boundaries_mm(mlc: str) -> NDArray[np.float64]:
    """Of the rows that its layers make together."""
    first_mm, *others = leaf_layers_mm(mlc)
    return np.unique(np.concatenate([first_mm, *others]).clip(first_mm[0], first_mm[-1]))


def usual_limits(mlc: str) -> Limits:
    known = _generic()
    return Limits(**known["limits"] | known["mlc"].get(mlc, {}).get("limits", {}))


def has_known_limits(mlc: str) -> bool:
    return mlc in _generic()["mlc"]


def known_mlcs() -> list[str]:
    return list(_generic()["mlc"])


def mlc_name(layers_mm: Sequence[NDArray[np.float64]]) -> str:
    """From each layer's leaf boundaries."""
    for name in known_mlcs():
        own_mm = leaf_layers_mm(name)
        if [*map(len, own_mm)] == [*map(len, layers_mm)] and np.allclose(
            np.concatenate(own_mm), np.concatenate(layers_mm), atol=0.1
        ):
            return name
    layers = (f"{len(each) - 1} pairs over {np.ptp(each):.0f} mm" for each in layers_mm)
    return " and ".join(layers) or "none"


def generic_model(energies: Iterable[Energy], mlc: str, algorithm: str = CONE) -> PhotonModel:
    known, models = _generic(), []
    leaves = known["mlc"].get(mlc, known["other_mlc"])
    for mv, flattened in sorted(set(energies)):
        kind = known["flattened" if flattened else "unflattened"]
        profiles = np.broadcast_to(kind["off_axis"], (len(kind["mv"]), len(known["off_axis_mm"])))
        models.append(
            EnergyModel(
                mv=mv,
                flattened=flattened,
                gy_per_mu=float(np.interp(mv, kind["mv"], kind["gy_per_mu"])),
                tpr_20_10=float(np.interp(mv, kind["mv"], kind["tpr_20_10"])),
                source_sigma_mm=known["source_sigma_mm"],
                head_scatter=kind["head_scatter"],
                electrons=kind["electrons"],
                off_axis_mm=tuple(known["off_axis_mm"]),
                off_axis=tuple(float(np.interp(mv, kind["mv"], each)) for each in profiles.T),
                **{key: value for key, value in leaves.items() if key in RANGES},
            )
        )
    return PhotonModel("generic", mlc, tuple(models), algorithm=algorithm)


@cache
def _generic() -> dict[str, Any]:
    path = files("pipeline.engines.photons") / "data" / "generic.toml"
    return tomllib.loads(path.read_text(encoding="utf-8"))
