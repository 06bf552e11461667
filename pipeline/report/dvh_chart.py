"""Cumulative DVHs of every plan, with the first plan's goals marked."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from pipeline.core import Goal, Metric
from pipeline.evaluation import (
    CumulativeDvh,
    Findings,
    ScoredPlan,
    Verdict,
    dose_unit,
    highest_dose_gy,
    plan_title,
    shared_unit,
)
from pipeline.report.colours import Ink
from pipeline.report.dvh_bands import dvh_band
from pipeline.report.figures import KeyEntry, chart
from pipeline.report.wording import MOST_GOALS_LISTED

PLAN_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
# Dashes tell plans apart, so structures that share a colour differ by small marks.
_REPEAT_MARKS = ("", "o", "s", "x", "D", "+", "*")
_TOP_PERCENT, _READOUT_STEPS = 104, 150
# The plot's size, and a label's, in points.
_PLOT_PT, _LABEL_PT = (515, 288), (15, 9)
_GREY, _BAND_OPACITY = "#444444", 0.2
# By (is a mean dose, is an upper limit).
_GOAL_MARKS = {
    (False, True): ("v", "At most"),
    (False, False): ("^", "At least"),
    (True, True): ("<", "Mean at most"),
    (True, False): (">", "Mean at least"),
}


def total_dvh_chart(findings: Findings, inks: Mapping[str, Ink]) -> Figure:
    """The total, the first plan and the prior courses, for the structures that have total goals."""
    assert findings.priors is not None
    new, total = findings.plans[0], findings.priors.total
    names = {findings.named[each.goal.structure].name for each in total.verdicts}
    names = (names | findings.targets_gy.keys()) or set(inks)
    # Every verdict keeps its place, and so its number. Only plain totals have a mark here.
    doses = replace(total, verdicts=new.verdicts), new, findings.priors.prior
    plans = (replace(e, dvhs={k: v for k, v in e.dvhs.items() if k in names}) for e in doses)
    return dvh_chart(replace(findings, plans=tuple(plans)), inks, of_total=True)


def _has_mark(goal: Goal, of_total: bool) -> bool:
    if goal.stands_in:
        return False
    return goal.total and not goal.scale if of_total else goal.on_own_dose


def dvh_chart(findings: Findings, inks: Mapping[str, Ink], of_total: bool = False) -> Figure:
    first, prefix = findings.plans[0], "total-" * of_total
    marked = [(n, v) for n, v in enumerate(first.verdicts, 1) if _has_mark(v.goal, of_total)]
    figure, axes = chart(4.0, _key(findings, inks, [verdict for _, verdict in marked]))
    with_goals = {structure.name for structure in findings.named.values()}
    numbers = {name: number for number, name in enumerate(inks)}
    for index, (plan, dashes) in enumerate(zip(findings.plans, cycle(PLAN_DASHES))):
        for name, dvh in plan.dvhs.items():
            axes.plot(
                np.append(0, dvh.knots_gy),
                np.append(100, 100 * dvh.knots_cc / dvh.volume_cc),
                linestyle=dashes,
                linewidth=1.6 if name in with_goals else 0.7 if with_goals else 1.3,
                zorder=2.5 if name in with_goals else 2,
                gid=f"{prefix}dvh-plan-{index}-structure-{numbers[name]}",
                **_curve_style(inks[name]),
            )
    # The bands of markers and other bystanders would hide those that matter.
    for name in dict.fromkeys(s.name for s in findings.named.values()) if first.scenarios else ():
        doses_gy, low, high = dvh_band([scenario.dvhs[name] for scenario in first.scenarios])
        axes.fill_between(
            doses_gy,
            low,
            high,
            color=inks[name].colour,
            alpha=_BAND_OPACITY,
            linewidth=0,
            gid=f"dvh-band-structure-{numbers[name]}",
        )
    axes.set(xlim=(0, _top_gy(findings, of_total)), ylim=(0, _TOP_PERCENT), ylabel="Volume (%)")
    axes.set_xlabel(f"Dose ({shared_unit(findings.plans)})")
    axes.patch.set_gid(f"{prefix}dvh-area")
    labels_pt: list[NDArray[np.float64]] = []
    # Missed goals choose their label's place first.
    for number, verdict in sorted(marked, key=lambda pair: pair[1].met):
        name = findings.named[verdict.goal.structure].name
        dvh = _judged_dvhs(first, number - 1)[name]
        # The numbers of very many goals would hide the curves.
        plain = verdict.met and len(first.verdicts) > MOST_GOALS_LISTED
        drawn = _mark_goal(
            axes, None if plain else number, verdict, dvh, inks[name].colour, labels_pt
        )
        for part, artist in enumerate(drawn):
            artist.set_gid(f"goal-{number}-{part}-structure-{numbers[name]}")
    return figure


def dvh_readout(findings: Findings, inks: Mapping[str, Ink]) -> dict[str, Any]:
    """What the page needs to give the value under the pointer."""
    return {
        "topGy": _top_gy(findings),
        "topPercent": _TOP_PERCENT,
        "plans": [{"label": plan.label, "unit": dose_unit(plan)} for plan in findings.plans],
        "structures": [
            {"name": name, "curves": [curve_points(plan.dvhs.get(name)) for plan in findings.plans]}
            for name in inks
        ],
    }


def _judged_dvhs(plan: ScoredPlan, place: int) -> dict[str, CumulativeDvh]:
    """The curves behind a goal's verdict, so that its mark leads to the value reported."""
    if not (plan.scenarios and plan.robust and plan.verdicts[place].goal.robust):
        return plan.dvhs
    worst = plan.worst_case(place)[1]
    return next(each.dvhs for each in plan.scenarios if each.verdicts[place] is worst)


