"""A trade-off in words, for the terminal, the plot and the live page."""

from collections.abc import Sequence

from pipeline.evaluation import RESEARCH_ONLY, TradeoffPoint, Verdict
from pipeline.prescription import metric_words
from pipeline.report.text import aligned

NO_PROOF = "No bound could be proved for these goals, so better plans than these may exist."
PROVED = "Proved out of reach"
PUSHED = "Each plan is pushed to its limits, so look at its cold and hot spots."


def axis_titles(point: TradeoffPoint) -> tuple[str, str]:
    def title(verdict: Verdict) -> str:
        goal = verdict.goal
        weighted = point.effective and not goal.let_um_per_kev
        unit = goal.unit.replace("Gy", "Gy(RBE)") if weighted else goal.unit
        return f"{goal.subject}: {metric_words(goal)}{f' ({unit})' * bool(unit)}"

    return title(point.vary), title(point.against)


def tradeoff_table(points: Sequence[TradeoffPoint]) -> str:
    rows = [["Folder", *axis_titles(points[0]), "Proved bound", "Its goals"]]
    for each in points:
        values = (f"{verdict.achieved:.2f}" for verdict in (each.vary, each.against))
        rows.append(
            [each.name, *values, "" if each.bound is None else f"{each.bound:g}", each.status]
        )
    unproved = [NO_PROOF] * all(each.bound is None for each in points)
    return "\n".join([*aligned(rows, "<>>><"), *unproved, PUSHED, "", RESEARCH_ONLY])
