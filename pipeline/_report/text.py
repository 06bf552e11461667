"""The verdict and the goal table as plain text."""

from pipeline._findings import RESEARCH_ONLY, Findings
from pipeline._report.wording import GoalRow, conflict_notes, goal_rows, stop_line, verdict_line


def goal_table(findings: Findings) -> str:
    """The text has no final newline."""
    plan = findings.plans[0]
    lines = [f"{plan.label}: {verdict_line(plan)}."]
    if findings.solution:
        lines.append(stop_line(findings.solution))
    if plan.verdicts:
        lines += ["", *_aligned(goal_rows(plan))]
    for note in conflict_notes(findings.solution, plan):
        lines += ["", note.sentence, *(f"  {goal}" for goal in note.goals), note.nearest]
    return "\n".join([*lines, "", RESEARCH_ONLY])


def _aligned(rows: list[GoalRow]) -> list[str]:
    cells = [("Structure", "Asked", "Achieved", "Margin", "Result")]
    cells += [
        (
            row.goal.structure,
            row.goal.text,
            row.achieved,
            row.margin,
            "met" if row.met else "MISSED",
        )
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(line, "<<>><", widths, strict=True)
        ).rstrip()
        for line in cells
    ]