def curve_points(dvh: CumulativeDvh | None) -> dict[str, Any] | None:
    """Knots evenly spread along the curve, so that steep parts are as exact as flat ones."""
    if dvh is None:
        return None
    percent = 100 * dvh.knots_cc / dvh.volume_cc
    along = (dvh.knots_gy - dvh.min_gy) / (dvh.max_gy - dvh.min_gy or 1) + 1 - percent / 100
    after = np.searchsorted(along, np.linspace(0, 2, _READOUT_STEPS))
    knots = np.unique(np.concatenate([after - 1, after, [len(along)]]).clip(0, len(along) - 1))
    return {
        "gy": dvh.knots_gy[knots].round(4).tolist(),
        "percent": percent[knots].round(2).tolist(),
        "cc": dvh.volume_cc,
    }


def _top_gy(findings: Findings, of_total: bool = False) -> float:
    goals = (verdict.goal for verdict in findings.plans[0].verdicts)
    goals_gy = (goal.dose_gy for goal in goals if _has_mark(goal, of_total))
    bands_gy = (dvh.max_gy for each in findings.plans[0].scenarios for dvh in each.dvhs.values())
    return 1.06 * max([highest_dose_gy(findings.plans), *goals_gy, *bands_gy]) or 1.0


def _curve_style(ink: Ink) -> dict[str, Any]:
    mark = _REPEAT_MARKS[ink.repeat % len(_REPEAT_MARKS)]
    spacing = {"markevery": 0.08} if mark else {}
    return {"color": ink.colour, "marker": mark, "markersize": 3, **spacing}


def _goal_style(mark: str, colour: str, met: bool) -> dict[str, Any]:
    face = colour if met else "white"
    return {"marker": mark, "color": colour, "mfc": face, "mew": 1.3, "ms": 7, "linestyle": ""}


def _mark_goal(
    axes: Axes,
    number: int | None,
    verdict: Verdict,
    dvh: CumulativeDvh,
    colour: str,
    labels_pt: list[NDArray[np.float64]],
) -> list[Artist]:
    goal = verdict.goal
    is_mean = goal.metric is Metric.MEAN
    if is_mean:
        percent = 100 * dvh.volume_cc_at(dvh.mean_gy) / dvh.volume_cc
    else:
        percent = min(100 * goal.hot_fraction(dvh.volume_cc), 100)
    if goal.metric is Metric.VOLUME_AT_DOSE:
        on_curve = goal.dose_gy, 100 * dvh.volume_cc_at(goal.dose_gy) / dvh.volume_cc
    else:
        on_curve = verdict.reached_gy, percent
    link = axes.plot([goal.dose_gy, on_curve[0]], [percent, on_curve[1]], ":", color=colour, lw=1)
    style = _goal_style(_GOAL_MARKS[is_mean, goal.upper][0], colour, verdict.met)
    mark = axes.plot(goal.dose_gy, percent, clip_on=False, zorder=4, **style)
    at_pt = np.array([goal.dose_gy / axes.get_xlim()[1], percent / _TOP_PERCENT]) * _PLOT_PT
    # The label goes on the side that a passing curve leaves free, unless another label is there.
    offsets_pt = np.array([(10, 8), (13, -2), (0, 13), (14, 18), (26, 8), (-12, 9)])
    offsets_pt *= 1 if goal.upper else -1
    free_pt = [
        offset_pt
        for offset_pt in offsets_pt
        if all((np.abs(at_pt + offset_pt - other) >= _LABEL_PT).any() for other in labels_pt)
    ]
    if number is None or (not free_pt and verdict.met):
        return [*link, *mark]
    offset_pt = free_pt[0] if free_pt else offsets_pt[0]
    labels_pt.append(at_pt + offset_pt)
    label = axes.annotate(
        f"{number}" if verdict.met else f"{number}✗",
        (goal.dose_gy, percent),
        xytext=tuple(offset_pt),
        textcoords="offset points",
        horizontalalignment="center",
        verticalalignment="center",
        fontsize=8,
        fontweight="normal" if verdict.met else "bold",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
        annotation_clip=False,
        zorder=5,
    )
    return [*link, *mark, label]


def _scope(plan: ScoredPlan) -> str:
    """The figure is also used apart from the page that explains it."""
    if not plan.scenarios:
        return ""
    if not plan.robust:
        return " (nominal)"
    exempt = any(not verdict.goal.robust for verdict in plan.verdicts)
    return "" if exempt else " (worst case)"


def _key(findings: Findings, inks: Mapping[str, Ink], marked: list[Verdict]) -> list[KeyEntry]:
    key = [(Line2D([], [], **_curve_style(inks[name])), name) for name in findings.plans[0].dvhs]
    if len(findings.plans) > 1:
        key += [
            (Line2D([], [], color=_GREY, linestyle=dashes), plan_title(plan))
            for plan, dashes in zip(findings.plans, cycle(PLAN_DASHES))
        ]
    first = findings.plans[0]
    if first.scenarios:
        band = Line2D([], [], color=_GREY, alpha=_BAND_OPACITY, linewidth=7)
        key.append((band, f"Range of {len(first.scenarios)} scenarios"))
    kinds = {(v.goal.metric is Metric.MEAN, v.goal.upper, v.met) for v in marked}
    for is_mean, upper, met in sorted(kinds):
        mark, meaning = _GOAL_MARKS[is_mean, upper]
        label = f"{meaning}: {'met' if met else 'missed ✗'}{_scope(first)}"
        key.append((Line2D([], [], **_goal_style(mark, _GREY, met)), label))
    return key
