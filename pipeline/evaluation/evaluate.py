"""From a solution, or from existing doses, to the findings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from numpy.typing import NDArray

from dicom_io import InputError, StoredDose, quantise
from pipeline.core import (
    ALGORITHMS,
    BeamFacts,
    ClinicPlan,
    CourseDose,
    DeliveryFacts,
    Influence,
    Let,
    MachinePlan,
    PhotonAlgorithm,
    Recomputed,
    Scenario,
    Solution,
    Workers,
    full_dose,
)
from pipeline.evaluation.algorithms import disagreements_of
from pipeline.evaluation.assessment import Assessor
from pipeline.evaluation.facts import course_fact, plan_facts
from pipeline.evaluation.findings import Findings, Gain
from pipeline.evaluation.gains import gains_of
from pipeline.evaluation.places import places_of
from pipeline.evaluation.priors import (
    CourseFacts,
    WithPriors,
    prior_verdict,
    summed_doses,
    summed_dvhs,
    uncovered_shares,
)
from pipeline.evaluation.score import ScoredPlan

_HOT_SPOT, _TRUSTED_PERCENT = 1.2, 95.0
_IDEAL_FLUENCE = "This photon plan is ideal fluence, with no leaf sequencing."


def evaluate_plan(
    solution: Solution,
    beamlets: Influence,
    references: Sequence[CourseDose],
    assessor: Assessor,
    *,
    robust: bool = False,
    equal_coverage: bool = False,
) -> Findings:
    """The new plan is judged on its dose as it will be exported."""
    grid, weights, workers = beamlets.grid, solution.weights, assessor.workers
    stored, machine = quantise(beamlets.dose_gy(weights, workers)), beamlets.machine
    delivery = _without_leaves(beamlets)
    notes = _notes(beamlets)
    deliveries: tuple[MachinePlan, ...] = ()
    others = [
        *references,
        *_given_plan(
            beamlets, CourseDose("DVSF", grid, stored.dose_gy, beamlets.rbe is not None), assessor
        ),
    ]
    if machine:
        deliveries = machine.plan(weights), *([machine.clinic.plan] if machine.clinic else [])
        delivery, notes, others = deliveries[0].facts, (), _with_clinic_plan(others, machine.clinic)
        for doubt in machine.doubts(weights):
            assessor.warn(doubt)
    new = CourseDose(
        "DVSF", grid, stored.dose_gy, beamlets.rbe is not None, notes, delivery=delivery
    )
    new = _with_let(new, beamlets, weights, workers)
    others = _scaled(others, new, assessor) if equal_coverage else others
    scenarios = [
        assessor.measure(_in(each, beamlets, weights, assessor)) for each in beamlets.scenarios
    ]
    plans = assessor.score(new, scenarios, robust), *map(assessor.score, others)
    gains = None
    if solution.untightened is not None:
        gains = gains_of(beamlets.dose_gy(solution.untightened, workers), plans[0], assessor)
    facts = plan_facts(beamlets, solution, deliveries[0] if deliveries else None)
    fractions = deliveries[0].beams[0].fractions if deliveries else None
    findings = _findings(plans, assessor, facts, solution, gains, stored, fractions=fractions)
    _warn_of_odd_dose(plans[0], assessor)
    algorithm = beamlets.algorithm(weights) if beamlets.algorithm else None
    return _with_algorithm(replace(findings, deliveries=tuple(deliveries)), algorithm, assessor)


def evaluate_doses(
    doses: Sequence[CourseDose], assessor: Assessor, *, equal_coverage: bool = False
) -> Findings:
    first, *others = doses
    others = _scaled(others, first, assessor) if equal_coverage else others
    return _findings(tuple(map(assessor.score, (first, *others))), assessor, {})


def evaluate_recomputed(
    dose: CourseDose, how: Recomputed, own_doses: Sequence[CourseDose], assessor: Assessor
) -> Findings:
    """It is judged as it will be exported."""
    stored = quantise(dose.dose_gy)
    plans = tuple(map(assessor.score, (replace(dose, dose_gy=stored.dose_gy), *own_doses)))
    findings = _findings(plans, assessor, how.facts, stored=stored, recomputed=how)
    for each in findings.comparisons:
        (gamma,) = (gamma for gamma in each.gammas if gamma.percent == 2)
        if (gamma.pass_percent or 0) < _TRUSTED_PERCENT:
            assessor.warn(
                f"Only {gamma.pass_percent or 0:.1f}% of {each.reference.label} passes at "
                f"{gamma.criteria}. A difference from that plan may be our engine's, not the "
                "plan's."
            )
    return _with_algorithm(findings, how.algorithm, assessor)


def _with_let(
    dose: CourseDose,
    beamlets: Influence,
    weights: NDArray,
    workers: Workers,
    scenario: Scenario | None = None,
) -> CourseDose:
    if (let := (scenario or beamlets).let) is None:
        return dose
    product = let.dose_times_let((scenario or beamlets).matrix, weights, workers)
    return replace(dose, let=Let.of(product, dose.dose_gy, beamlets.rbe))


def _in(
    scenario: Scenario, beamlets: Influence, weights: NDArray, assessor: Assessor
) -> CourseDose:
    grid, workers = beamlets.grid, assessor.workers
    dose_gy = full_dose(scenario.matrix, weights, workers).reshape(grid.shape_zyx)
    dose = CourseDose(scenario.name, grid, dose_gy, beamlets.rbe is not None)
    wanted = any(goal.let_um_per_kev for goal in assessor.case.prescription.goals)
    return _with_let(dose, beamlets, weights, workers, scenario) if wanted else dose


def _with_priors(plan: ScoredPlan, assessor: Assessor) -> WithPriors | None:
    if not (case := assessor.case).priors:
        return None
    totals = tuple(each for each in plan.verdicts if each.goal.total)
    alone = tuple(assessor.workers.map(lambda v: prior_verdict(v.goal, case, plan.grid), totals))
    solid = [each for each in case.structures if each.name in plan.dvhs]
    pairs = list(assessor.workers.map(lambda each: summed_dvhs(each, plan, case), solid))
    dvhs = ({s.name: pair[at] for s, pair in zip(solid, pairs, strict=True)} for at in (0, 1))
    prior, total = (
        ScoredPlan(**vars(dose), dvhs=own, verdicts=verdicts)
        for dose, own, verdicts in zip(summed_doses(plan, case), dvhs, (alone, totals), strict=True)
    )
    courses = (CourseFacts(each, uncovered_shares(each, case.structures)) for each in case.priors)
    return WithPriors(tuple(courses), prior, total)


def _with_algorithm(
    findings: Findings, algorithm: PhotonAlgorithm | None, assessor: Assessor
) -> Findings:
    if algorithm is None:
        return findings
    return replace(
        findings,
        facts={**findings.facts, "Algorithm": f"{ALGORITHMS[algorithm.name]}, dose to water"},
        algorithm=algorithm.name,
        disagreements=disagreements_of(findings.plans[0], algorithm, assessor),
    )


def _findings(
    plans: tuple[ScoredPlan, ...],
    assessor: Assessor,
    facts: Mapping[str, str],
    solution: Solution | None = None,
    gains: tuple[Gain, ...] | None = None,
    stored: StoredDose | None = None,
    recomputed: Recomputed | None = None,
    fractions: int | None = None,
) -> Findings:
    case, first = assessor.case, plans[0]
    if unknown := next((each.goal for each in first.verdicts if not each.is_known), None):
        raise InputError(
            f'{case.prescription.source}: "{unknown}" needs the LET of protons, and {first.label} '
            "has none. Only a dose from our proton engine has it. Leave out the goal's LET."
        )
    fractions = fractions or first.fractions or case.prescription.fractions
    course = course_fact(case, first, fractions)
    _warn_of_other_fractions(plans, fractions, assessor)
    return Findings(
        study=case.patient.study,
        structures=case.structures,
        named=case.named,
        targets_gy=case.targets_gy,
        fractions=case.prescription.fractions,
        plans=plans,
        solution=solution,
        facts={"Prescription": Path(case.prescription.source).name, "Course": course, **facts},
        comparisons=assessor.compare(plans, strict=recomputed is not None),
        gains=gains,
        stored=stored,
        recomputed=recomputed,
        places=places_of(first, case, assessor.regions(first.grid)),
        priors=_with_priors(first, assessor),
    )


def _scaled(doses: Sequence[CourseDose], model: CourseDose, assessor: Assessor) -> list[CourseDose]:
    return [assessor.matched(dose, model) for dose in doses]


def _with_clinic_plan(doses: Sequence[CourseDose], clinic: ClinicPlan | None) -> list[CourseDose]:
    """The given plan's own dose gains the facts of its beams, and our calculation of it follows."""
    if clinic is None:
        return list(doses)
    facts, counts = clinic.plan.facts, {beam.fractions for beam in clinic.plan.beams}
    fractions = counts.pop() if len(counts) == 1 else None
    own = (dose.fractions for dose in doses if dose.plan_uids == (clinic.uid,))
    return [
        *(
            replace(dose, delivery=facts, fractions=dose.fractions or fractions)
            if dose.plan_uids == (clinic.uid,)
            else dose
            for dose in doses
        ),
        replace(clinic.dose, fractions=next(own, None) or fractions),
    ]


