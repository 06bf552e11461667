"""The study's table and page, from each patient's results."""

from collections.abc import Sequence
from pathlib import Path

from pipeline._cohort.outcome import Outcome
from pipeline._cohort.page import render_page
from pipeline._cohort.pass_rates import pass_rates
from pipeline._cohort.patient import match_plans, read_patient
from pipeline._cohort.table import write_table


def write_summary(folder: Path, outcomes: Sequence[Outcome]) -> list[str]:
    """Write cohort.csv and cohort.html into `folder`, and return lines for the terminal."""
    failures = {each.name: each.failure for each in outcomes if each.failure}
    patients = match_plans([read_patient(each) for each in outcomes if not each.failure])
    rates = pass_rates(patients)
    headline = f"{len(patients)} of {len(outcomes)} patient{'s' * (len(outcomes) != 1)} planned"
    write_table(patients, folder / "cohort.csv")
    page = render_page(patients, failures, rates, headline)
    (folder / "cohort.html").write_text(page, encoding="utf-8", errors="replace")
    return [
        f"{headline}.",
        *(
            f"{plan}, {unit}{', worst case' * worst}: all goals met in {sum(met)} of {len(met)}."
            for (plan, unit, worst), met in rates.every_goal.items()
        ),
    ]
