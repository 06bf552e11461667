"""The viewer in a real browser, against the DICOM files as pydicom reads them."""

import json
import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pydicom
import pytest
from scipy.interpolate import RegularGridInterpolator

import pipeline
from dicom_io import CtVolume, Grid
from pipeline.evaluation.places import Place, Places
from pipeline.report import page as page_module
from pipeline.report import structure_inks
from pipeline.report.colours import ISODOSE_COLOURS
from pipeline.report.planes import packing
from tests import dicom_files, phantom
from tests.report.test_comparison import compared
from tests.report.test_page import make_findings, page_of


def opened(browser, path):
    page = browser.new_page(viewport={"width": 1366, "height": 700})
    page.on("pageerror", lambda error: pytest.fail(str(error)))
    page.goto(path.as_uri())
    page.wait_for_selector("#viewer[data-ready]")
    return page


def reading(page, which="#at-cross"):
    """The values by their labels, and the place."""
    *parts, place = page.inner_text(which).replace("−", "-").split(" · ")
    pairs = (part.rpartition(": ")[::2] for part in parts)
    values = {label or "HU": float(text.split()[0]) for label, text in pairs if text[0] not in "on"}
    return values, np.array(re.findall(r"-?[\d.]+", place), float)


def pixels(page, row=0):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
    return (
        page.locator("#viewer .row").nth(row).locator("canvas").first.evaluate("c => c.toDataURL()")
    )


def test_a_click_leads_to_the_dose_that_the_file_has(patient, browser):
    dicom_files.write_dose(patient / "clinic.dcm", dicom_files.base_dose_gy())
    pipeline.plan(patient)
    file = pydicom.dcmread(patient / "results/rtdose.dcm")
    dose_gy = file.pixel_array * float(file.DoseGridScaling)
    x_mm, y_mm, z_mm = map(float, file.ImagePositionPatient)
    axes_mm = (
        z_mm + np.array(file.GridFrameOffsetVector, float),
        y_mm + float(file.PixelSpacing[0]) * np.arange(file.Rows),
        x_mm + float(file.PixelSpacing[1]) * np.arange(file.Columns),
    )
    dose_at = RegularGridInterpolator(axes_mm, dose_gy)
    figures = phantom.record(patient / "results")["plans"][0]["structures"]
    page = opened(browser, patient / "results/report.html")

    page.click("header >> text=The hot spot")
    values, at_mm = reading(page)
    assert values["DVSF"] == pytest.approx(dose_gy.max(), abs=0.011) == dose_at(at_mm[::-1])[0]
    assert page.locator("#viewer").bounding_box()["y"] == pytest.approx(0, abs=2)
    key = page.locator("#viewer .key").bounding_box()
    assert key["y"] + key["height"] <= page.viewport_size["height"]
    within = "Target, Body" if np.hypot(at_mm[0] - 6, at_mm[1] + 3) < 10 else "Body"
    assert f"({dose_gy.max() / 50:.0%} of 50), in {within}." in page.inner_text("header")

    for link, expected_gy in (
        ("#viewer >> text=Coldest point of Target", figures["Target"]["Dmin"]),
        ("#goals tr:has-text('Organ') a", figures["Organ"]["Dmax"]),
    ):
        page.locator(link).first.click()
        exact_mm = json.loads(page.locator(link).first.get_attribute("data-at"))
        assert reading(page)[0]["DVSF"] == pytest.approx(expected_gy, abs=0.02)
        assert dose_at(exact_mm[::-1])[0] == pytest.approx(expected_gy, abs=0.02)


