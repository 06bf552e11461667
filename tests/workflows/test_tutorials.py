"""The tutorials' commands, run by a shell as a reader would."""

import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pydicom
import pytest

from tests import phantom

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="bash is not installed")


def follow(page, folder):
    """Each block must end with the exit status that its comment gives, or else with 0."""
    text, said = (ROOT / "docs" / page).read_text(encoding="utf-8"), ""
    for block in re.findall(r"```sh\n(.*?)```", text, re.S):
        script = f'set -e\ndvsf() {{ "{sys.executable}" -m pipeline "$@"; }}\n{block}'
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        done = subprocess.run(
            ["bash", "-c", script], cwd=folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == int("".join(re.findall(r"# exit status (\d)", block)) or 0), done
        said += done.stdout + done.stderr
    return text, said


def test_from_an_export_to_a_comparison(tmp_path):
    text, said = follow("tutorial-export.md", tmp_path)
    assert (tmp_path / "goals.toml").read_text(encoding="utf-8") in said
    for name in re.findall(r"`(?:new_plan/\w+/)?(\w+\.(?:svg|csv))`", text):
        assert list((tmp_path / "new_plan").glob(f"*/{name}"))
    (arc,) = pydicom.dcmread(tmp_path / "export/plan/rtplan.dcm").BeamSequence
    assert arc.ControlPointSequence[0].GantryRotationDirection == "CW"
    ours, theirs, _ = phantom.record(tmp_path / "new_plan")["plans"]
    assert theirs["label"] == "Example arc" and not all(goal["met"] for goal in theirs["goals"])
    page = (tmp_path / "new_plan/report.html").read_text(encoding="utf-8")
    top = page.partition("<header>")[2].partition("</header>")[0]
    for fact in (
        "1 VMAT arc, at gantry 181° to 179° clockwise (collimator 20°)",
        "6 MV",
        f"{ours['delivery']['mu']:.0f} a fraction",
        "30 fractions",
    ):
        assert fact in top and fact in page.partition('id="methods"')[2]


def test_after_a_conflict(tmp_path):
    (tmp_path / "example_patient").symlink_to(ROOT / "example_patient")
    text, said = follow("tutorial-conflict.md", tmp_path)
    shown, found = (
        [float(gy) for gy in re.findall(r"would hold at ([\d.]+) Gy", each)]
        for each in (text, said)
    )
    assert found == pytest.approx(shown, rel=0.04)
    assert not re.search(r"BrainStem rises .* gave way to BrainStem", said)


def test_a_reirradiation(tmp_path):
    (tmp_path / "example_patient").symlink_to(ROOT / "example_patient")
    text, said = follow("tutorial-reirradiation.md", tmp_path)
    assert re.search(r"Prior course 1 is .*", text)[0] in said
    row = r"(?m)^(?:BrainStem|OpticChiasm) .* ([\d.]+) Gy EQD2\(2\) +([\d.]+) Gy EQD2\(2\) +met$"
    shown, found = (
        [float(gy) for pair in re.findall(row, each) for gy in pair] for each in (text, said)
    )
    assert len(shown) == 4 and found == pytest.approx(shown, rel=0.1)
    for name in re.findall(r"`(today/results/[\w.]+)`", text):
        assert (tmp_path / name).is_file()
    page = (tmp_path / "today/results/report.html").read_text(encoding="utf-8")
    for heading in re.findall(r"(?m)^\d\. \*\*(.*?)\.\*\*", text):
        assert f"<h2>{heading}" in page
    (course,) = phantom.record(tmp_path / "today/results")["priors"]["courses"]
    assert course["registration"]["rotation_xyz_deg"] == pytest.approx([0, 0, 5], abs=0.5)
    assert math.hypot(*course["registration"]["shift_xyz_mm"]) == pytest.approx(15, abs=1)
