"""A photon plan against a machine's limits, from the two files alone and with none of our code.

python -m benchmarks.plan_check RESULTS_DIR
"""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

_ROUNDING = 1e-6


def check_plan(results: Path, limits: dict[str, Any] | None = None) -> dict[str, float]:
    """The plan's figures. Raises ValueError for a limit that is not kept."""
    if limits is None:
        limits = tomllib.loads((results / "beam_model.toml").read_text(encoding="utf-8"))["limits"]
    plan, found = pydicom.dcmread(results / "rtplan.dcm"), []
    cited = plan.FractionGroupSequence[0].ReferencedBeamSequence
    for beam, entry in zip(plan.BeamSequence, cited, strict=True):
        found.append(_beam(beam, float(entry.BeamMeterset), limits))
    mu, seconds, travel_mm, gap_mm, span_mm = np.transpose(found)
    figures = mu.sum(), seconds.sum(), travel_mm.max(), gap_mm.min(), span_mm.max()
    names = "mu", "seconds", "travel_mm", "gap_mm", "span_mm"
    return dict(zip(names, map(float, figures), strict=True))


def _beam(beam: pydicom.Dataset, mu: float, limits: dict[str, Any]) -> list[float]:
    points, leaves_mm = beam.ControlPointSequence, []
    gantry_deg: list[float] = []
    for point in points:
        gantry_deg.append(float(point.GantryAngle) if "GantryAngle" in point else gantry_deg[-1])
        layers_mm = []
        for device in point.BeamLimitingDevicePositionSequence:
            positions_mm = np.array(device.LeafJawPositions, float).reshape(2, -1)
            if np.abs(positions_mm).max() > limits["reach_mm"]:
                raise ValueError(f"beam {beam.BeamNumber} passes the reach")
            if device.RTBeamLimitingDeviceType.startswith("MLCX"):
                layers_mm.append(positions_mm)
        leaves_mm.append(np.hstack(layers_mm))
    weights = np.array([point.CumulativeMetersetWeight for point in points], float)
    steps_mu = mu * np.diff(weights) / float(beam.FinalCumulativeMetersetWeight)
    turns_deg = np.abs((np.diff(gantry_deg) + 180) % 360 - 180)
    travels_mm = np.abs(np.diff(leaves_mm, axis=0)).max(axis=(1, 2))
    needs_s = (
        60 * steps_mu / float(points[0].DoseRateSet),
        turns_deg / limits["gantry_speed_deg_s"],
        travels_mm / limits["leaf_speed_mm_s"],
    )
    steps_s = np.max(needs_s, axis=0)
    gap_mm, span_mm = np.diff(leaves_mm, axis=1).min(), np.ptp(leaves_mm, axis=2).max()
    if not limits["carriage_moves"]:
        span_mm = np.ptp(leaves_mm, axis=(0, 2)).max()
    least_rate = (60 * steps_mu / steps_s)[turns_deg > 0].min(initial=np.inf)
    rates = [limits["dose_rate_mu_min"], *limits.get("dose_rates_mu_min", {}).values()]
    kept = {
        "its control points": len(leaves_mm) == beam.NumberOfControlPoints and steps_mu.min() > 0,
        "the least gap": gap_mm >= limits["least_gap_mm"] - _ROUNDING,
        "the span": span_mm <= limits["span_mm"] + _ROUNDING,
        "the dose rate": points[0].DoseRateSet <= max(rates),
        "the least dose rate": least_rate >= limits["least_dose_rate_mu_min"],
    }
    if broken := [name for name, holds in kept.items() if not holds]:
        raise ValueError(f"beam {beam.BeamNumber} does not keep {' or '.join(broken)}")
    return [mu, steps_s.sum(), travels_mm.max(), gap_mm, span_mm]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    figures = check_plan(parser.parse_args().results)
    print("Every limit is kept:", ", ".join(f"{key} {each:.4g}" for key, each in figures.items()))