def _warn_of_other_fractions(
    plans: Sequence[ScoredPlan], fractions: int | None, assessor: Assessor
) -> None:
    """`fractions` are the first plan's."""
    others = [each for each in plans[1:] if each.fractions not in (None, fractions)]
    if fractions and others:
        listed = ", ".join(f"{each.label} has {each.fractions}" for each in others)
        assessor.warn(
            f"{plans[0].label} has {fractions} fraction{'s' * (fractions > 1)}, but {listed}. The "
            "DVHs and gamma compare total doses as they are, and the same total has another "
            "biological effect in other fractions."
        )


def _without_leaves(beamlets: Influence) -> DeliveryFacts | None:
    beams = beamlets.spots.beams if beamlets.spots else ()
    angles = tuple(BeamFacts(b.gantry_deg % 360, b.couch_deg % 360, None, None) for b in beams)
    if beamlets.radiations == {"photons"}:
        return DeliveryFacts("fluence", None, beams=angles)
    return DeliveryFacts("spots", None, beams=angles) if beamlets.model and angles else None


def _notes(beamlets: Influence) -> tuple[str, ...]:
    if not beamlets.spots or not beamlets.spots.beams:
        return (
            "If the beamlets are photons, this plan is ideal fluence, with no leaf sequencing.",
        )
    return (_IDEAL_FLUENCE,) if any(b.radiation == "photons" for b in beamlets.spots.beams) else ()


