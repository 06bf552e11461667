"""What a plan is and how it was made, as labelled lines."""

from collections.abc import Iterable

import numpy as np

from dicom_io import PhotonBeam
from pipeline.core import NOMINAL, Influence, MachinePlan, Solution, Spots, energy_name
from pipeline.evaluation.score import ScoredPlan
from pipeline.evaluation.units import dose_unit
from pipeline.structures import Case

_TECHNIQUES = {"vmat": "VMAT", "imrt": "sliding-window"}
_MOST_LISTED = 12


def plan_facts(
    beamlets: Influence, solution: Solution, delivery: MachinePlan | None
) -> dict[str, str]:
    count = beamlets.operator.column_count
    if delivery:
        facts = _of_machine(delivery)
    elif beamlets.spots and beamlets.spots.beams:
        facts = _of_spots(beamlets.spots, solution.weights > 0)
    else:
        facts = {"Beams": f"not given with these beamlets{' of ' * bool(beamlets.particle)}"}
        facts["Beams"] += beamlets.particle
    if not delivery and "Spots" not in facts:
        facts["Beamlets"] = f"{np.count_nonzero(solution.weights):,} of {count:,} in use"
    facts["RBE"] = f"a constant {beamlets.rbe:g}" if beamlets.rbe else "none; physical dose"
    if beamlets.rbe == 1:
        facts["RBE"] = "as it came in the beamlets"
    facts["Engine"] = beamlets.kind if beamlets.model else f"stored beamlets ({beamlets.kind})"
    if beamlets.model:
        facts["Beam model"] = beamlets.model
    facts["Dose grid"] = str(beamlets.grid)
    if solution.least_weights is not None:
        low, high = solution.least_weights.min(), solution.least_weights.max()
        facts["Minimum spot weight"] = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    if solution.normalised_by is not None:
        facts["Normalised"] = f"by a factor of {solution.normalised_by:.4g}"
    if beamlets.scenarios:
        facts["Scenarios"] = ", ".join([NOMINAL, *(each.name for each in beamlets.scenarios)])
    if beamlets.notes:
        facts["Dose model"] = " ".join(beamlets.notes)
    return facts


def course_fact(case: Case, plan: ScoredPlan, fractions: int | None) -> str:
    doses = [
        f"{dose_gy:.4g} {dose_unit(plan)} to {name}"
        + (f" ({dose_gy / fractions:.3g} Gy a fraction)" if fractions else "")
        for name, dose_gy in case.targets_gy.items()
    ]
    count = f"{fractions} fraction{'s' * (fractions > 1)}" if fractions else "fractions not given"
    implied = "" if case.prescription.prescribed_gy else ", as the goals imply"
    return f"{count}; {', '.join(doses)}{implied}" if doses else count


def delivery_words(plan: MachinePlan) -> str:
    """Such as "2 VMAT arcs"."""
    beams, technique = plan.beams, _TECHNIQUES.get(plan.facts.technique, plan.facts.technique)
    arcs = sum(beam.is_arc for beam in beams)
    if 0 < arcs < len(beams):
        return f"{_counted(arcs, 'arc')} and {_counted(len(beams) - arcs, 'field')}"
    return _counted(len(beams), f"{technique} {'arc' if arcs else 'field'}")


def gantry_words(beam: PhotonBeam) -> str:
    start_deg, end_deg = beam.angles_deg[[0, -1], 0]
    way = "clockwise" if end_deg > start_deg else "anticlockwise"
    return f"{start_deg % 360:.4g}°{f' to {end_deg % 360:.4g}° {way}' * beam.is_arc}"


def _of_machine(plan: MachinePlan) -> dict[str, str]:
    energies = (energy_name(beam.energy) for beam in plan.beams)
    angles = _listed(gantry_words(beam) + _turned(*beam.angles_deg[0, 1:]) for beam in plan.beams)
    return {
        "Beams": f"{delivery_words(plan)}, at gantry {angles}",
        "Energy": f"{' and '.join(dict.fromkeys(energies))} photons",
        "MU": f"{plan.facts.mu or 0:,.0f} a fraction",
    }


def _of_spots(spots: Spots, used: np.ndarray) -> dict[str, str]:
    radiation = " and ".join(dict.fromkeys(beam.radiation for beam in spots.beams))
    angles = _listed(f"{b.gantry_deg:.4g}°{_turned(b.couch_deg)}" for b in spots.beams)
    photons, energies = radiation == "photons", spots.energy_mev[used if used.any() else ...]
    span = " to ".join(dict.fromkeys(f"{each:.4g}" for each in (energies.min(), energies.max())))
    beams = _counted(len(spots.beams), "field") + " of ideal fluence" * photons
    facts = {
        "Beams": f"{beams}, at gantry {angles}",
        "Energy": f"{span} {'MV' if photons else 'MeV'} {radiation}",
    }
    return facts if photons else facts | {"Spots": f"{used.sum():,} of {len(used):,} in use"}


def _turned(couch_deg: float, collimator_deg: float = 0.0) -> str:
    angles_deg = {"couch": couch_deg % 360, "collimator": collimator_deg % 360}
    turned = ", ".join(f"{name} {each:.4g}°" for name, each in angles_deg.items() if each)
    return f" ({turned})" if turned else ""


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _listed(texts: Iterable[str]) -> str:
    every = list(texts)
    return ", ".join(every if len(every) <= _MOST_LISTED else [*every[:3], "…", every[-1]])
