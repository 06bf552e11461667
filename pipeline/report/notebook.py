"""The goal table and the DVHs, for a notebook."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pipeline.evaluation import (
    RESEARCH_ONLY,
    ScoredPlan,
    dose_unit,
    plan_title,
    shared_unit,
    statistics,
)
from pipeline.report import robustness, wording
from pipeline.report.dvh_chart import PLAN_DASHES
from pipeline.report.page import TEMPLATES


def goals_html(plans: Sequence[ScoredPlan], notes: Sequence[str], warnings: Sequence[str]) -> str:
    return TEMPLATES.get_template("notebook.html").render(
        plans=plans,
        notes=[*robustness.scope_lines(tuple(plans)), *notes],
        warnings=warnings,
        wording=wording,
        dose_unit=dose_unit,
        statistics=statistics,
        research_only=RESEARCH_ONLY,
    )


def draw_dvhs(
    axes: Axes, plans: Sequence[ScoredPlan], colours: Mapping[str, str], names: Sequence[str]
) -> None:
    """A colour for each structure, and dashes for each plan."""
    key = []
    for number, name in enumerate(names):
        colour = colours.get(name, f"C{number}")
        for plan, dashes in zip(plans, cycle(PLAN_DASHES)):
            dvh = plan.dvhs[name]
            percent = np.append(100, 100 * dvh.knots_cc / dvh.volume_cc)
            label = name if len(plans) == 1 else f"{name}, {plan.label}"
            axes.plot(np.append(0, dvh.knots_gy), percent, color=colour, ls=dashes, label=label)
        key.append((Line2D([], [], color=colour), name))
    for plan, dashes in zip(plans if len(plans) > 1 else (), cycle(PLAN_DASHES)):
        key.append((Line2D([], [], color="grey", linestyle=dashes), plan_title(plan)))
    handles, blanks = [handle for handle, _ in key], ["-"] * len(key)
    legend = axes.legend(handles, blanks, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    # Set afterwards, or a leading underscore would hide a name, and dollar signs make it maths.
    for text, (_, label) in zip(legend.get_texts(), key, strict=True):
        text.set(text=label, parse_math=False)
    axes.set(xlabel=f"Dose ({shared_unit(plans)})", ylabel="Volume (%)", ylim=(0, 104))
    axes.set_xlim(left=0, auto=None)
    axes.set_title(RESEARCH_ONLY, loc="right", fontsize="x-small", color="grey")