def _given_plan(beamlets: Influence, new: CourseDose, assessor: Assessor) -> list[CourseDose]:
    """The weights that came with the spots, if any did."""
    if (given := beamlets.given_plan) is None:
        return []
    scale = not given.absolute and assessor.case.targets_gy
    notes = ["These are that plan's own spot weights, with our dose model."]
    if scale:
        notes.append("They came in monitor units, whose size depends on the machine.")
    dose_gy = beamlets.dose_gy(given.weights, assessor.workers)
    dose = CourseDose(f"{given.label} on our beamlets", new.grid, dose_gy, new.effective, (*notes,))
    dose = _with_let(dose, beamlets, given.weights, assessor.workers)
    return [assessor.matched(dose, new, fraction=0.5) if scale else dose]


def _warn_of_odd_dose(plan: ScoredPlan, assessor: Assessor) -> None:
    highest_gy, full_gy = plan.dose_gy.max(), max(assessor.case.targets_gy.values(), default=0)
    allowed_gy = (
        v.goal.dose_gy
        for v in plan.verdicts
        if v.goal.upper and v.goal.on_own_dose and v.goal.unit.startswith("Gy")
    )
    if highest_gy == 0 and all(verdict.goal.upper for verdict in plan.verdicts):
        assessor.warn(
            "This plan gives no dose at all, because no goal asks for any. "
            'Give the target a lower goal, such as "D95% >= 57 Gy".'
        )
    elif full_gy and highest_gy > max([_HOT_SPOT * full_gy, *allowed_gy]):
        assessor.warn(
            f"The new plan's hottest voxel has {highest_gy:.3g} Gy, {highest_gy / full_gy:.0%} of "
            "the prescribed dose. To hold it lower, give the prescription a ceiling, such as "
            'ceiling = "115%".'
        )
