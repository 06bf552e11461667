"""Flash: fields that stay open beyond the skin, so that a breast that swells is still covered.

As planners do, we first plan on a virtual bolus with the target drawn out into it. The plan then
goes on from there on the patient as they are, until the goals hold. Meanwhile it pays for any dose
that the drawn-out target loses, or the leaves would close in on the skin again.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, Roi, Warn
from pipeline.core import PENCIL, EngineSettings, Influence, Progress, Reading, Start, Workers
from pipeline.engines import calculate_beamlets, middle_of_targets, with_targets
from pipeline.evaluation import dvh_of, statistics
from pipeline.structures import Case, ContourRegion, Structure, swollen
from pipeline.workflows.solving import trial_plan

# Light, so that the plan changes little when it is taken away again.
_BOLUS_DENSITY = 0.6
_COVERED = 0.85
# Of the squared loss. It far outweighs an even target, but still gives way to every goal.
_WEIGHT = 4.0


@dataclass(frozen=True)
class Flash:
    aiming: Case
    """The real case, which also knows the drawn-out targets that `settings` aims at."""
    settings: EngineSettings
    swollen: Case
    """With the virtual bolus, and the goals on the drawn-out targets."""
    grown: dict[Structure, Structure]
    """For each target at the skin, the drawn-out one."""


def flash_of(case: Case, settings: EngineSettings, warn: Warn) -> Flash | None:
    """None if no beam asks for any, or if no target is at the skin."""
    if settings.from_plan or not (by_mm := max((b.flash_mm for b in settings.beams), default=0)):
        return None
    if case.body is None:
        raise InputError(
            f"{case.prescription.source}: flash is measured from the skin, and there is no body "
            'outline. Contour one and name it "BODY", or leave out `flash`.'
        )
    beams, targets = with_targets(case, settings.beams)
    asked = (t for beam, own in zip(beams, targets, strict=True) if beam.flash_mm for t in own)
    found = {t: both for t in dict.fromkeys(asked) if (both := swollen(t, case.body, by_mm))}
    if not found:
        warn("No target comes within 7 mm of the skin, so `flash` was not used.")
        return None
    if len({beam.flash_mm for beam in beams} - {0}) > 1:
        warn(f"The beams that have flash all get the widest that is asked for, {by_mm:g} mm.")
    grown, middle_mm = {t: both[0] for t, both in found.items()}, middle_of_targets(targets)
    aimed = tuple(
        replace(
            beam,
            isocentre_xyz_mm=beam.isocentre_xyz_mm or middle_mm,
            targets=tuple((grown.get(t, t) if beam.flash_mm else t).name for t in own),
        )
        for beam, own in zip(beams, targets, strict=True)
    )
    known = {each.name: each for own in (*targets, grown.values()) for each in own}
    material, last = (
        {"REL_ELEC_DENSITY": _BOLUS_DENSITY},
        max(s.roi.number for s in case.structures),
    )
    boluses = [
        Structure(name, Roi(last + at, name, (), "BOLUS", material=material), shape)
        for at, (_, shape) in enumerate(found.values(), 1)
        for name in [f"virtual bolus {at}"]
    ]
    patient = replace(case.patient, structures=(*case.patient.structures, *boluses))
    goals = tuple(goal for goal in case.prescription.goals if not goal.index)
    moved = {name: grown.get(each, each) for name, each in case.named.items()}
    return Flash(
        replace(case, named=known | case.named),
        replace(settings, beams=aimed),
        Case(patient, replace(case.prescription, goals=goals), known | moved, case.priors),
        grown,
    )


def plan_on_bolus(flash: Flash, workers: Workers, progress: Progress) -> tuple[Influence, Start]:
    """The beamlets of the swollen patient, and a plan on them."""
    with progress.stage("flash", "Planning on a virtual bolus") as advance:
        settings = replace(flash.settings, algorithm=PENCIL)
        reading = Reading(workers, lambda _: None, advance)
        beamlets = calculate_beamlets(flash.swollen, settings, reading)
    return beamlets, Start(trial_plan(flash.swollen, beamlets, None, workers, progress)[1])


def keeping_flash(
    flash: Flash, beamlets: Influence, on_bolus: Influence, first: Start, workers: Workers
) -> Influence:
    """With a cost on what the drawn-out targets lose of their dose in the `first` plan.

    Ideal fluence needs none, as nothing pulls on its pixels beyond the skin.
    """
    if not (beamlets.machine and on_bolus.machine):
        return beamlets
    regions = [ContourRegion(each.shape, on_bolus.grid).voxels for each in flash.grown.values()]
    # Dose is smooth, so a third of the voxels will do.
    rows = np.unique(np.concatenate([voxels[shares > 0.5] for voxels, shares in regions]))[::3]
    reader = on_bolus.operator.on_rows(rows.astype(np.int32), workers)
    by_voxel = np.zeros(on_bolus.operator.row_count, np.float32)

    def dose_gy(weights: NDArray) -> NDArray:
        reader.dose(weights.astype(np.float32), by_voxel)
        return by_voxel[rows].astype(float)

    wished_gy = dose_gy(on_bolus.machine.weights(first.weights))
    wished_gy = wished_gy.clip(max=np.median(wished_gy))
    scale = _WEIGHT / (len(rows) * max(float(wished_gy.max()), 1e-6))

    def cost(weights: NDArray) -> tuple[float, NDArray]:
        lost_gy = (wished_gy - dose_gy(weights)).clip(0)
        by_voxel[rows] = -scale * lost_gy
        return scale * float(lost_gy @ lost_gy) / 2, reader.gradient(by_voxel).astype(float)

    return replace(beamlets, machine=beamlets.machine.with_cost(cost))


def coverage_fact(
    flash: Flash,
    on_bolus: Influence,
    first: Start,
    weights: NDArray,
    workers: Workers,
    warn: Warn,
) -> str:
    """What is left of the flash in the finished plan, as a line for the report."""
    before_gy, after_gy = (on_bolus.dose_gy(each, workers) for each in (first.weights, weights))
    said = []
    for grown in flash.grown.values():
        region = ContourRegion(grown.shape, on_bolus.grid)
        before, after = (statistics(dvh_of(region, each)) for each in (before_gy, after_gy))
        # Against the median, since the bolus itself lowers the whole dose a little.
        old, new = ((each["D95%"] or 0) / (each["D50%"] or 1) for each in (before, after))
        said.append(f"on a virtual bolus, {grown.name} has a D95% of {new:.0%} of its median")
        if new < _COVERED * old:
            warn(
                f"Meeting the goals cost some of the flash: {said[-1]}, where it had {old:.0%}. "
                "Check the fields beyond the skin."
            )
    return "; ".join(said)
