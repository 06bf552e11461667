"""The report on several plans: its files, and its controls in a real browser."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from dicom_io import Study
from pipeline.evaluation import RESEARCH_ONLY, Findings, Gain, GammaIndex, PlanPair
from pipeline.evaluation.indices import Indices, TargetIndices
from pipeline.report import goal_table
from pipeline.report.planes.maps import gamma_wash
from pipeline.report.summary import changes_of
from tests.report.test_page import GRID, make_findings, page_of, read_csv

SCRIPT = "<script>console.error(1)</script>"


def compared(names: tuple[str, ...] = ("=1+1", SCRIPT), count: int = 2) -> Findings:
    """A plan of 60 Gy, against RBE-weighted ones of 66 on another grid."""
    findings = make_findings(names)
    indices = Indices({names[0]: TargetIndices(60, 0.8, 0.1, None)}, 12.5, names[0])
    first = replace(findings.plans[0], indices=indices)
    other = make_findings(names, 66).plans[0]
    other = replace(other, grid=replace(GRID, origin_xyz_mm=(-20, -18, -10)), indices=indices)
    stored = {names[0]: {"Dmean": 65.5}}
    other = replace(other, label="=Clinic", effective=True, notes=("Summed.",), stored=stored)
    index = np.full(GRID.shape_zyx, 0.5, np.float32)
    index[:, :, :7] = 1.5
    comparison = PlanPair(first, other, (GammaIndex(3, 3, other.grid, index, 4.0),))
    return replace(
        findings,
        plans=(first, *[other] * (count - 1)),
        comparisons=(comparison,) * (count - 1),
        gains=(Gain(names[0], "Dmean", 20, 15),),
    )


def test_terminal_sets_plans_side_by_side() -> None:
    findings = compared()
    text = goal_table(findings)
    assert re.search(r"Dmean <= 61 Gy +60.00 Gy +met +66.00 Gy\(RBE\) +MISSED", text)
    assert "66.7% pass (4% not covered" in text and "-25.0%" in text and "Summed." in text
    plans = tuple(replace(plan, verdicts=()) for plan in findings.plans)
    text = goal_table(replace(findings, plans=plans, solution=None))
    assert re.search(r"=Clinic +2.00 +36.30 +66.00 +97.68 +Gy\(RBE\)", text)


def test_tables_and_figures(tmp_path: Path) -> None:
    study = Study("1.2.3", attributes={"PatientName": "Roe^Jane", "PatientID": "X4711"})
    findings = replace(compared(), study=study)
    assert "Roe Jane" in page_of(findings, tmp_path)
    page = page_of(replace(findings, anonymous=True), tmp_path)
    assert "Roe Jane" not in page and "ID X4711" not in page
    assert all(text in page for text in ("−6.00", "65.50", "0.800", "12.50 Gy(RBE)", "−25.0%"))
    tables = {path.stem: read_csv(path) for path in tmp_path.rglob("*.csv")}
    assert set(tables) == {"dvh", "goals", "statistics", "indices", "gamma", "gains"}
    assert not any(cell[:1] == "=" for rows in tables.values() for row in rows for cell in row)
    assert ["'=Clinic", "'=1+1", "Dmean", "Gy(RBE)", "66", "6.0", "65.5"] in tables["statistics"]
    assert float(tables["gamma"][1][5]) == pytest.approx(200 / 3)
    for stem in ("dvh", "isodoses", "difference_1", "gamma_1"):
        text = "".join(ElementTree.parse(tmp_path / f"figures/{stem}.svg").getroot().itertext())
        assert RESEARCH_ONLY in text and ("Gy(RBE)" in text or stem == "gamma_1")


def test_only_failing_gamma_is_hatched() -> None:
    for index, shades in ((1.0, 1), (1.01, 2)):
        assert len(np.unique(gamma_wash(np.full((9, 9), index)))) == shades


def test_controls_work_offline_in_chromium(tmp_path: Path, browser) -> None:
    page_of(compared(), tmp_path)
    uri, problems, requests = (tmp_path / "report.html").as_uri(), [], []
    page, expect = browser.new_page(), pytest.importorskip("playwright.sync_api").expect
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(uri)
    labels = page.locator("#switches label").all_inner_texts()
    assert [label.strip() for label in labels] == ["=1+1", SCRIPT]

    page.locator("#switches input").first.uncheck()
    for number, display in enumerate(("none", "inline")):
        expect(page.locator(f"#dvh-plan-1-structure-{number}")).to_have_css("display", display)

    page.wait_for_selector("#viewer[data-ready]")
    area = page.locator("#dvh-area")
    box = area.bounding_box()
    area.hover(position={"x": box["width"] / 2, "y": box["height"] / 3}, force=True)
    name, first, second = page.locator("#readout").inner_text().splitlines()
    percent, _, dose_gy = map(float, re.findall(r"[\d.]+", first))
    assert name == SCRIPT and second.endswith("Gy(RBE)")
    assert dose_gy == pytest.approx(1.06 * 99 / 2, abs=0.3)
    assert percent == pytest.approx(100 * (1.5 - dose_gy / 60), abs=0.06)
    assert not problems
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [uri]


def test_the_top_says_what_is_better_and_what_is_worse() -> None:
    findings = compared(("PTV",))
    assert changes_of(findings) is None  # physical against RBE-weighted dose
    plans = findings.plans[0], replace(findings.plans[1], effective=False)
    changes = changes_of(replace(findings, plans=plans))
    assert "PTV D2%: 88.8 against 97.7 Gy" in changes.better.shown
    assert "PTV: Dmean <= 61 Gy is met, against missed" in changes.better.shown
    assert changes.worse.shown == [
        "PTV D98%: 31.2 against 34.3 Gy",
        "PTV Dmin: 30.0 against 33.0 Gy",
    ]
