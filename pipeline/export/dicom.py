"""rtdose.dcm, rtplan.dcm, and the other grids: each beam's dose, the total and the LET."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from dicom_io import (
    DvhCurve,
    PhotonBeam,
    PlanSummary,
    Warn,
    new_uid,
    quantise,
    write_dose_file,
    write_plan,
)
from pipeline.core import Influence, Tissue, Workers, full_dose, heterogeneity_in
from pipeline.engines import dose_point, prescribed_doses, ranked_targets
from pipeline.evaluation import CumulativeDvh, Findings, ScoredPlan
from pipeline.export.ion_beams import ion_beams
from pipeline.export.machine_check import is_deliverable
from pipeline.export.surface import with_surfaces
from pipeline.structures import Anatomy, find_body

DOSE, PLAN, TOTAL_DOSE, LET = "rtdose.dcm", "rtplan.dcm", "rtdose_total.dcm", "let.dcm"
_DVH_BINS = 1000


def write_dicom(
    folder: Path,
    patient: Anatomy,
    findings: Findings,
    influence: Influence,
    workers: Workers,
    beam_doses: bool,
    warn: Warn,
) -> None:
    assert findings.solution is not None and findings.stored is not None
    plan, plan_uid = findings.plans[0], new_uid()
    spots, weights, fractions = influence.spots, findings.solution.weights, findings.fractions
    missed = sum(not verdict.met for verdict in plan.verdicts)
    description = f"DVSF, {missed} of {len(plan.verdicts)} goals missed" if missed else "DVSF"
    body = find_body(patient.structures)
    photon_beams = with_surfaces(findings.deliveries[0], body) if findings.deliveries else ()
    boluses = _ion_boluses(patient, influence)
    beams = () if photon_beams else ion_beams(spots, weights, fractions or 1, boluses)
    if photon_beams:
        fractions = photon_beams[0].fractions
    position = patient.ct.patient_position if patient.ct else ""
    if spots and beams:
        position = spots.patient_position  # that for which the angles hold
    targets, point = ranked_targets(findings.structures, findings.targets_gy), None
    if numbers := [beam.number for beam in (*beams, *photon_beams)]:
        point = dose_point(targets, influence, weights, findings.stored.dose_gy, numbers, workers)
    write_rtplan = partial(
        write_plan,
        folder / PLAN,
        uid=plan_uid,
        study=findings.study,
        structure_set_uid=patient.structure_set.uid,
        fractions=(fractions or 1) if beams else fractions,
        patient_position=position,
        description=description,
        targets=prescribed_doses(targets, patient),
        point=point,
        roi_names={each.roi.number: each.roi.name for each in patient.structures},
    )
    heterogeneity = _heterogeneity(influence, photon_beams)
    write_rtplan(beams=beams, photon_beams=photon_beams)
    if photon_beams and not is_deliverable(folder / PLAN, findings.deliveries[0].limits, warn):
        write_rtplan()
        photon_beams = ()
    write_dose_of_plan = partial(
        write_dose_file,
        grid=plan.grid,
        study=findings.study,
        plan_uid=plan_uid,
        structure_set_uid=patient.structure_set.uid,
        description=description,
        dose_type=influence.dose_type,
        heterogeneity=heterogeneity,
        of_ion_plan=bool(beams),
    )
    write_dose_of_plan(folder / DOSE, stored=findings.stored, dvhs=_curves(patient, plan))
    _write_total_and_let(folder, patient, findings, write_dose_of_plan)
    for beam in (*beams, *photon_beams) if beam_doses else ():
        if influence.machine:
            dose_gy = influence.machine.dose_gy(weights, workers, beam.number - 1)
        else:
            assert spots is not None
            own = np.where(spots.beam_index == beam.number - 1, weights, 0)
            dose_gy = full_dose(influence.operator, own, workers)
        write_dose_of_plan(
            folder / f"rtdose_beam{beam.number}.dcm",
            stored=quantise(dose_gy.reshape(plan.grid.shape_zyx)),
            dvhs=(),
            beam_number=beam.number,
        )
    if beam_doses and not (beams or photon_beams):
        warn(
            "No dose per beam was written, because rtplan.dcm has no beams to refer to. That "
            "takes beamlets with the energy and position of each ion spot, and a weight above 0."
        )


def write_recomputed_dose(
    folder: Path, patient: Anatomy, findings: Findings, plan: PlanSummary
) -> None:
    """It refers to the clinic's own plan, whose dose it is."""
    assert findings.stored is not None and findings.recomputed is not None
    dose = findings.plans[0]
    write_dose_of_plan = partial(
        write_dose_file,
        grid=dose.grid,
        study=findings.study,
        plan_uid=plan.uid,
        structure_set_uid=patient.structure_set.uid,
        description="DVSF recomputation",
        dose_type="EFFECTIVE" if dose.effective else "PHYSICAL",
        of_ion_plan=plan.of_ions,
        heterogeneity=heterogeneity_in(findings.recomputed.facts.values()),
    )
    write_dose_of_plan(folder / DOSE, stored=findings.stored, dvhs=_curves(patient, dose))
    _write_total_and_let(folder, patient, findings, write_dose_of_plan)


