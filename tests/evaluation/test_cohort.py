"""cohort.csv and cohort.html, from made-up results."""

import csv
import json
import re

import numpy as np
import pytest
from scipy import stats

from pipeline.core import write_csv
from pipeline.evaluation import (
    PatientOutcome,
    match_plans,
    paired_differences,
    population_bands,
    read_figures,
)
from pipeline.evaluation.cohort.statistics import holm, mean_interval, signed_rank_p
from pipeline.workflows.cohort.summary import write_summary
from tests.report.test_controls import LONG_NAME, overflows


def plan(label, mean_gy, roi, unit, **goal):
    verdict = {"achieved": mean_gy, "unit": "Gy", "met": mean_gy <= 20}
    return {
        "label": label,
        "dose_unit": unit,
        "structures": {roi: {"volume_cc": 5.0, "Dmean": mean_gy, "Dmax": 2 * mean_gy, "D2%": None}},
        "indices": {"targets": {}, "integral_gy_l": None, "inside": ""},
        "goals": [{"structure": "Cord", "goal": "Dmean <= 20 Gy"} | verdict | goal],
    }


def patient(root, name, means_gy, roi="Cord", unit="Gy", **goal):
    """Each DVH falls in a straight line to twice its mean. `unit` and `goal` are the first's."""
    folder = root / name
    folder.mkdir()
    (label, first_gy), *others = means_gy.items()
    plans = [plan(label, first_gy, roi, unit, **goal), *(plan(*each, roi, "Gy") for each in others)]
    record = {"plans": plans, "names": {"Cord": roi}, "warnings": []}
    (folder / "result.json").write_text(json.dumps(record), encoding="utf-8")
    rows = [
        (label, roi, *point)
        for label, mean_gy in means_gy.items()
        for point in ((0, 100), (2 * mean_gy, 0))
    ]
    write_csv(folder / "dvh.csv", ("plan", "structure", "dose_gy", "volume_percent"), rows)
    return PatientOutcome(name, folder)


def summarise(folder, outcomes):
    lines = write_summary(folder, outcomes)
    with (folder / "cohort.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return lines, rows, (folder / "cohort.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("count", [2, 3, 8, 40])
def test_statistics_agree_with_scipy(count):
    values = list(np.random.default_rng(count).normal(0.5, 1, count))
    assert signed_rank_p(values) == pytest.approx(stats.wilcoxon(values, method="exact").pvalue)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values) == pytest.approx(tuple(expected))


def test_ties_and_zeros_are_exact():
    # The ranks are 1.5, 1.5, 3 and 4; three of 16 subsets sum to 1.5 or less.
    assert signed_rank_p([0, 1, -1, 2, 3]) == 6 / 16


def test_nothing_to_test():
    assert [signed_rank_p(each) for each in ([], [1.0], [0.0, 0.0])] == [None] * 3
    assert mean_interval([1.0]) is None
    assert mean_interval([0.0, 0.0]) == (0, 0)


def test_holm():
    assert holm([0.04, None, 0.01, 0.03]) == pytest.approx([0.06, None, 0.03, 0.06])


def test_rois_and_references_are_matched_across_patients(tmp_path):
    outcomes = [
        patient(tmp_path, "a é#", {"DVSF": 10, "old": 21}, roi="=<b>cord"),
        patient(tmp_path, "b", {"DVSF": 20, "clinic": 23}),
        patient(tmp_path, "c", {"DVSF": 30, "clinic": 31}, roi="Myelon"),
        PatientOutcome("d", tmp_path / "d", failure="<script>no matrix"),
    ]
    lines, rows, page = summarise(tmp_path, outcomes)
    assert lines[:2] == ["3 of 4 patients planned.", "DVSF, Gy: all goals met in 2 of 3."]
    keys = {(row["patient"], row["plan"], row["structure"], row["metric"]) for row in rows}
    assert len(keys) == len(rows) == 3 * 2 * 5
    assert {key[1:3] for key in keys} == {("DVSF", "Cord"), ("Reference 1", "Cord")}
    assert rows[0]["roi"] == "'=<b>cord"
    assert 'href="a%20%C3%A9%23/report.html"' in page
    assert "&lt;script&gt;no matrix" in page and "<script>" not in page
    assert "1 test was made" in page and "2 of 3 (66.7%)" in page

    patients = match_plans([read_figures(each) for each in outcomes[:3]])
    (mean,) = paired_differences(patients)
    assert (mean.count, mean.median, mean.p, mean.holm_p) == (3, -3, 0.25, 0.25)
    band = population_bands(patients)["Cord"][0]
    at_10_gy = [np.interp(10, band.doses_gy, row) for row in band.quartiles_percent]
    assert at_10_gy == pytest.approx([62.5, 75, (75 + 250 / 3) / 2], abs=1e-3)


def test_labels_that_agree_are_matched_in_any_order(tmp_path):
    outcomes = [
        patient(tmp_path, "a", {"DVSF": 10, "x": 11, "y": 12}),
        patient(tmp_path, "b", {"DVSF": 10, "y": 12, "x": 11}),
        patient(tmp_path, "c", {"DVSF": 10, "y": 12}),
    ]
    found = paired_differences(match_plans([read_figures(each) for each in outcomes]))
    assert {(each.pairing.reference, each.count, each.median) for each in found} == {
        ("x", 2, -1),
        ("y", 3, -2),
    }


def test_kinds_of_dose_are_not_pooled(tmp_path):
    outcomes = [
        patient(tmp_path, "a", {"DVSF": 10, "x": 11}),
        patient(tmp_path, "b", {"DVSF": 10, "x": 11}, unit="Gy(RBE)"),
    ]
    found = paired_differences([read_figures(each) for each in outcomes])
    assert {(each.unit, each.count) for each in found} == {("Gy", 1), ("Gy(RBE) − Gy", 1)}
    assert "mixes Gy and Gy(RBE)" in summarise(tmp_path, outcomes)[2]


