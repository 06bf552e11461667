"""What the report groups, folds away and says of the beams."""

import re
from dataclasses import replace

import numpy as np
import pytest

from dicom_io import PhotonBeam
from pipeline.core import DeliveryFacts, MachinePlan
from pipeline.engines.photons.model import usual_limits
from pipeline.evaluation import CumulativeDvh
from pipeline.report import goal_table, structure_inks
from pipeline.report.convergence_chart import convergence_chart
from pipeline.report.delivery import beam_rows, delivery_rows
from pipeline.report.dvh_chart import dvh_chart
from pipeline.report.methods import methods_paragraph
from pipeline.report.planes.scene import round_levels
from pipeline.report.summary import changes_of
from tests.report.test_page import make_findings
from tests.report.test_verdict import with_misses


def test_a_change_from_74_to_98_gy_is_never_folded_away():
    old_gy = {f"Larger {n}": 10 for n in range(8)} | {"Skin": 74, "Eye": 96, "Lens": 96}
    findings = make_findings(tuple(old_gy))

    def even(doses_gy):
        dvhs = {
            name: CumulativeDvh(np.array([gy - 0.01, gy + 0.01]), np.array([2.0, 0.0]), gy)
            for name, gy in doses_gy.items()
        }
        return replace(findings.plans[0], dvhs=dvhs, verdicts=())

    plans = even(dict.fromkeys(old_gy, 98)), even(old_gy)
    worse = changes_of(replace(findings, plans=plans, targets_gy=dict.fromkeys(old_gy, 70))).worse
    assert "Skin D2%: 98.0 against 74.0 Gy" in worse.shown
    assert worse.folded == ["Eye D2%: 98.0 against 96.0 Gy", "Lens D2%: 98.0 against 96.0 Gy"]


def test_many_goals_are_grouped_by_structure_and_only_misses_are_listed():
    findings = with_misses(*[("Cord", -2)] * 12, ("Cord", 0.5), *[("Eye", -3)] * 11, ("Eye", -1))
    lines = [" ".join(line.split()) for line in goal_table(findings).splitlines()]
    assert [line for line in lines if re.match("Cord|Eye", line)] == [
        "Cord 12 of 13 Dmean <= 20 Gy -0.50 Gy",
        "Eye 12 of 12 Dmean <= 20 Gy +1.00 Gy",
        "Cord Dmean <= 20 Gy 20.50 Gy -0.50 Gy MISSED",
    ]
    inks = structure_inks(findings.structures)
    assert [each.get_text() for each in dvh_chart(findings, inks).axes[0].texts] == ["13✗"]

    spare_gy = np.array([np.arange(25.0), 30 - np.arange(25.0)])
    solution = replace(make_findings().solution, history_spare_gy=spare_gy)
    chart = convergence_chart(replace(findings, solution=solution), inks)
    assert [each.get_text() for each in chart.legends[0].get_texts()] == [
        "Cord: the tightest of 13 goals",
        "Eye: the tightest of 12 goals",
    ]
    assert [list(line.get_ydata()) for line in chart.axes[0].lines[:2]] == [[0, 18], [13, 6]]


def test_each_beam_has_its_gantry_couch_and_collimator_angles():
    def beam(number, *angles_deg):
        fixed = "linac", (6, True), 100, 25, "HFS", frozenset(), (0, 0, 0), 1000, np.array([0, 1])
        return PhotonBeam(number, *fixed, np.array(angles_deg, float), np.zeros((2, 2, 2)), ())

    beams = beam(1, (100, 0, 20), (-100, 0, 20)), beam(2, (200, -10, 90), (200, -10, 90))
    facts, limits = DeliveryFacts("vmat", 200), usual_limits("agility")
    plan = MachinePlan("DVSF", beams, facts, limits, np.zeros((1, 3)), ())
    assert beam_rows(plan) == [
        ["Beam", "Gantry", "Couch", "Collimator", "MU a fraction"],
        ["Arc 1", "100° to 260° anticlockwise", "0°", "20°", "100.0"],
        ["Field 2", "200°", "350°", "90°", "100.0"],
    ]
    rows = delivery_rows((plan, replace(plan, beams=beams[:1])))
    assert [row[1] for row in rows[1:]] == ["1 arc and 1 field", "1 VMAT arc"]


def test_the_methods_are_sentences_and_name_the_secondary_objective():
    facts = {"Course": "25 fractions; 50 Gy to PTV", "Beams": "1 VMAT arc, at gantry 0° to 90°"}
    facts |= {"Energy": "6 MV photons", "MU": "426 a fraction"}
    findings = replace(make_findings(), facts=facts)
    assert "secondary objective" not in methods_paragraph(findings)  # the published solver has none
    solution = replace(findings.solution, solver="accelerated")
    text = methods_paragraph(replace(findings, solution=solution))
    assert "a fixed secondary objective favoured even target doses" in text
    assert (
        "The prescribed dose was 50 Gy to PTV. The course had 25 fractions. The plan had 1 VMAT "
        "arc, at gantry 0° to 90°. It used 6 MV photons. The monitor units were 426 a fraction."
    ) in text


@pytest.mark.parametrize(
    ("top_gy", "levels_gy"),
    [(109.6, [100, 80, 60, 40, 20]), (80, [70, 60, 50, 40, 30, 20, 10]), (0, [])],
)
def test_a_total_has_round_isodoses_up_to_its_own_maximum(top_gy, levels_gy):
    assert [each.dose_gy for each in round_levels(top_gy)] == levels_gy