def _write_total_and_let(
    folder: Path, patient: Anatomy, findings: Findings, write: Callable[..., None]
) -> None:
    """`write` is `write_dose_file`, with all that it needs to know of the first plan."""
    if let := findings.plans[0].let:
        write(
            folder / LET,
            stored=quantise(let.kev_um),
            dvhs=(),
            description="DVSF, LETd in keV/um",
            dose_type="PHYSICAL",
            quantity="LETd of primary protons, in keV/um",
        )
    if priors := findings.priors:
        total, courses = priors.total, [each.course for each in priors.courses]
        write(
            folder / TOTAL_DOSE,
            stored=quantise(total.dose_gy),
            grid=total.grid,
            dvhs=_curves(patient, total),
            description="DVSF, with the prior courses",
            dose_type="EFFECTIVE" if total.effective else "PHYSICAL",
            earlier_plans=[(uid, each.of_ions) for each in courses for uid in each.dose.plan_uids],
        )


def _heterogeneity(influence: Influence, beams: Sequence[PhotonBeam]) -> list[str]:
    """The notes are of the first beam's tissue, and another beam may have a bolus."""
    notes = list(influence.notes)
    if any(beam.bolus_rois for beam in beams):
        notes.append(Tissue.ROI_OVERRIDE.value)
    return heterogeneity_in(notes)


def _ion_boluses(patient: Anatomy, influence: Influence) -> tuple[int, ...]:
    """Our engine has all in the beam, unless a clinic's plan chose among them. Of another
    engine's, nothing is known."""
    numbers = [s.roi.number for s in patient.structures if s.roi.kind == "BOLUS" and s.shape.slabs]
    chosen = influence.given_plan is not None and len(numbers) > 1
    return tuple(numbers) if heterogeneity_in(influence.notes) and not chosen else ()


def _curves(patient: Anatomy, plan: ScoredPlan) -> list[DvhCurve]:
    # A round width, such that the bins just cover the highest dose.
    bin_width_gy = float(f"{1.1 * (float(plan.dose_gy.max()) or 1) / _DVH_BINS:.2g}")
    return [
        _curve(structure.roi.number, plan.dvhs[structure.name], bin_width_gy)
        for structure in patient.structures
        if structure.name in plan.dvhs
    ]


def _curve(roi_number: int, dvh: CumulativeDvh, bin_width_gy: float) -> DvhCurve:
    levels_gy = bin_width_gy * np.arange(int(dvh.max_gy / bin_width_gy) + 2, dtype=np.float64)
    volumes_cc = dvh.volumes_cc_at(levels_gy)
    return DvhCurve(roi_number, bin_width_gy, volumes_cc, dvh.min_gy, dvh.max_gy, dvh.mean_gy)
