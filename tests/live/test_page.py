"""`dvsf open` in a real browser."""

import re
import subprocess
import sys
import tomllib

import pytest

from benchmarks.live import serving, settle
from tests import dicom_files, phantom
from tests.workflows.test_deliverable import PHOTONS, written

HOSTILE = "<script>window.ran=1</script>"
STATED = """# Agreed at the meeting.
fractions = 5
[goals]
Target = ["D95% >= 50 Gy", "D2% <= 57 Gy"]  # the protocol's
# It lies to the right.
Organ = ["Dmax <= 20 Gy"]
"""


def opened(browser, link, faults):
    page = browser.new_page(viewport={"width": 1400, "height": 1000})
    page.on("pageerror", faults.append)
    page.on(
        "request", lambda r: r.url.startswith((link.split("?")[0], "data:")) or faults.append(r)
    )
    page.goto(link)
    page.wait_for_selector("#contents dt", state="attached")
    return page


def goals(page):
    return [each.input_value() for each in page.locator("#lines-of-goals [name=goal]").all()]


def type_goal(page, place, text):
    field = page.locator("#lines-of-goals [name=goal]").nth(place)
    field.fill(text)
    field.press("Enter")
    return settle(page)


def drag(page, name, pixels):
    box = page.locator(f"#dvh .mark[aria-label^='{name}'] circle").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + pixels, y, steps=4)
    page.mouse.up()
    settle(page)


def achieved(page):
    texts = page.locator("#lines-of-goals .result").all_inner_texts()
    return [float(re.search(r"[\d.]+", text)[0]) for text in texts]


def test_goals_are_edited_dragged_accepted_saved_and_exported(browser, patient):
    path, faults = patient / "prescription.toml", []
    path.write_text(STATED, encoding="utf-8")
    with serving(patient) as link:
        page = opened(browser, link, faults)
        assert "prescription.toml, with 3 goals" in page.inner_text("#contents")
        page.click("[data-source=prescription]")
        assert "All 3 goals are met" in settle(page)

        assert "fault" in type_goal(page, 0, "D95% >= plenty")
        assert "plenty" in page.locator("#lines-of-goals .fault").first.inner_text()
        assert "are met" in type_goal(page, 0, "D95% >= 51 Gy") and achieved(page)[0] >= 51

        drag(page, "Target: D95%", -12)
        assert 49 < float(goals(page)[0].split()[2]) < 50.5
        drag(page, "Organ", -60)
        dragged_gy = float(goals(page)[2].split()[2])
        assert 10 < dragged_gy < 17 and achieved(page)[2] <= dragged_gy

        assert "✗" in type_goal(page, 2, "Dmax <= 0.2 Gy")
        page.locator("#conflicts li", has_text="Organ").get_by_role("button").first.click()
        assert "All 3 goals are met" in settle(page)
        stated, shown = goals(page), achieved(page)
        assert 0.2 < float(stated[2].split()[2]) < dragged_gy

        page.reload()
        page.wait_for_selector("#viewer[data-shown]")
        for each in (page, opened(browser, link, faults)):
            assert (goals(each), achieved(each)) == (stated, shown)

        page.click("#save")
        page.click("#export")
        settle(page)
        with page.expect_popup() as report:
            page.click("#report")
        assert "All 3 goals are met" in report.value.inner_text("body")
        page.set_viewport_size({"width": 390, "height": 800})
        page.wait_for_timeout(200)
        assert page.evaluate("document.documentElement.scrollWidth") <= 390

    assert not faults
    expected = STATED.replace("D95% >= 50 Gy", stated[0]).replace("Dmax <= 20 Gy", stated[2])
    assert path.read_text(encoding="utf-8") == expected
    assert (patient / "prescription.previous.toml").read_text(encoding="utf-8") == STATED
    exported = phantom.record(patient / "results")["plans"][0]["goals"]
    assert [each["achieved"] for each in exported] == pytest.approx(shown, abs=0.011)


def test_the_judge_scores_an_export_as_the_page_showed_it(browser, patient):
    judge = dicom_files.real_data("nelms").parents[1] / "tools" / "judge.py"
    with serving(patient) as link:
        page = opened(browser, link, [])
        page.click("[data-source=prescription]")
        type_goal(page, 0, "D95% >= 51 Gy")
        page.click("#save")
        page.click("#export")
        settle(page)
        shown = achieved(page)
    files = (patient / name for name in ("rs.dcm", "results/rtdose.dcm", "prescription.toml"))
    said = subprocess.run([sys.executable, judge, *files], capture_output=True, encoding="utf-8")
    assert said.returncode == 0
    judged = [float(line.split()[-4]) for line in said.stdout.splitlines()]
    assert judged == pytest.approx(shown, abs=0.05)


def test_a_name_with_markup_stays_text_from_an_empty_start(browser, patient):
    (patient / "prescription.toml").unlink()
    ct, rois = dicom_files.write_ct(patient / "ct"), dict(phantom.ROIS)
    rois[HOSTILE] = rois.pop("Organ")
    dicom_files.write_structure_set(patient / "rs.dcm", rois, ct=ct, kinds={"Body": "EXTERNAL"})
    with serving(patient) as link:
        page = opened(browser, link, faults := [])
        assert HOSTILE in page.inner_text("#contents")
        page.click("[data-source=nothing]")
        for structure, goal in (("Target", "D95% >= 50 Gy"), (HOSTILE, "Dmax <= 0.2 Gy")):
            page.fill("#add [name=structure]", structure)
            page.fill("#add [name=goal]", goal)
            page.click("#add button")
        settle(page)
        assert HOSTILE in page.inner_text("#conflicts")
        page.fill("#keep input", HOSTILE)
        page.click("#keep button")
        type_goal(page, 1, "Dmax <= 9 Gy")
        page.select_option("#compare", HOSTILE)
        page.click("#save")
        settle(page)
        assert page.locator("#dvh .curve.other").count() == 3
        assert HOSTILE in page.inner_text("#lines-of-goals")
        assert page.evaluate("window.ran") is None and not faults
    saved = tomllib.loads((patient / "prescription.toml").read_text(encoding="utf-8"))
    assert saved["goals"][HOSTILE] == ["Dmax <= 9 Gy"]


def test_an_arc_plan_shows_its_progress_and_can_be_stopped(browser, tmp_path):
    folder = written(tmp_path / "patient", f"{PHOTONS}arc = [181, 179]\n")
    with serving(folder, "--algorithm", "pencil") as link:
        page = opened(browser, link, faults := [])
        page.click("[data-source=prescription]")
        page.wait_for_selector("#dvh .curve.plan", state="attached", timeout=300_000)
        assert "Solving" in page.inner_text("#status")
        page.click("#stop")
        assert "stopped early" in settle(page)
        assert page.is_visible("#solve") and page.is_enabled("#export") and not faults
