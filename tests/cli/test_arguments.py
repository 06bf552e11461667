"""The command line keeps what a release accepted."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline.__main__ import main

ROOT = Path(__file__).parents[2]
PATIENT = "--structures --ct-series"
REPORT = f"{PATIENT} --prescription --out --equal-coverage --relative-dose --anonymous --threads"
FLAGS = {
    "plan": f"{REPORT} --beamlets --reference --goals-from-reference --tighten --min-weight "
    "--robust --beam-doses --solver --cycles --time-limit",
    "compare": REPORT,
    "inspect": PATIENT,
    "beamlets": f"{PATIENT} --target --gantry --couch --from-plan --spot-spacing --layer-spacing "
    "--margin --range-shifter --no-range-shifter --voxel --beam-model --ct-curve --stopping-power "
    "--scenarios --setup-error --range-error --grids --out --threads",
    "example": "",
}
FLAGS["cohort"] = f"{FLAGS['plan']} --jobs --scheduler"


@pytest.mark.parametrize("command", FLAGS)
def test_each_command_keeps_its_flags_and_shows_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    usage = text.split("\n\n")[0]
    assert set(FLAGS[command].split()) <= set(re.findall(r"--[a-z-]+", usage))
    assert re.search(r"examples?:\n +dvsf ", text)


@pytest.mark.parametrize("words", [["--help"], ["plan", "--help"]])
def test_help_imports_nothing_slow(words):
    command = [sys.executable, "-X", "importtime", "-m", "pipeline", *words]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    imported = set(re.findall(rb"\| +(\w+)", run.stderr))
    assert b"argparse" in imported
    assert not imported & {b"scipy", b"numba", b"matplotlib"}
