"""cohort.html: the study on one offline page."""

from collections.abc import Mapping, Sequence
from urllib.parse import quote

from pipeline.evaluation import (
    RESEARCH_ONLY,
    Difference,
    Measure,
    Pairing,
    PassRates,
    PatientFigures,
    paired_differences,
    population_bands,
    worst_first,
)
from pipeline.report.cohort.band_chart import band_charts
from pipeline.report.cohort.pair_plots import pair_plot
from pipeline.report.page import TEMPLATES
from pipeline.report.wording import figure

_GOALS_ACROSS = 12  # what fits the page's width, on paper too
_MOST_DECIMALS_IF_MET, _MOST_DECIMALS = 3, 12


def render_cohort_page(
    patients: Sequence[PatientFigures], failures: Mapping[str, str], rates: PassRates, headline: str
) -> str:
    differences = paired_differences(patients)
    tables: dict[Pairing, dict[str, list[Difference]]] = {}
    for each in differences:
        tables.setdefault(each.pairing, {}).setdefault(each.structure, []).append(each)
    plans = [plan for patient in patients for plan in patient.plans]
    return TEMPLATES.get_template("cohort.html").render(
        research_only=RESEARCH_ONLY,
        headline=headline,
        patients=patients,
        ranking=worst_first(patients),
        failures=failures,
        rates=rates,
        tables=tables,
        tests=sum(each.p is not None for each in differences),
        charts=band_charts(population_bands(patients)),
        mixed_units=len({plan.dose_unit for plan in plans}) > 1,
        by_position=any(plan.name != plan.label for plan in plans),
        figure=figure,
        pair_plot=pair_plot,
        matrix={
            patient.name: {(each.structure, each.metric): each for each in patient.plans[0].goals}
            for patient in patients
        },
        robust=any(goal.worst_case for patient in patients for goal in patient.plans[0].goals),
        goals_across=_GOALS_ACROSS,
        goal_value=_goal_value,
        cut_short=[patient for patient in patients if patient.cut_short],
        report_url=_report_url,
    )


def _goal_value(goal: Measure) -> str:
    """With enough decimals that rounding does not carry it onto its limit, or across."""
    decimals = 1 if (goal.value or 0) >= 10 else 2
    most = _MOST_DECIMALS_IF_MET if goal.met else _MOST_DECIMALS
    while goal.to_limit and decimals < most and goal.to_limit < 0.51 * 10**-decimals:
        decimals += 1
    return figure(goal.value, decimals)


def _report_url(name: str) -> str:
    return f"{quote(name, safe='', errors='surrogateescape')}/report.html"
