"""Cumulative DVHs of every plan, with the first plan's goals marked."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline._evaluation.dvh import Dvh
from pipeline._evaluation.verdict import Verdict
from pipeline._findings import Findings
from pipeline._prescription.model import Metric
from pipeline._report.colours import Ink
from pipeline._report.dvh_table import highest_dose_gy
from pipeline._report.figures import KeyEntry, chart

_PLAN_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.")
# Dashes tell plans apart, so structures that share a colour differ by small marks.
_REPEAT_MARKS = ("", "o", "s", "x", "D", "+", "*")
_GREY = "#444444"
# By (is a mean dose, is an upper limit).
_GOAL_MARKS = {
    (False, True): ("v", "At most"),
    (False, False): ("^", "At least"),
    (True, True): ("<", "Mean at most"),
    (True, False): (">", "Mean at least"),
}


def dvh_chart(findings: Findings, inks: Mapping[str, Ink]) -> Figure:
    first = findings.plans[0]
    figure, axes = chart(4.0, _key(findings, inks))
    with_goals = {structure.name for structure in findings.named.values()}
    numbers = {name: number for number, name in enumerate(inks)}
    for index, (plan, dashes) in enumerate(zip(findings.plans, cycle(_PLAN_DASHES))):
        for name, dvh in plan.dvhs.items():
            axes.plot(
                np.append(0, dvh.knots_gy),
                np.append(100, 100 * dvh.knots_cc / dvh.volume_cc),
                linestyle=dashes,
                linewidth=2.0 if name in with_goals else 0.7 if with_goals else 1.3,
                zorder=2.5 if name in with_goals else 2,
                gid=f"dvh-plan-{index}-structure-{numbers[name]}",
                **_curve_style(inks[name]),
            )
    for number, verdict in enumerate(first.verdicts, 1):
        name = findings.named[verdict.goal.structure].name
        _mark_goal(axes, number, verdict, first.dvhs[name], inks[name].on_paper)
    top_gy = max([highest_dose_gy(findings.plans), *(v.goal.dose_gy for v in first.verdicts)])
    axes.set(xlim=(0, 1.06 * top_gy or 1), ylim=(0, 104), xlabel="Dose (Gy)", ylabel="Volume (%)")
    return figure


def _curve_style(ink: Ink) -> dict[str, Any]:
    mark = _REPEAT_MARKS[ink.repeat % len(_REPEAT_MARKS)]
    spacing = {"markevery": 0.08} if mark else {}
    return {"color": ink.on_paper, "marker": mark, "markersize": 3, **spacing}


def _goal_style(mark: str, colour: str, met: bool) -> dict[str, Any]:
    face = colour if met else "white"
    return {"marker": mark, "color": colour, "mfc": face, "mew": 1.3, "ms": 7, "linestyle": ""}


def _mark_goal(axes: Axes, number: int, verdict: Verdict, dvh: Dvh, colour: str) -> None:
    goal = verdict.goal
    is_mean = goal.metric is Metric.MEAN
    if is_mean:
        percent = 100 * dvh.volume_cc_at(dvh.mean_gy) / dvh.volume_cc
    else:
        percent = min(100 * goal.hot_fraction(dvh.volume_cc), 100)
    if goal.metric is Metric.VOLUME_AT_DOSE:
        on_curve = goal.dose_gy, 100 * dvh.volume_cc_at(goal.dose_gy) / dvh.volume_cc
    else:
        on_curve = verdict.achieved, percent
    axes.plot([goal.dose_gy, on_curve[0]], [percent, on_curve[1]], ":", color=colour, lw=1)
    style = _goal_style(_GOAL_MARKS[is_mean, goal.upper][0], colour, verdict.met)
    axes.plot(goal.dose_gy, percent, clip_on=False, zorder=4, gid=f"goal-{number}", **style)
    # The label goes on the side that a passing curve leaves free.
    axes.annotate(
        f"{number}" if verdict.met else f"{number}✗",
        (goal.dose_gy, percent),
        xytext=(4, 6) if goal.upper else (-5, -12),
        textcoords="offset points",
        horizontalalignment="left" if goal.upper else "right",
        fontsize=8,
        fontweight="normal" if verdict.met else "bold",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
        annotation_clip=False,
        zorder=5,
    )


def _key(findings: Findings, inks: Mapping[str, Ink]) -> list[KeyEntry]:
    key = [(Line2D([], [], **_curve_style(ink)), name) for name, ink in inks.items()]
    if len(findings.plans) > 1:
        key += [
            (Line2D([], [], color=_GREY, linestyle=dashes), plan.label)
            for plan, dashes in zip(findings.plans, cycle(_PLAN_DASHES))
        ]
    kinds = {
        (v.goal.metric is Metric.MEAN, v.goal.upper, v.met) for v in findings.plans[0].verdicts
    }
    for is_mean, upper, met in sorted(kinds):
        mark, meaning = _GOAL_MARKS[is_mean, upper]
        label = f"{meaning}: {'met' if met else 'missed ✗'}"
        key.append((Line2D([], [], **_goal_style(mark, _GREY, met)), label))
    return key
