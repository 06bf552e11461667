"""The verdicts and the goal table as plain text."""

from collections.abc import Iterable, Sequence

from pipeline.evaluation import RESEARCH_ONLY, Findings, ScoredPlan, dose_unit, statistics
from pipeline.prescription import echo_goal
from pipeline.report import algorithms, conflicts, points, robustness, wording
from pipeline.report.delivery import delivery_rows
from pipeline.report.effects import courses, outcomes
from pipeline.report.effort import unlike_fractions_line

_STATISTICS = ("D95%", "Dmean", "D2%")


def goal_table(findings: Findings) -> str:
    """With no goals, a few statistics stand in. The text has no final newline."""
    plans, first = findings.plans, findings.plans[0]
    blocks = [_summary(findings) or ["No goals were set."]]
    if len(first.verdicts) > wording.MOST_GOALS_LISTED:
        unmet = [at for at, each in enumerate(first.verdicts) if not each.met]
        blocks += [_by_structure(plans), _goals(plans, unmet) if unmet else []]
        blocks[-1] += ["The report and tables/goals.csv list every goal."]
    else:
        blocks.append(
            _goals(plans, range(len(first.verdicts))) if first.verdicts else _statistics(plans)
        )
    blocks.append(_worst_cases(first))
    for note in conflicts.conflict_notes(findings.solution, first):
        blocks.append([note.sentence, *(f"  {each}" for each in note.members), *note.outcome])
    if bounds := wording.bound_lines(findings.solution, first):
        blocks.append([bounds[0], *(f"  {each}" for each in bounds[1:])])
    blocks.append(courses.course_lines(findings))
    if findings.priors:
        blocks[-1] += [courses.total_line(findings.priors)]
        blocks.append(aligned(courses.total_rows(findings.priors), "<<>><"))
    blocks.append(aligned(outcomes.ntcp_rows(findings), "<" + ">" * (2 * len(plans) - 1)))
    if findings.deliveries:
        blocks.append(aligned(delivery_rows(findings.deliveries), "<<>>>>"))
        blocks[-1] += filter(None, [unlike_fractions_line(findings)])
    if findings.disagreements:
        blocks.append([algorithms.sentence(findings), *aligned(algorithms.rows(findings), "<<>>>")])
    if findings.chosen_beams:
        blocks.append([f"# {wording.CHOSEN_BEAMS}", findings.chosen_beams.rstrip()])
    blocks += [_gains(findings), gamma_lines(findings)]
    blocks.append([f"{plan.label}: {note}" for plan in plans for note in plan.notes])
    return "\n\n".join("\n".join(block) for block in [*blocks, [RESEARCH_ONLY]] if block)


def _summary(findings: Findings) -> list[str]:
    plans, first = findings.plans, findings.plans[0]
    headline, *lines = wording.verdict_lines(first)
    lines = [f"{first.label}: {headline}.", *lines] if first.verdicts else []
    lines += [f"{each.label}: {wording.verdict_line(each)}." for each in plans[1:] if each.verdicts]
    lines = [*points.lines(plans), *lines]
    if cause := conflicts.root_cause(findings.solution):
        lines.insert(0, cause)
    lines += conflicts.rule_lines(findings.solution, first)
    lines += robustness.scope_lines(plans)
    if moved := courses.earlier_scan_lines(findings):
        lines = [f"{moved[0].rstrip('.')}.", *moved[1:], *lines * bool(findings.solution)]
    elif findings.recomputed:
        headline, fitted = wording.recomputed_lines(findings)
        lines = [f"{headline}.", fitted, *lines]
    if findings.solution:
        lines.append(wording.stop_line(findings.solution))
    return lines