def test_a_robust_plan_is_judged_on_its_worst_case_and_compared_as_nominal(tmp_path):
    worst = {"robust": True, "nominal": 10, "achieved": 25, "met": False}
    outcome = patient(tmp_path, "a", {"DVSF": 10, "x": 11}, **worst)
    record = outcome.folder / "result.json"
    record.write_text(record.read_text("utf-8").replace("Dmean <=", "D5% <="), "utf-8")
    lines, rows, _ = summarise(tmp_path, [outcome])
    assert lines[1] == "DVSF, Gy, worst case: all goals met in 0 of 1."
    assert [row["value"] for row in rows if row["scenario"] == "worst case"] == ["25"]
    assert [each.median for each in paired_differences([read_figures(outcome)])] == [-1, -1]


def test_no_references(tmp_path):
    _, _, page = summarise(tmp_path, [patient(tmp_path, "a", {"DVSF": 0})])
    assert "No patient has a reference" in page


def test_all_patients_failed(tmp_path):
    lines, rows, page = summarise(
        tmp_path, [PatientOutcome("a", tmp_path / "a", failure="no matrix")]
    )
    assert (lines, rows) == (["0 of 1 patient planned."], [])
    assert "no matrix" in page


def test_the_page_has_a_matrix_and_a_point_for_each_patient(tmp_path):
    means_gy = {"a": 10, "b b": 22, "c": 30}
    outcomes = [
        patient(tmp_path, name, {"DVSF": gy, "Clinic": 20}, acceptable=gy < 25)
        for name, gy in means_gy.items()
    ]
    write_summary(tmp_path, outcomes)
    page = (tmp_path / "cohort.html").read_text(encoding="utf-8")
    matrix = page.partition('id="matrix"')[2].partition("</table>")[0]
    assert re.findall(r">([✓△✗] [\d.]+)<", matrix) == ["✓ 10.0", "△ 22.0", "✗ 30.0"]
    points = re.findall(r'href="([^"]+)"><circle cx="([\d.]+)" cy="([\d.]+)"', page)
    assert [url for url, *_ in points] == ["a/report.html", "b%20b/report.html", "c/report.html"]
    over_diagonal = np.array([100 - float(y) - float(x) for _, x, y in points])
    assert over_diagonal / over_diagonal[2] == pytest.approx([-1, 0.2, 1], abs=0.01)


def test_the_page_shows_every_goal_each_stop_and_the_digits_that_miss(tmp_path):
    outcomes = [patient(tmp_path, name, {"DVSF": 10.0}) for name in ("p1", "p2")]
    for outcome, stop in zip(outcomes, ("cycle_limit", "stalled"), strict=True):
        record = json.loads((path := outcome.folder / "result.json").read_bytes())
        near = {"structure": "Cord", "achieved": 67.96, "margin": -0.04, "unit": "Gy", "met": False}
        record["plans"][0]["goals"] = [near | {"goal": f"D{n}% >= 68 Gy"} for n in range(1, 76)]
        record["solver"] = {"stop": stop, "cycles": 3000}
        path.write_text(json.dumps(record), encoding="utf-8")
    lines, _, page = summarise(tmp_path, outcomes)
    matrix, stops = (page.split(f'id="{n}"')[1].split("</section>")[0] for n in ("matrix", "stops"))
    across = [table.count('class="upright"') for table in matrix.split("<table")]
    assert sum(across) == 75 and max(across) <= 15
    assert matrix.count("✗ 67.96<") == 150
    assert lines[-1] == "p1 stopped after 3000 cycles: the cycle limit was reached."
    assert "p1" in stops and "p2" not in stops


def test_patients_are_ranked_worst_first(tmp_path):
    means_gy = {"met": 10, "near": 21, "acceptable": 39, "far": 30, "twice": 20.5}
    outcomes = [
        patient(tmp_path, n, {"DVSF": gy}, limit=20, margin=20 - gy, acceptable=n == "acceptable")
        for n, gy in means_gy.items()
    ]
    record = json.loads((path := outcomes[-1].folder / "result.json").read_bytes())
    goals = record["plans"][0]["goals"]
    goals.append(goals[0] | {"goal": "V5Gy <= 20%", "unit": "%", "achieved": 20.8, "margin": -0.8})
    path.write_text(json.dumps(record), encoding="utf-8")
    ranking = summarise(tmp_path, outcomes)[2].split('id="ranking"')[1].split("</table>")[0]
    rows = [" ".join(re.sub("<[^>]*>", " ", row).split()) for row in ranking.split("<tr>")[2:]]
    assert [row.replace("&lt;", "<") for row in rows] == [
        "1 twice ✗ 2 missed Cord: V5Gy <= 20%, at 20.8% 4.0%",
        "2 far ✗ 1 missed Cord: Dmean <= 20 Gy, at 30.0 Gy 50.0%",
        "3 near ✗ 1 missed Cord: Dmean <= 20 Gy, at 21.0 Gy 5.0%",
        "4 acceptable △ 1 only acceptable Cord: Dmean <= 20 Gy, at 39.0 Gy 95.0%",
        "5 met ✓ All goals are met",
    ]


def test_the_page_fits_a_phone(tmp_path, browser):
    means_gy = {LONG_NAME: 25, "b": 10}
    write_summary(
        tmp_path, [patient(tmp_path, n, {"DVSF": gy, "Clinic": 20}) for n, gy in means_gy.items()]
    )
    page = browser.new_page()
    page.goto((tmp_path / "cohort.html").as_uri())
    assert overflows(page) == []
