"""How far each goal was from holding as the solver went on."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from pipeline.core import Goal
from pipeline.evaluation import Findings, dose_unit
from pipeline.report.colours import Ink
from pipeline.report.figures import chart
from pipeline.report.wording import MOST_GOALS_LISTED

_DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))


def convergence_chart(findings: Findings, inks: Mapping[str, Ink]) -> Figure | None:
    solution, verdicts = findings.solution, findings.plans[0].verdicts
    if solution is None or not verdicts or not solution.history_spare_gy.size:
        return None
    lines = _lines([verdict.goal for verdict in verdicts], solution.history_spare_gy.T)
    uses: Counter[str] = Counter()
    styles: list[dict[str, Any]] = []
    mark = "o" if len(solution.history_cycles) == 1 else ""
    for goal, _, _ in lines:
        colour = inks[findings.named[goal.structure].name].colour
        dashes = _DASHES[uses[colour] % len(_DASHES)]
        uses[colour] += 1
        styles.append({"color": colour, "linestyle": dashes, "marker": mark, "linewidth": 1.3})
    key = [(Line2D([], [], **style), line[1]) for style, line in zip(styles, lines, strict=True)]
    figure, axes = chart(2.4, key)
    # The first cycles are off by most of the dose, and the last by a small fraction of it.
    top_gy = max(verdict.goal.dose_gy for verdict in verdicts) or 1.0
    axes.set_yscale("symlog", linthresh=10 ** np.round(np.log10(top_gy / 100)))
    for style, (_, _, spare_gy) in zip(styles, lines, strict=True):
        axes.plot(solution.history_cycles, spare_gy, **style)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda gy, _: f"{gy:g}".replace("-", "−")))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.set(xlabel="Cycle", ylabel=f"Dose to spare ({dose_unit(findings.plans[0])})")
    return figure


def _lines(goals: list[Goal], spare_gy: NDArray) -> list[tuple[Goal, str, NDArray]]:
    """Each with a goal that it is of, and its label. `spare_gy` has a row for each goal."""
    if len(goals) <= MOST_GOALS_LISTED:
        return [(goal, f"{at + 1}. {goal}", spare_gy[at]) for at, goal in enumerate(goals)]
    lines = []
    for name in dict.fromkeys(goal.subject for goal in goals):
        own = [at for at, goal in enumerate(goals) if goal.subject == name]
        label = f"{name}: the tightest of {len(own)} goals" if own[1:] else str(goals[own[0]])
        lines.append((goals[own[0]], label, np.fmin.reduce(spare_gy[own])))
    return lines
