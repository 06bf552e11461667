"""How far each goal was from holding as the solver went on."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pipeline.evaluation import Findings, dose_unit
from pipeline.report.colours import Ink
from pipeline.report.figures import chart

_DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))


def convergence_chart(findings: Findings, inks: Mapping[str, Ink]) -> Figure | None:
    solution, verdicts = findings.solution, findings.plans[0].verdicts
    if solution is None or not verdicts or not solution.history_spare_gy.size:
        return None
    uses: Counter[str] = Counter()
    styles: list[dict[str, Any]] = []
    mark = "o" if len(solution.history_cycles) == 1 else ""
    for verdict in verdicts:
        colour = inks[findings.named[verdict.goal.structure].name].colour
        dashes = _DASHES[uses[colour] % len(_DASHES)]
        uses[colour] += 1
        styles.append({"color": colour, "linestyle": dashes, "marker": mark, "linewidth": 1.3})
    key = [
        (Line2D([], [], **style), f"{number}. {verdict.goal}")
        for number, (style, verdict) in enumerate(zip(styles, verdicts, strict=True), 1)
    ]
    figure, axes = chart(2.4, key)
    # The first cycles are off by most of the dose, and the last by a small fraction of it.
    top_gy = max(verdict.goal.dose_gy for verdict in verdicts) or 1.0
    axes.set_yscale("symlog", linthresh=10 ** np.round(np.log10(top_gy / 100)))
    for style, spare_gy in zip(styles, solution.history_spare_gy.T, strict=True):
        axes.plot(solution.history_cycles, spare_gy, **style)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda gy, _: f"{gy:g}".replace("-", "−")))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.set(xlabel="Cycle", ylabel=f"Dose to spare ({dose_unit(findings.plans[0])})")
    return figure
