"""cohort.html: the study on one offline page."""

from collections.abc import Mapping, Sequence
from urllib.parse import quote

from pipeline.evaluation import (
    RESEARCH_ONLY,
    Difference,
    Pairing,
    PassRates,
    PatientFigures,
    paired_differences,
    population_bands,
)
from pipeline.report.cohort.band_chart import band_charts
from pipeline.report.cohort.pair_plots import pair_plot
from pipeline.report.page import TEMPLATES
from pipeline.report.wording import figure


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
        report_url=_report_url,
    )


def _report_url(name: str) -> str:
    return f"{quote(name, safe='', errors='surrogateescape')}/report.html"
