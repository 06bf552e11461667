"""How soon the live page answers a goal that is made 2% stricter, beside the plain command.

python -m benchmarks.live PATIENT_DIR

It needs Playwright, and chromium on PATH. The times are taken in the browser.
"""

import argparse
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.common import print_table, run_command

_LIMIT = re.compile(r"([<>])= ([\d.]+)")
# From the edit to the frame with other curves, and to the frame with the verdict.
_TIMED_EDIT = """([field, text]) => new Promise((done) => {
  const curves = () => [...document.querySelectorAll("#dvh .curve.plan")]
    .map((each) => each.getAttribute("d")).join();
  const before = curves(), start = performance.now();
  const seconds = () => (performance.now() - start) / 1e3;
  let moved = null;
  field.value = text;
  field.dispatchEvent(new Event("change", { bubbles: true }));
  const look = () => {
    if (moved === null && curves() !== before) moved = seconds();
    if ("busy" in document.body.dataset) requestAnimationFrame(look);
    else done([moved, seconds()]);
  };
  requestAnimationFrame(look);
})"""


@contextmanager
def serving(*words: object) -> Iterator[str]:
    """The link of `dvsf open` with these arguments. Ctrl-C must end it cleanly."""
    command = [sys.executable, "-m", "pipeline", "open", *map(str, words), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as server:
        try:
            assert server.stdout is not None
            yield server.stdout.readline().split()[-1]
        finally:
            server.send_signal(signal.SIGINT)
            said, _ = server.communicate(timeout=60)
    assert server.returncode == 0 and "The page is closed." in said


def settle(page: Any) -> str:
    """Wait until the page has no work left. Returns its verdict."""
    page.wait_for_selector("body:not([data-busy])", timeout=300_000)
    return str(page.inner_text("#status"))


def main() -> None:
    from playwright.sync_api import sync_playwright

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    with tempfile.TemporaryDirectory() as out:
        plain_s = min(run_command(folder, "--out", out).wall_s for _ in range(3))
    with serving(folder) as link, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(link)
        page.click("[data-source=prescription]")
        settle(page)
        edits = [_edit(page, line) for line in page.query_selector_all("#lines-of-goals .line")]
    rows = [
        [name, verdict, *("never" if s is None else f"{s / plain_s:.3f}" for s in times_s)]
        for name, verdict, *times_s in edits
    ]
    print(f"The plain command takes {plain_s:.2f} s. The times below are shares of that.")
    print_table(["New goal", "Verdict", "The DVH moves", "The plan is final"], rows)
    *_, moved_s, final_s = zip(*edits, strict=True)
    for title, times_s in (("The DVH moves", moved_s), ("The plan is final", final_s)):
        shares = [each / plain_s for each in times_s if each is not None]
        print(f"{title} after {median(shares):.3f} as a median, and {max(shares):.3f} at most.")


def _edit(page: Any, line: Any) -> tuple[str, str, Any, float]:
    """Each edit is undone, so that all start from the prescription's plan."""
    field = line.query_selector("[name=goal]")
    text = _LIMIT.sub(
        lambda m: f"{m[1]}= {float(m[2]) * (0.98 if m[1] == '<' else 1.02):.4g}",
        field.input_value(),
    )
    page.wait_for_timeout(1500)  # the viewer is still drawing the last plan
    moved_s, final_s = page.evaluate(_TIMED_EDIT, [field, text])
    name, verdict = line.query_selector("[name=structure]").input_value(), settle(page)
    page.click("#undo")
    settle(page)
    return f"{name}: {text}", verdict, moved_s, final_s


if __name__ == "__main__":
    main()
