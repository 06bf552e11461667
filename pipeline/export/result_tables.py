"""Goals, scenarios, statistics, indices, gamma and gains as tidy CSV files."""

from collections.abc import Iterator
from pathlib import Path

from pipeline.core import NOMINAL, write_csv
from pipeline.evaluation import CUTOFF, Findings, dose_unit, goal_unit, statistics
from pipeline.export.dvh_table import write_dvh_csv

Rows = Iterator[tuple[object, ...]]


def write_tables(findings: Findings, folder: Path) -> None:
    """dvh.csv and tables/. A table with no rows is not written."""
    write_dvh_csv(findings.doses, folder / "dvh.csv")
    tables = {
        "goals": (
            "plan structure goal priority limit achieved margin unit result case "
            "acceptable_limit acceptable number total",
            _goals,
        ),
        "scenarios": (
            "plan scenario structure goal limit achieved margin unit result counts_in_verdict",
            _scenarios,
        ),
        "statistics": ("plan structure metric unit value minus_first_plan stored", _statistics),
        "indices": ("plan structure index unit value", _indices),
        "gamma": (
            "plan reference dose_percent distance_mm cutoff_percent pass_percent uncovered_percent",
            _gammas,
        ),
        "points": ("plan number structure goal points of", _points),
        "ntcp": ("plan model probability minus_first_plan", _ntcp),
        "gains": ("structure metric unit before after", _gains),
    }
    (folder / "tables").mkdir(exist_ok=True)
    for name, (header, rows_of) in tables.items():
        if rows := list(rows_of(findings)):
            write_csv(folder / "tables" / f"{name}.csv", header.split(), rows)


def _points(findings: Findings) -> Rows:
    for plan in findings.plans:
        for number, each in enumerate(plan.verdicts, 1):
            if each.points is not None:
                yield (
                    plan.label,
                    number,
                    each.goal.subject,
                    each.goal.text,
                    each.points,
                    each.goal.points,
                )


def _ntcp(findings: Findings) -> Rows:
    first = findings.plans[0]
    for plan in findings.plans:
        for name, value in plan.probabilities.items():
            yield (
                plan.label,
                name,
                value,
                None if plan is first else value - first.probabilities[name],
            )


def _goals(findings: Findings) -> Rows:
    for plan in findings.plans:
        for place, each in enumerate(plan.verdicts):
            goal = each.goal
            worst = plan.robust and goal.robust and plan.scenarios
            case = f"worst case: {plan.worst_case(place)[0]}" if worst else NOMINAL
            asked = goal.subject, goal.text, goal.priority, goal.limit
            result = "met" if each.met else "missed" if each.is_known else "unknown"
            yield (
                plan.label,
                *asked,
                *((each.achieved, each.margin) if each.is_known else (None, None)),
                goal_unit(goal, plan),
                result,
                case,
                each.second and each.second.goal.limit,
                each.second and ("yes" if each.second.met else "no"),
                place + 1,
                "yes" if goal.total else "no",
            )


def _scenarios(findings: Findings) -> Rows:
    for plan in findings.plans:
        for index, scenario in enumerate(plan.scenarios):
            for each in scenario.verdicts:
                goal = each.goal
                asked = goal.subject, goal.text + goal.total_mark, goal.limit
                reached = each.achieved, each.margin, goal_unit(goal, plan)
                result = "met" if each.met else "missed"
                counts = "yes" if index == 0 or (plan.robust and goal.robust) else "no"
                yield plan.label, scenario.name, *asked, *reached, result, counts


def _statistics(findings: Findings) -> Rows:
    firsts = {name: statistics(dvh) for name, dvh in findings.plans[0].dvhs.items()}
    for index, plan in enumerate(findings.doses):
        for name, dvh in plan.dvhs.items():
            for metric, value in statistics(dvh).items():
                first = firsts.get(name, {}).get(metric) if index else None
                change = None if value is None or first is None else value - first
                unit = "cc" if metric == "volume_cc" else dose_unit(plan)
                stored = plan.stored.get(name, {}).get(metric)
                yield plan.label, name, metric, unit, value, change, stored
            if plan.mean_let_kev_um:
                yield plan.label, name, "LETd", "keV/µm", plan.mean_let_kev_um[name], None, None


def _indices(findings: Findings) -> Rows:
    for plan in findings.plans:
        indices, unit = plan.indices, dose_unit(plan)
        if plan.scaled_by:
            yield plan.label, "", "dose scaled by", "", plan.scaled_by
        for name, target in indices.targets.items():
            yield plan.label, name, "prescribed dose", unit, target.prescribed_gy
            yield plan.label, name, "Paddick conformity", "", target.conformity
            yield plan.label, name, "homogeneity", "", target.homogeneity
            yield plan.label, name, "gradient", "", target.gradient
        if indices.integral_gy_l is not None:
            yield plan.label, indices.inside, "integral dose", f"{unit} L", indices.integral_gy_l


def _gammas(findings: Findings) -> Rows:
    for each in findings.comparisons:
        for gamma in each.gammas:
            criteria = gamma.percent, gamma.distance_mm, 100 * CUTOFF
            rates = gamma.pass_percent, gamma.uncovered_percent
            yield each.plan.label, each.reference.label, *criteria, *rates


def _gains(findings: Findings) -> Rows:
    for gain in findings.gains or ():
        unit = dose_unit(findings.plans[0])
        yield gain.structure, gain.metric, unit, gain.before_gy, gain.after_gy
