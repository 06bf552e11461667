"""A paragraph for a paper's methods, from what this run did."""

import math
from collections.abc import Iterator, Mapping, Sequence

from dicom_io import PRODUCT, VERSION
from pipeline.core import ALGORITHMS, PENCIL, Solution, Stop
from pipeline.evaluation import CUTOFF, Findings, GammaIndex, ScoredPlan
from pipeline.report.effects import courses, outcomes
from pipeline.report.wording import NO_GAIN, pass_percent, verdict_line
from pipeline.solver import CUSTOM, EXTERNAL

_PAPER = "Penfold et al. 2017, arXiv:1702.07925"
_SOLVERS = {
    "accelerated": "by the method of multipliers",
    "published": "by the published algorithm",
    "string-averaging": "by string averaging (Censor, Elfving and Herman 2001) of its steps",
}
_SOFTWARE = f"{PRODUCT} {VERSION}"
_FROM_OUTSIDE = {
    CUSTOM: "The weights were found by the user's own algorithm",
    EXTERNAL: "The weights were given",
}


def methods_paragraph(findings: Findings) -> str:
    return " ".join(
        [
            *_making(findings),
            *_scoring(findings),
            *_effects(findings),
            "The software is for research only.",
        ]
    )


def _making(findings: Findings) -> Iterator[str]:
    facts, plan = findings.facts, findings.plans[0]
    if findings.solution:
        yield from _solving(findings, findings.solution)
        yield from _robustness(plan)
        yield from _course_and_beams(facts)
        yield from _calculation(findings)
        scope = " in the nominal scenario" * bool(plan.scenarios and not plan.robust)
        yield f"In the final plan, {verdict_line(plan).lower()}{scope}."
    elif findings.recomputed:
        engine = ALGORITHMS[findings.algorithm or PENCIL].replace(" ", "-")
        yield f"An existing plan was recalculated with {_SOFTWARE}'s {engine} engine."
        yield f"The plan was {facts['Plan']}."
        yield f"The beam model was {facts['Beam model']}."
    else:
        yield f"Existing doses were scored with {_SOFTWARE}."


def _solving(findings: Findings, solution: Solution) -> Iterator[str]:
    facts, plan = findings.facts, findings.plans[0]
    goals = _counted(len(plan.verdicts), "dose goal")
    if solution.solver in _FROM_OUTSIDE:
        yield f"{_FROM_OUTSIDE[solution.solver]}, and scored against {goals} with {_SOFTWARE}."
    else:
        yield (
            f"The plan was made with {_SOFTWARE} from {goals}, by dose-volume split feasibility "
            f"({_PAPER}), solved {_SOLVERS[solution.solver]} in "
            f"{_counted(solution.cycles, 'cycle')}. The user set no penalty weights."
        )
    if solution.bounds:
        yield "Cold and hot spots were bounded, as far as the goals allowed."
    if solution.solver == "accelerated":
        yield (
            "Among the plans that meet the goals, a fixed secondary objective favoured even target "
            "doses, a steep fall-off and a low integral dose."
        )
    if solution.stop.early or solution.stop is Stop.CYCLE_LIMIT:
        yield f"The solver was cut short: {solution.stop.value}."
    if "Start" in facts:
        yield f"The solver started from {facts['Start']}."
    if facts.get("Prescription", "").startswith("from "):
        yield f"The goals were read off the dose-volume histograms of {facts['Prescription'][5:]}."
    if solution.solver == "accelerated" and any(verdict.second for verdict in plan.verdicts):
        yield "All acceptable levels ranked above the goals' first levels."
    if findings.gains:
        yield "Organ doses were then lowered, holding the targets' coverage and each met goal."
    elif findings.gains is not None:
        yield NO_GAIN
    if "Normalised" in facts:
        yield f"The plan was then normalised {facts['Normalised']}."


def _robustness(plan: ScoredPlan) -> Iterator[str]:
    if plan.robust:
        names = ", ".join(each.name for each in plan.scenarios)
        exempt = sum(not verdict.goal.robust for verdict in plan.verdicts)
        yield f"The goals were to hold in these scenarios: {names}."
        if exempt:
            yield f"Of them, {_counted(exempt, 'goal')} had to hold in the nominal scenario only."


def _calculation(findings: Findings) -> Iterator[str]:
    facts, plan = findings.facts, findings.plans[0]
    if "Engine" in facts:
        model = f" (beam model: {facts['Beam model']})" if "Beam model" in facts else ""
        grid = "{:.3g} × {:.3g} × {:.3g} mm".format(*plan.grid.spacing_xyz_mm)
        yield f"Dose came from {facts['Engine']}{model}, on voxels of {grid}."
        rbe = facts["RBE"]
        yield "No RBE was applied." if rbe.startswith("none") else f"The RBE was {rbe}."
    if findings.deliveries:
        yield "Leaves and monitor units were optimised directly, within the machine's limits."
        yield "The secondary objective also discouraged high MU, leaf travel and ragged apertures."


def _course_and_beams(facts: Mapping[str, str]) -> Iterator[str]:
    fractions, _, doses = facts.get("Course", "").partition("; ")
    if doses:
        yield f"The prescribed dose was {doses}."
    if fractions[:1].isdigit():
        yield f"The course had {fractions}."
    if beams := facts.get("Beams"):
        yield f"The plan had {beams}." if beams[0].isdigit() else f"The beams were {beams}."
    if "Energy" in facts:
        yield f"It used {facts['Energy']}."
    if "MU" in facts:
        yield f"The monitor units were {facts['MU']}."


def _scoring(findings: Findings) -> Iterator[str]:
    if findings.algorithm:
        yield "Dose is to water, with each tissue taken as water of its own electron density."
    yield (
        "Dose-volume figures were taken within the contours, each filling a slab one slice thick, "
        "with the dose interpolated trilinearly."
    )
    if findings.comparisons:
        others = " and ".join(_named(each.reference) for each in findings.comparisons)
        criteria = ", ".join(gamma.criteria for gamma in findings.comparisons[0].gammas)
        yield (
            f"The dose was compared with {others}, each scored in the same way on its own grid, "
            f"and by global gamma ({criteria}) above {CUTOFF:.0%} of the reference's maximum."
        )
        for each in findings.comparisons:
            rates = [
                pass_percent(g.pass_percent) for g in each.gammas if g.pass_percent is not None
            ]
            if rates:
                passed = f"{' and '.join(rates)} of voxels passed{_uncovered(each.gammas)}"
                yield f"Against {each.reference.label}, {passed}."


def _effects(findings: Findings) -> Iterator[str]:
    yield from courses.course_lines(findings)
    if findings.priors:
        yield (
            "Total doses were summed point by point. For an EQD2 or a BED, each course was first "
            "converted by its own fractions, with the linear-quadratic model."
        )
    yield from outcomes.ntcp_lines(findings)
    if any(verdict.goal.let_um_per_kev for verdict in findings.plans[0].verdicts):
        yield (
            "Goals with LET(c) were on physical dose × (1 + c × LETd), with the analytic, "
            "dose-averaged LET of the primary protons in water."
        )


def _uncovered(gammas: Sequence[GammaIndex]) -> str:
    percent = math.ceil(10 * max(each.uncovered_percent for each in gammas)) / 10
    return f", leaving out {percent:g}% that the dose grid did not cover" * bool(percent)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _named(plan: ScoredPlan) -> str:
    scaled = next((note for note in plan.notes if note.startswith("Scaled by")), "")
    return f"{plan.label} (s{scaled[1:-1]})" if scaled else plan.label