def _by_structure(plans: Sequence[ScoredPlan]) -> list[str]:
    plans, first = [plan for plan in plans if plan.verdicts], plans[0]
    cells = [
        ["Structure", *(f"Met by {plan.label}" for plan in plans), "The tightest goal", "Margin"]
    ]
    for name in dict.fromkeys(verdict.goal.subject for verdict in first.verdicts):
        own = [[each for each in plan.verdicts if each.goal.subject == name] for plan in plans]
        tightest = min(own[0], key=lambda each: (each.met, each.spare_gy))
        counts = (f"{sum(verdict.met for verdict in each)} of {len(each)}" for each in own)
        margin = wording.goal_row(0, tightest, first).margin
        cells.append([name, *counts, echo_goal(tightest.goal), margin])
    return aligned(cells, "<" + ">" * len(plans) + "<>")


def _goals(plans: Sequence[ScoredPlan], places: Iterable[int]) -> list[str]:
    plans = [plan for plan in plans if plan.verdicts]
    alone, scored = len(plans) == 1, plans[0].score is not None
    levels = any(wording.acceptable_limit(verdict.goal) for verdict in plans[0].verdicts)
    header = ["Structure", "Asked", *["Acceptable"] * levels]
    for plan in plans:
        title = robustness.column_title(plan, plans[0], alone)
        header += [title, "Margin", "Result"] if alone else [title, ""]
        header += ["Points"] * scored
    cells = [header]
    for rows in map(wording.goal_rows_across(plans).__getitem__, places):
        goal = rows[0].goal
        cells.append([goal.subject, echo_goal(goal) + robustness.exempt_mark(goal, plans[0])])
        cells[-1] += [wording.acceptable_limit(goal)] * levels
        for row in rows:
            margin = [row.margin] if alone else []
            cells[-1] += [row.achieved, *margin, row.result, *[row.points] * scored]
    sides = (">><" if alone else "><") + ">" * scored
    return aligned(cells, "<" * (2 + levels) + sides * len(plans))


def _worst_cases(plan: ScoredPlan) -> list[str]:
    cells = [["Structure", "Asked", "Nominal", "Worst case", "Scenario", "There", "Holds in"]]
    for case in robustness.worst_cases(plan):
        goal = case.worst.goal
        asked = goal.subject, echo_goal(goal) + robustness.exempt_mark(goal, plan)
        reached = case.nominal.achieved, case.worst.achieved, case.scenario
        result = "holds" if case.worst.met else "FAILS"
        cells.append([*asked, *reached, result, f"{case.holds_in} of {len(plan.scenarios)}"])
    title = f"{plan.label} in {len(plan.scenarios)} scenarios:"
    return [title, *aligned(cells, "<<>><<>")] if cells[1:] else []


def _statistics(plans: Sequence[ScoredPlan]) -> list[str]:
    cells = [["Structure", "Plan", "Volume (cc)", *_STATISTICS, ""]]
    for name in plans[0].dvhs:
        for plan in (plan for plan in plans if name in plan.dvhs):
            values = statistics(plan.dvhs[name])
            figures = [f"{values[key]:.2f}" for key in ("volume_cc", *_STATISTICS)]
            cells.append([name if plan is plans[0] else "", plan.label, *figures, dose_unit(plan)])
    return aligned(cells, "<<>>>><") if plans[0].dvhs else []


def _gains(findings: Findings) -> list[str]:
    if not findings.gains:
        return [] if findings.gains is None else [wording.NO_GAIN]
    unit = dose_unit(findings.plans[0])
    cells = [["Tightened", "", "Before", "After", "Change"]]
    for gain in findings.gains:
        doses = (f"{dose_gy:.2f} {unit}" for dose_gy in (gain.before_gy, gain.after_gy))
        cells.append([gain.structure, gain.metric, *doses, wording.relative_change(gain)])
    return aligned(cells, "<<>>>")


def gamma_lines(findings: Findings) -> list[str]:
    return [
        f"Gamma {gamma.criteria}, {each.plan.label} against {each.reference.label}: "
        f"{wording.pass_rate(gamma)}."
        for each in findings.comparisons
        for gamma in each.gammas
    ]


def aligned(cells: list[list[str]], sides: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(line, sides, widths, strict=True)
        ).rstrip()
        for line in cells
    ]
