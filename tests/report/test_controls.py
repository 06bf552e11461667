"""The viewer's read-outs, wheel and keys, and the page on a phone."""

import re
from dataclasses import replace

import numpy as np
import pytest

from tests.report.test_comparison import compared
from tests.report.test_page import page_of
from tests.report.test_viewer import opened, pixels, reading

LONG_NAME = "PTV_high_dose_minus_brainstem_and_chiasm_with_3mm"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """60 Gy at x = 0 against 66 Gy, on slices 2 mm apart."""
    findings = compared(("PTV", LONG_NAME))
    index = findings.comparisons[0].gammas[0].index
    index[:, :, 14:] = np.nan  # from x = 8 mm. It is 1.5 up to x = -8 mm, and 0.5 between.
    folder = tmp_path_factory.mktemp("report")
    page_of(replace(findings, facts={"Beams": LONG_NAME}), folder)
    return folder / "report.html"


def overflows(page):
    """What is wider than a phone, other than tables that say that they scroll."""
    page.set_viewport_size({"width": 390, "height": 800})
    return page.evaluate(
        """[...document.querySelectorAll("html, section:not(:has(.on-phone)), figure")]
        .filter((each) => each.scrollWidth > each.clientWidth + 1)
        .map((each) => each.id || each.tagName)"""
    )


def test_a_difference_has_one_name_and_sign_everywhere_and_the_cross_has_gamma(report, browser):
    page, name = opened(browser, report), "DVSF minus =Clinic"
    assert reading(page)[0][name] == pytest.approx(60 - 66, abs=0.011)
    assert name in page.locator("#viewer .title").all_inner_texts()[2]
    row = page.locator("#statistics .derived").first.inner_text().split("\t")
    assert row[1] == name and row[6] == "−6.00"  # Dmean
    assert name in (report.parent / "figures/difference_1.svg").read_text(encoding="utf-8")

    for x_mm, gamma in ((0, "0.50"), (-12, "1.50"), (12, "not counted")):
        page.locator(".slice input").last.fill(str((x_mm + 20) // 2))
        assert f"Gamma 3%/3mm: {gamma} ·" in page.inner_text("#at-cross")


def test_the_wheel_and_keys_go_through_slices_and_zoom_as_in_a_planning_system(report, browser):
    page = opened(browser, report)
    axial, coronal, _ = page.locator("#viewer .row").first.locator("canvas").all()
    axial.scroll_into_view_if_needed()
    box, scrolled = axial.bounding_box(), page.evaluate("scrollY")

    def wheel(*steps):
        for step in steps:
            page.mouse.wheel(0, step)
        pixels(page)

    def x_mm_at(share):
        pixels(page)
        page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2)
        return reading(page, "#at-pointer")[1][0]

    left_mm, right_mm = x_mm_at(0.25), x_mm_at(0.75)
    wheel(-100)  # with no click first
    assert reading(page)[1][2] == 2
    wheel(*[10] * 5)  # a touchpad's small steps add up to one slice
    assert reading(page)[1][2] == 0

    page.keyboard.down("Control"), wheel(-100), page.keyboard.up("Control")
    assert x_mm_at(0.25) > left_mm + 1
    assert x_mm_at(0.75) == pytest.approx(right_mm, abs=0.2)  # where the pointer was

    coronal.click()
    assert (
        coronal.evaluate("c => c.matches(':focus') && getComputedStyle(c).outlineStyle") == "solid"
    )
    y_mm = reading(page)[1][1]
    for key, moved_mm in (("ArrowUp", 2), ("PageDown", 0), ("ArrowDown", -2)):
        page.keyboard.press(key)
        assert reading(page)[1][1] == y_mm + moved_mm
    page.keyboard.press("0")
    assert x_mm_at(0.25) == left_mm
    page.keyboard.press("+")
    assert x_mm_at(0.25) > left_mm + 1
    page.keyboard.press("-")
    assert x_mm_at(0.25) == left_mm
    assert page.evaluate("scrollY") == scrolled


def test_the_report_fits_a_phone_with_each_result_in_sight(report, browser):
    page = opened(browser, report)
    assert overflows(page) == []
    boxes = [each.bounding_box() for each in page.locator("#goals td .result").all()]
    assert len(boxes) == 12 and max(box["x"] + box["width"] for box in boxes) <= 390
    assert re.search("Swipe .* sideways", page.inner_text("#statistics"))