@pytest.mark.parametrize("pooled", [1, 2])
def test_the_planes_are_linked_and_the_pointer_reads_dose_and_hu(
    tmp_path, browser, pooled, monkeypatch
):
    grid = Grid((-30, -30, -10), (1, 1, 1), (21, 60, 60))
    z_mm, y_mm, x_mm = np.meshgrid(*(grid.centres_mm(axis) for axis in (2, 1, 0)), indexing="ij")
    monkeypatch.setattr(packing, "_MOST_VOXELS", grid.voxel_count / pooled**2)
    page_of(
        compared(("A", "B")),
        tmp_path,
        CtVolume(grid, (2 * x_mm + 4 * y_mm + 50 * z_mm).astype(np.int16)),
    )
    page = opened(browser, tmp_path / "report.html")
    page.locator("#viewer").scroll_into_view_if_needed()
    assert ("mean of 2 × 2" in page.inner_text("#viewer .note")) == (pooled == 2)

    axial, coronal, _ = page.locator("#viewer .row").first.locator("canvas").all()
    box = coronal.bounding_box()
    coronal.hover(position={"x": box["width"] / 2 + 20, "y": box["height"] / 2 - 10})
    values, (x, y, z) = reading(page, "#at-pointer")
    assert x > 2 and z > 1  # the patient's left is at the right, and the head is up
    assert values["DVSF"] == pytest.approx(60 + 3 * x, abs=0.2)
    assert values["DVSF minus =Clinic"] == pytest.approx(-values["DVSF"] / 10, abs=0.02)
    slice_z = round((values["HU"] - 2 * x - 4 * y) / 50)
    assert abs(slice_z - z) <= 0.5  # z is shown rounded, so it can lie midway
    assert values["HU"] == pytest.approx(2 * x + 4 * y + 50 * slice_z, abs=3.3 * pooled)

    before = pixels(page)
    page.mouse.down(), page.mouse.up()
    assert f"z = {z:.1f} mm" in page.inner_text(".slice") and pixels(page) != before
    axial.click()
    page.mouse.wheel(0, -100)
    page.wait_for_selector(f".slice:has-text('z = {slice_z + 1:.1f} mm')")
    page.keyboard.press("End")
    assert reading(page)[1][2] == 10 and page.get_attribute(".slice input", "max") == "20"

    page.keyboard.press("Home"), page.locator(".slice input").first.fill("10")
    seen = {pixels(page)}
    for change in (
        lambda: page.fill("#level", "200"),
        lambda: page.uncheck("#wash"),
        lambda: page.uncheck("#lines"),
        lambda: page.click("#none"),
        lambda: page.click("#zoom-in"),
    ):
        change()
        seen.add(pixels(page))
    assert len(seen) == 6


def test_a_dose_that_does_not_fit_is_thinned_and_keeps_its_hot_spot(tmp_path, browser, monkeypatch):
    findings = make_findings()
    findings.plans[0].dose_gy[:] = np.random.default_rng(0).uniform(0, 60, (11, 21, 21))
    findings.plans[0].dose_gy[5, 9, 13] = 77.77
    findings = replace(findings, places=Places((Place("Hot spot", (6, -2, 0)),)))
    monkeypatch.setattr(
        page_module, "MOST_BYTES", len(page_of(findings, tmp_path).encode()) - 22_000
    )
    assert "from one dose voxel in" in page_of(findings, tmp_path)
    page = opened(browser, tmp_path / "report.html")
    page.click("#viewer >> text=Hot spot")
    assert reading(page)[0]["DVSF"] == 77.77


def test_isodoses_reach_the_real_maximum(tmp_path):
    percents = re.findall(r"Gy \((\d+)%\)", page_of(make_findings(), tmp_path))
    assert percents[0] == "199" and {"107", "100", "10"} < set(percents)


def as_a_dichromat_sees(colour, mix):
    """Viénot, Brettel and Mollon (1999): red and green collapse into one mix of the two."""
    red, green, blue = (np.array([*bytes.fromhex(colour[1:])]) / 255) ** 2.2
    return 255 * np.array([mix * red + (1 - mix) * green] * 2 + [blue]) ** (1 / 2.2)


@pytest.mark.parametrize("mix", [0.112, 0.293])
def test_neighbours_of_one_colour_are_told_apart_by_any_eye(mix):
    colours = [
        ink.colour for ink in structure_inks(make_findings(tuple("ABCDEF")).structures).values()
    ]
    pairs = [*combinations(colours, 2), *((a, b) for a in colours for b in ISODOSE_COLOURS)]
    for pair in pairs:
        one, other = (as_a_dichromat_sees(colour, mix) for colour in pair)
        assert np.linalg.norm(one - other) > 30, pair
