"""The sentences and tables on prior courses, and on a plan from an earlier scan."""

from pipeline.core import Registration
from pipeline.evaluation import Findings, WithPriors, dose_unit
from pipeline.prescription import echo_goal
from pipeline.report.wording import figure, goal_row

_LEAST_UNCOVERED = 0.0005


def registrations(findings: Findings) -> dict[str, Registration]:
    """By what each one moves."""
    courses = (each.course for each in findings.priors.courses) if findings.priors else ()
    found = {each.dose.label: each.registration for each in courses if each.registration}
    scan = findings.earlier_scan
    return found | ({"The earlier plan": scan.registration} if scan else {})


def registration_line(label: str, registration: Registration, findings: Findings) -> str:
    shift, turns = (
        ", ".join(
            f"{axis} {figure(value, 1, '+')}{unit}" for axis, value in zip("xyz", each, strict=True)
        )
        for each, unit in (
            (findings.shift_xyz_mm(registration), " mm"),
            (registration.rigid.angles_xyz_deg, "°"),
        )
    )
    return (
        f"{label} was moved onto this patient by {registration.source}. At the "
        f"{'targets' if findings.targets_gy else 'structures'} the shift is {shift}, and the "
        f"rotation is {turns}."
    )


def course_lines(findings: Findings) -> list[str]:
    """What each course is, and then how each was moved."""
    lines = []
    for each in findings.priors.courses if findings.priors else ():
        dose, recovery = each.course.dose, each.course.recovery
        course = f"in {dose.fractions} fractions" if dose.fractions else "in unknown fractions"
        unit = "Gy(RBE)" if dose.effective else "Gy"
        line = f"{dose.label} gave up to {dose.dose_gy.max():.2f} {unit}, {course}."
        if recovery:
            listed = " and ".join(f"{100 * share:g}% in {name}" for name, share in recovery.items())
            line += f" Of its EQD2 or BED, recovery forgives {listed}."
        lines.append(" ".join([line, *dose.notes]))
    return lines + [registration_line(*each, findings) for each in registrations(findings).items()]


def total_rows(priors: WithPriors) -> list[list[str]]:
    """A heading, and a row for each total goal; or nothing, if there is none."""
    rows = [["Structure", "Asked", "Prior courses alone", "Total", "Result"]]
    for alone, both in zip(priors.prior.verdicts, priors.total.verdicts, strict=True):
        before, after = goal_row(0, alone, priors.prior), goal_row(0, both, priors.total)
        rows.append(
            [both.goal.subject, both.goal.text, before.achieved, after.achieved, after.result]
        )
    return rows if rows[1:] else []


def uncovered_rows(priors: WithPriors) -> list[list[str]]:
    """A heading, and a row for each structure that some course's grid does not cover."""
    rows = [["Structure", *(each.course.dose.label for each in priors.courses)]]
    for name in priors.courses[0].uncovered:
        shares = [each.uncovered[name] for each in priors.courses]
        if max(shares) >= _LEAST_UNCOVERED:
            rows.append([name, *(f"{share:.1%}" for share in shares)])
    return rows if rows[1:] else []


def total_line(priors: WithPriors) -> str:
    total = priors.total
    return f"With the prior courses, the dose reaches {total.dose_gy.max():.2f} {dose_unit(total)}."


def earlier_scan_lines(findings: Findings) -> list[str]:
    """For a recomputed plan: a headline, and then each goal that it misses on this scan."""
    if (scan := findings.earlier_scan) is None:
        return []
    if findings.solution:
        turn_deg = scan.registration.rigid.angle_deg
        return [
            "This plan has the beams of one from an earlier scan, with their isocentre moved. They "
            f"keep their angles, although the patient has turned by {turn_deg:.1f}°."
        ]
    plan = findings.plans[0]
    before = {(each.goal.structure, each.goal.text): each for each in scan.verdicts}
    lines, lost = [], 0
    for verdict in (each for each in plan.verdicts if not each.met):
        goal = verdict.goal
        line = f"{goal.subject}: {echo_goal(goal)} is at {goal_row(0, verdict, plan).achieved}."
        if goal.on_own_dose and (earlier := before.get((goal.structure, goal.text))):
            held, was = "held" if earlier.met else "was missed too", goal_row(0, earlier, plan)
            line += f" On the earlier scan it {held}, at {was.achieved}."
            lost += earlier.met
        lines.append(line)
    count = len(plan.verdicts)
    if not lines:
        return [f"On this scan, all {count} goals hold" if count else "There are no goals to check"]
    verb = "does" if len(lines) == 1 else "do"
    headline = f"On this scan, {len(lines)} of {count} goals {verb} not hold"
    if not scan.verdicts:
        return [headline, *lines, "The earlier dose and contours were not found beside the plan."]
    return [f"{headline}; {lost} of those held before", *lines]
