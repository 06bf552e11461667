"""The verdict says how far and where, and MU are compared only like with like."""

from dataclasses import replace

import pytest

from pipeline.core import DeliveryFacts, Goal, Metric, Stop
from pipeline.evaluation import Gain, Verdict
from pipeline.report import goal_table
from pipeline.report.methods import methods_paragraph
from pipeline.report.summary import changes_of
from tests.report.test_page import make_findings, page_of


def with_misses(*misses):
    """Each is a structure, and by how much its mean passes 20 Gy."""
    findings = make_findings(("PTV", "Cord", "Eye", "Lens", "Skin"))
    verdicts = tuple(
        Verdict(Goal(name, "Dmean <= 20 Gy", Metric.MEAN, True, 20), 20 + over_gy, -over_gy)
        for name, over_gy in misses
    )
    plan = replace(findings.plans[0], verdicts=verdicts)
    named = {each.name: each for each in findings.structures}
    return replace(findings, plans=(plan,), named=named, solution=None)


def test_many_small_misses_lead_with_the_worst_and_give_the_median(tmp_path):
    misses = [("Eye", 0.06)] * 47 + [("Cord", 0.84), ("Lens", 0.3), ("Skin", 0.01)]
    findings = with_misses(*misses, *[("PTV", -1)] * 33)
    assert goal_table(findings).splitlines()[:3] == [
        "DVSF: The worst miss is 0.84 Gy, in Cord.",
        "50 of 83 goals are missed. The median miss is 0.06 Gy.",
        "Worst first: Cord, Dmean <= 20 Gy, by 0.84 Gy; Lens, Dmean <= 20 Gy, by 0.30 Gy; "
        "Eye, Dmean <= 20 Gy, by 0.06 Gy (and 46 more there); and 1 more structure.",
    ]
    assert "<h1>✗ The worst miss is 0.84 Gy, in Cord</h1>" in page_of(findings, tmp_path)


def test_a_lone_miss_is_named_with_the_digits_that_miss():
    text = goal_table(with_misses(("Cord", 0.0004), ("Eye", -3)))
    assert text.startswith("DVSF: Cord misses Dmean <= 20 Gy by 0.0004 Gy.\n1 of 2 goals is missed")


@pytest.mark.parametrize(
    ("fractions", "scaled_by", "line"),
    [
        (30, None, "MU: 400 against 6000"),
        (3, None, "MU per Gy: 200 against 300"),
        (30, 0.1, "MU per Gy: 200 against 300"),
    ],
)
def test_mu_of_unlike_fractions_are_compared_per_gy(fractions, scaled_by, line):
    findings = make_findings()  # a mean of 60 Gy, in 30 fractions
    plan = replace(findings.plans[0], delivery=DeliveryFacts("vmat", 400))
    other = replace(
        plan, delivery=DeliveryFacts("vmat", 6000), fractions=fractions, scaled_by=scaled_by
    )
    assert changes_of(replace(findings, plans=(plan, other))).better.shown == [line]


def test_the_methods_claim_only_what_the_run_did():
    findings = make_findings()
    solution = replace(findings.solution, solver="accelerated", cycles=1)
    text = methods_paragraph(replace(findings, solution=solution, gains=()))
    assert "in 1 cycle." in text and "cut short: the cycle limit was reached" in text
    assert "bound" not in text and "were then lowered" not in text

    solution, gains = replace(solution, stop=Stop.GOALS_MET), (Gain("PTV", "Dmean", 2, 1),)
    text = methods_paragraph(replace(findings, solution=solution, gains=gains))
    assert "cut short" not in text and "were then lowered" in text


def test_a_change_in_a_small_dose_shows_the_digits_that_differ():
    new, old = (make_findings(scale_gy=dose_gy) for dose_gy in (1.0, 1.02))
    findings = replace(new, plans=(new.plans[0], old.plans[0]), targets_gy={"PTV": 1.0})
    # The hottest 2% of doses spread evenly from 0.5 to 1.5 start at 1.48, and 1.02 times that.
    assert "PTV D2%: 1.48 against 1.51 Gy" in changes_of(findings).better.shown
