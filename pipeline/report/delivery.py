"""The new plan's beams beside the clinic's: their figures, and what the beam's-eye view draws."""

from typing import Any

import numpy as np

from dicom_io import PhotonBeam
from pipeline.core import MachinePlan, as_one_layer
from pipeline.evaluation import delivery_words, gantry_words
from pipeline.report.wording import figure


def delivery_rows(plans: tuple[MachinePlan, ...]) -> list[list[str]]:
    """A heading, and a row for each plan."""
    rows = [["Plan", "Beams", "MU a fraction", "Time (s)", "Aperture (cm²)", "Edge (per mm)"]]
    for plan in plans:
        facts = plan.facts
        figures = zip(
            (facts.mu, facts.seconds, facts.aperture_cm2, facts.edge_per_mm),
            (0, 0, 1, 3),
            strict=True,
        )
        rows.append([plan.label, delivery_words(plan), *(figure(*f) for f in figures)])
    return rows


def beam_rows(plan: MachinePlan) -> list[list[str]]:
    """A heading, and a row for each beam."""
    rows = [["Beam", "Gantry", "Couch", "Collimator", "MU a fraction"]]
    for beam in plan.beams:
        _, couch_deg, collimator_deg = beam.angles_deg[0] % 360
        angles = gantry_words(beam), f"{couch_deg:.4g}°", f"{collimator_deg:.4g}°"
        rows.append([_name(beam), *angles, figure(beam.mu, 1)])
    return rows


def _name(beam: PhotonBeam) -> str:
    return f"{'Arc' if beam.is_arc else 'Field'} {beam.number}"


def limits_line(plan: MachinePlan) -> str:
    limits = plan.limits
    rates = " or ".join(f"{r:g}" for r in sorted({beam.dose_rate_mu_min for beam in plan.beams}))
    when = "at each moment" if limits.carriage_moves else "for a whole beam"
    return (
        f"Times are at up to {rates} MU/min, {limits.gantry_speed_deg_s:g}°/s "
        f"and {limits.leaf_speed_mm_s:g} mm/s of the leaves, without the pauses between beams. "
        f"The new plan keeps a gap of {limits.least_gap_mm:g} mm, and each bank of leaves within "
        f"{limits.span_mm:g} mm {when}."
    )


def views(plans: tuple[MachinePlan, ...]) -> dict[str, Any]:
    """Lengths are whole tenths of a mm, which keeps the page small."""
    return {
        "targets": _tenths(plans[0].targets_xyz_mm),
        "plans": [[_view(*each) for each in zip(p.beams, p.axes, strict=True)] for p in plans],
    }


def _view(beam: PhotonBeam, axes: np.ndarray) -> dict[str, Any]:
    mlc = as_one_layer(beam.mlcs)
    low_mm, high_mm = beam.jaws_mm[:, 1, 0].min(), beam.jaws_mm[:, 1, 1].max()
    pairs = (mlc.boundaries_mm[1:] > low_mm) & (mlc.boundaries_mm[:-1] < high_mm)
    return {
        "name": _name(beam),
        "arc": beam.is_arc,
        "isocentre": _tenths(beam.isocentre_xyz_mm),
        "source": _tenths(beam.source_mm),
        "sides": _tenths(np.column_stack([mlc.boundaries_mm[:-1], mlc.boundaries_mm[1:]])[pairs]),
        "leaves": _tenths(mlc.positions_mm[:, pairs].reshape(len(axes), -1)),
        "jaws": _tenths(beam.jaws_mm.reshape(-1, 4)),
        "gantry": (beam.angles_deg[:, 0] % 360).round(1).tolist(),
        "couch": (beam.angles_deg[:, 1] % 360).round(1).tolist(),
        "collimator": (beam.angles_deg[:, 2] % 360).round(1).tolist(),
        "mu": (beam.mu * beam.delivered).round(1).tolist(),
        "axes": axes.reshape(-1, 9).round(3).tolist(),
    }


def _tenths(mm: Any) -> Any:
    return np.rint(10 * np.asarray(mm)).astype(int).tolist()
