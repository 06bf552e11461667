"""What can be done in a live session, without a browser."""

import time
import tomllib

import numpy as np
import pytest

import pipeline
from dicom_io import InputError, read_dose
from pipeline.core import Workers
from pipeline.live.state import Presenter
from pipeline.workflows import PlanRequest, Session, by_priority, open_for_editing
from tests import phantom
from tests.workflows.test_priors import PRIOR, write_prior


@pytest.fixture
def begin(patient):
    sessions = []

    def begin(source="prescription"):
        opened = open_for_editing(PlanRequest(patient_dir=patient), lambda _: None)
        sessions.append(session := Session(opened, workers, []))
        session.start(source)
        settled(session)
        return session

    with Workers(1) as workers:
        yield begin
        for session in sessions:
            session.jobs.close()


def settled(session):
    while session.jobs.running:
        time.sleep(0.01)
    assert not session.error
    return Presenter(session).state()


def dose_gy(session):
    return session.now.made.solved.findings.plans[0].dose_gy


def test_an_export_is_what_the_command_writes(begin, patient, tmp_path):
    (session := begin()).export()
    settled(session)
    pipeline.plan(patient, out=tmp_path / "command", threads=1)
    folders = patient / "results", tmp_path / "command"
    ours, theirs = ({path.name for path in each.iterdir()} for each in folders)
    assert ours == theirs
    np.testing.assert_allclose(*(read_dose(each / "rtdose.dcm").dose_gy for each in folders))


def test_undo_brings_back_the_goals_with_their_very_plan(begin):
    before = dose_gy(session := begin())
    session.set_limit(0, 0, False, 52)
    assert settled(session)["lines"][0]["goal"] == "D95% >= 52 Gy"
    assert dose_gy(session) is not before
    session.undo()
    assert settled(session)["lines"][0]["goal"] == "D95% >= 50 Gy" and dose_gy(session) is before


def test_no_verdict_is_shown_or_exported_for_goals_that_were_not_planned(begin):
    (session := begin()).set_line(None, "Nothing", {"goal": "Dmax <= 1 Gy"})
    state = settled(session)
    assert state["plan"] is None and "Nothing" in state["lines"][-1]["faults"]["structure"]
    for refused in (session.export, session.save):
        with pytest.raises(InputError, match="fault"):
            refused()


def test_the_last_of_many_quick_edits_is_the_one_planned(begin):
    session = begin()
    for limit_gy in (40, 45, 30, 53):
        session.set_limit(0, 0, False, limit_gy)
    settled(session)
    verdict = session.now.made.solved.findings.plans[0].verdicts[0]
    assert verdict.goal.dose_gy == 53 and verdict.achieved >= 53


def test_moving_a_goal_up_makes_it_win_a_conflict(begin):
    (session := begin()).set_line(3, "Organ", {"goal": "Dmax <= 0.2 Gy"})
    session.move_line(3, up=True)
    first = settled(session)["lines"][0]
    assert (first["priority"], first["goals"][0]["result"]["state"]) == (1, "met")
    session.move_line(0, up=True)
    session.move_line(0, up=True)
    session.move_line(0, up=True)
    assert [line.key for line in by_priority(session.now.asked.edited)][:2] == [0, 3]
    assert settled(session)["lines"][0]["goals"][0]["result"]["state"] == "met"


def test_goals_from_the_reference_are_met(begin, patient):
    pipeline.plan(patient)
    (patient / "reference").mkdir()
    (patient / "results/rtdose.dcm").rename(patient / "reference/dose.dcm")
    state = settled(begin("reference"))
    assert len(state["lines"]) > 4 and state["plan"]["state"] == "met"


def test_a_total_goal_is_edited_and_saved_with_its_prior(begin, patient):
    write_prior(patient)
    path = patient / "prescription.toml"
    path.write_text(phantom.PRESCRIPTION + PRIOR, encoding="utf-8")
    (session := begin()).set_line(None, "Organ", {"goal": "Dmax <= 60 Gy", "total": True})
    shown = settled(session)["lines"][-1]["goals"][0]["result"]["achieved"]
    session.save()
    assert 44 < float(shown.split()[0]) <= 60  # the prior course alone peaks at 45 Gy
    assert pipeline.plan(patient).goals[-1].met and PRIOR in path.read_text(encoding="utf-8")


def test_a_sheet_is_saved_as_toml_and_kept_beside_it(begin, patient):
    (patient / "prescription.toml").unlink()
    sheet = "Structure,Goal\nTarget,D95% >= 50 Gy\n"
    (patient / "prescription.csv").write_text(sheet, encoding="utf-8")
    (session := begin()).set_limit(0, 0, False, 48)
    session.save()
    saved = tomllib.loads((patient / "prescription.toml").read_text(encoding="utf-8"))
    assert saved["goals"] == {"Target": ["D95% >= 48 Gy"]}
    assert (patient / "prescription.previous.csv").read_text(encoding="utf-8") == sheet


def test_a_change_in_an_editor_is_read_again_or_told_of(begin, patient):
    session, path = begin(), patient / "prescription.toml"
    path.write_text(phantom.PRESCRIPTION.replace("50 Gy", "49.5 Gy"), encoding="utf-8")
    assert not settled(session)["saved"]
    session.start("prescription")
    assert settled(session)["lines"][0]["goal"] == "D95% >= 49.5 Gy"
    path.write_text(phantom.PRESCRIPTION, encoding="utf-8")
    session.save()
    assert "changed outside this page" in session.message and settled(session)["saved"]


def test_saving_follows_a_link_and_leaves_a_read_only_file(begin, patient, tmp_path):
    shared = (patient / "prescription.toml").rename(tmp_path / "shared.toml")
    (patient / "prescription.toml").symlink_to(shared)
    (session := begin()).set_limit(0, 0, False, 48)
    shared.chmod(0o444)
    with pytest.raises(InputError, match="read-only"):
        session.save()
    shared.chmod(0o644)
    session.save()
    assert "48 Gy" in shared.read_text(encoding="utf-8")


def test_the_slider_of_a_tradeoff_takes_a_plan_with_its_limits(begin):
    (session := begin()).trade_off((3, 0), (0, 0), 2)
    points = settled(session)["tradeoff"]["points"]
    session.set_limit(0, 0, False, 56)  # it is still being solved
    session.choose_point(1)
    state = settled(session)
    assert state["plan"]["state"] == "met" and points[1]["vary"] < points[0]["vary"]
    assert state["lines"][3]["goal"] == f"Dmean <= {points[1]['limit']:g} Gy"
