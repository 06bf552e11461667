"""A plan, its goals and its conflicts as plain data, for the live page to draw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dicom_io import CtVolume
from pipeline.core import Goal, Metric
from pipeline.evaluation import (
    CumulativeDvh,
    Findings,
    PlanPair,
    ScoredPlan,
    TradeoffPoint,
    dose_unit,
)
from pipeline.prescription import metric_words
from pipeline.report import conflicts, points, wording
from pipeline.report.colours import Ink
from pipeline.report.delivery import delivery_rows
from pipeline.report.dvh_chart import curve_points
from pipeline.report.effects import courses, outcomes
from pipeline.report.live.tradeoff import NO_PROOF, PROVED, PUSHED, axis_titles
from pipeline.report.planes.scene import choose_scene
from pipeline.report.planes.viewer import Data, doses_data
from pipeline.report.wording import after_number

THIS_PLAN = "This plan"
_MOST_DOSE_BYTES = 30_000_000
_DERIVED_COLOUR = "#555d66"


def viewer_doses(findings: Findings, other: ScoredPlan | None, ct: CtVolume | None) -> Data:
    plan = replace(findings.plans[0], label=THIS_PLAN)
    pairs = (PlanPair(plan, other, ()),) if other else ()
    findings = replace(findings, plans=(plan, *filter(None, [other])), comparisons=pairs)
    return doses_data(findings, choose_scene(findings, ct), _MOST_DOSE_BYTES)


def curves(dvhs: Mapping[str, CumulativeDvh], inks: Mapping[str, Ink]) -> list[Data]:
    """`inks` are of the structures that the viewer has, and `number` is the place among them."""
    numbers = {name: number for number, name in enumerate(inks)}
    return [
        {"name": name, "colour": colour_of(name, inks), "number": numbers.get(name)}
        | (curve_points(dvh) or {})
        for name, dvh in dvhs.items()
    ]


def colour_of(name: str, inks: Mapping[str, Ink]) -> str:
    return inks[name].colour if name in inks else _DERIVED_COLOUR


def goal_view(goal: Goal, volume_cc: float, dvh: CumulativeDvh | None) -> Data:
    """Its name, and its mark on the DVH if it has one."""
    view: Data = {
        "name": f"{goal.subject}: {metric_words(goal)}",
        "upper": goal.upper,
        "mark": None,
    }
    if goal.stands_in or not goal.on_own_dose or goal.index:
        return view
    percent = min(100 * goal.hot_fraction(volume_cc), 100)
    if is_mean := goal.metric is Metric.MEAN:
        percent = 100 * dvh.volume_cc_at(dvh.mean_gy) / dvh.volume_cc if dvh else 50
    place = {"gy": goal.dose_gy, "percent": percent}
    return view | {
        "mark": place | {"upper": goal.upper, "mean": is_mean, "vertical": goal.on_volume}
    }


def result_view(plan: ScoredPlan, place: int) -> Data:
    row = wording.goal_row(0, plan.verdicts[place], plan)
    return {"achieved": row.achieved, "margin": row.margin.replace("-", "−"), "state": row.state}


def plan_view(findings: Findings, other: ScoredPlan | None) -> Data:
    plan, solution = replace(findings.plans[0], label=THIS_PLAN), findings.solution
    assert solution is not None
    headline, *lines = wording.verdict_lines(plan)
    lines = [conflicts.root_cause(solution), *points.lines([plan]), *lines]
    lines += [*conflicts.rule_lines(solution, plan), wording.stop_line(solution)]
    hot = f"{plan.dose_gy.max():.2f} {dose_unit(plan)}{wording.hot_spot_setting(findings)}"
    lines.append(f"The hot spot has {hot}.")
    lines += [
        f"The coldest point of {each.structure} has "
        f"{plan.dvhs[each.structure].min_gy:.2f} {dose_unit(plan)}."
        for each in findings.places.extremes[1:4]
    ]
    lines += [courses.total_line(findings.priors)] if findings.priors else []
    both = replace(findings, plans=(plan, *filter(None, [other])))
    tables = (
        outcomes.ntcp_rows(both),
        delivery_rows(findings.deliveries) if findings.deliveries else [],
    )
    return {
        "headline": headline,
        "state": wording.plan_state(plan),
        "lines": [*filter(None, lines)],
        "notes": [*wording.bound_lines(solution, plan), *plan.notes],
        "tables": [*filter(None, tables)],
        "unit": dose_unit(plan),
        "early": solution.stop.early,
    }


def conflicts_view(
    findings: Findings, place_of: Callable[[Goal], tuple[int, int] | None]
) -> list[Data]:
    """A member that would hold at another limit has an offer, which names its line."""
    plan, solution = findings.plans[0], findings.solution
    assert solution is not None

    def offer(goal: Goal, limit: float | None) -> Data | None:
        if limit is None or (place := place_of(goal)) is None:
            return None
        label = f"Accept {limit:g}{after_number(goal, plan)}"
        return {
            "key": place[0],
            "at": place[1],
            "second": goal.second,
            "limit": limit,
            "label": label,
        }

    return [
        {
            "sentence": note.sentence,
            "outcome": note.outcome,
            "members": [
                {"text": text, "offer": offer(goal, easing.would_hold_at)}
                for text, (goal, easing) in zip(note.members, conflict.members, strict=True)
            ],
        }
        for conflict, note in zip(
            solution.distinct_conflicts, conflicts.conflict_notes(solution, plan), strict=True
        )
    ]


def tradeoff_view(found: Sequence[TradeoffPoint]) -> dict[str, Any]:
    is_proved = any(each.bound is not None for each in found)
    return {
        "titles": axis_titles(found[0]),
        "atMost": [found[0].vary.goal.at_most, found[0].against.goal.at_most],
        "note": f"{PUSHED} {f'The grey area is {PROVED.lower()}.' if is_proved else NO_PROOF}",
        "points": [
            {
                "vary": e.vary.achieved,
                "against": e.against.achieved,
                "limit": e.vary.goal.limit,
                "bound": e.bound,
            }
            for e in found
        ],
    }
