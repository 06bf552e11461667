"""`dvsf tradeoff`."""

import csv

import pytest

import pipeline
from tests import phantom
from tests.workflows.test_photons import run

GOALS = '[goals]\nTarget = ["Dmin >= {} Gy", "Dmax <= 57 Gy"]\nOrgan = ["Dmax <= {} Gy"]\n'
PAIR = "--vary", "organ: Dmax", "--against", "Target: Dmin"


def traded(patient, text):
    (patient / "prescription.toml").write_text(text, encoding="utf-8")
    assert run("tradeoff", patient, *PAIR, "--points", 3) == 0
    with (patient / "results/tradeoff/tradeoff.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_each_point_is_a_plan_and_no_plan_gets_beyond_its_bound(patient, tmp_path):
    rows, out = traded(patient, GOALS.format(48, 20)), patient / "results/tradeoff"
    vary, against, bound = ([float(r[key]) for r in rows] for key in ("vary", "against", "bound"))
    assert len(rows) == 3 and (out / "tradeoff.png").stat().st_size
    assert vary == sorted(vary, reverse=True) and against[0] > against[-1] + 1
    assert all(reached <= proved for reached, proved in zip(against, bound, strict=True))
    for row in rows:
        run("compare", patient, out / row["folder"] / "rtdose.dcm", "--out", tmp_path / "scored")
        found = phantom.record(tmp_path / "scored")["plans"][0]["goals"]
        expected = float(row["against"]), float(row["vary"])
        assert (found[0]["achieved"], found[2]["achieved"]) == pytest.approx(expected, abs=0.02)
    path = patient / "prescription.toml"
    path.write_text(GOALS.format(round(bound[-1], 2), round(vary[-1], 3)), encoding="utf-8")
    assert not all(goal.met for goal in pipeline.plan(patient).goals)


def test_goals_that_conflict_give_plans_too_and_a_second_run_replaces_them(patient):
    rows = traded(patient, GOALS.format(56, 0.2))
    assert [row["status"] for row in rows] == ["met"] * 3
    assert run("tradeoff", patient, *PAIR, "--points", 2) == 0
    names = sorted(path.name for path in (patient / "results/tradeoff").iterdir())
    assert names == ["point_1", "point_2", "tradeoff.csv", "tradeoff.png"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--vary", "Organ: D5%", "--against", "Target: D95%"], '"Organ: V20Gy", "Organ: Dmean"'),
        (["--vary", "Target: D95%", "--against", "Target: D95%"], "named twice"),
        ([*PAIR, "--points", 1], "Give 2 to 25"),
    ],
)
def test_a_bad_request_gets_one_message(patient, capsys, words, message):
    assert run("tradeoff", patient, *words) == 2
    assert message in capsys.readouterr().err and not (patient / "results").exists()
