"""A session as the page is sent it."""

from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

from pipeline import report
from pipeline.evaluation import ScoredPlan
from pipeline.live.actions import BEAMS
from pipeline.prescription import GoalLine
from pipeline.workflows import Moment, Session, by_priority

Data = dict[str, Any]


class Presenter:
    def __init__(self, session: Session) -> None:
        self._session, patient = session, session.opened.inputs.case.patient
        self._inks = report.structure_inks(patient.structures)
        self._ct = patient.ct_for_display(session.warnings.append)
        self._contents = list(session.opened.contents())
        self._has_beams = session.opened.has_beams
        study = None if session.opened.request.anonymous else patient.study
        self.page = report.render_live_page(study, patient.structures, self._inks, self._ct)
        self._numbers: WeakKeyDictionary[object, int] = WeakKeyDictionary()
        self._count = count(1)

    def state(self) -> Data:
        with (session := self._session).lock:
            version, job, opened = session.version, session.jobs.running, session.opened
            sources = {"prescription": session.file.stated, "reference": opened.inputs.references}
            return {
                "version": version,
                "contents": self._contents,
                "sources": [*(name for name, each in sources.items() if each), "nothing"],
                "job": job and {"title": job.title, "note": job.note, "canStop": job.can_stop},
                "error": session.error,
                "message": session.message,
                "warnings": session.warnings,
                "canUndo": bool(session.history),
                "kept": [*session.kept],
                "comparable": [*session.comparable],
                "compareWith": session.compare_with,
                "hasReport": "report.html" in session.exported,
                "started": session.now is not None,
                **(self._of_moment(session.now) if session.now else {}),
            }

    def doses(self) -> Data | None:
        """For the viewer: the last finished plan or, before there is one, the preview."""
        with (session := self._session).lock:
            now, preview, other = session.now, session.preview, self._other()
        made, case = (now.made, now.asked.case) if now else (None, None)
        if made:
            return report.viewer_doses(made.solved.findings, other, self._ct)
        if preview and case:
            return report.viewer_doses(preview.findings(case), None, self._ct)
        return None

    def preview(self) -> Data | None:
        preview = self._session.preview
        return report.pack_dose(preview.dose_gy, preview.grid) if preview else None

    def _number(self, thing: object | None) -> int:
        """By which the page knows whether it has to fetch a dose again."""
        if thing is not None and thing not in self._numbers:
            self._numbers[thing] = next(self._count)
        return 0 if thing is None else self._numbers[thing]

    def _other(self) -> ScoredPlan | None:
        compared, now = self._session.compared, self._session.now
        return compared.plan if compared and now and compared.made is now.made else None

    def _of_moment(self, now: Moment) -> Data:
        session, asked, other = self._session, now.asked, self._other()
        findings = now.made.solved.findings if now.made else None
        dvhs = (
            session.preview.dvhs if session.preview else findings.plans[0].dvhs if findings else {}
        )
        tradeoff, planned = session.tradeoff, findings if now.is_planned else None
        points = tradeoff.points if tradeoff else []
        lacks_beams = not (self._has_beams or "beams" in asked.edited.rest)
        return {
            "lines": [self._of_line(line, now, other) for line in by_priority(asked.edited)],
            "fault": asked.fault,
            "fractions": asked.edited.rest.get("fractions", ""),
            "hasPriors": "prior" in asked.edited.rest,
            "beams": [*BEAMS] * lacks_beams,
            "isExported": now.is_planned and session.exported_plan is now.made,
            "saved": session.file.holds(asked.edited),
            "plan": planned and report.plan_view(planned, other),
            "conflicts": report.conflicts_view(planned, asked.place_of) if planned else [],
            "warnings": now.made.warnings
            if now.made and planned
            else [*session.warnings, *asked.warnings],
            "curves": report.curves(dvhs, self._inks),
            "otherCurves": report.curves(other.dvhs if other else {}, self._inks),
            "doses": f"{self._number(now.made)} {self._number(other and session.compared)}",
            "preview": self._number(session.preview),
            "tradeoff": report.tradeoff_view(points) | {"chosen": tradeoff.chosen}
            if tradeoff and points
            else None,
        }

    def _of_line(self, line: GoalLine, now: Moment, other: ScoredPlan | None) -> Data:
        case, goals = now.asked.case, []
        plan = now.made.solved.findings.plans[0] if now.made else None
        for goal in now.asked.goals.get(line.key, ()):
            assert case is not None
            structure, place = case.named[goal.subject], case.prescription.goals.index(goal)
            view = report.goal_view(
                goal, structure.volume_cc, plan.dvhs.get(structure.name) if plan else None
            )
            view |= {"roi": structure.name, "colour": report.colour_of(structure.name, self._inks)}
            if plan and now.is_planned:
                view["result"] = report.result_view(plan, place)
                view["other"] = other and report.result_view(other, place)
            goals.append(view)
        return {
            "key": line.key,
            "structure": line.structure,
            "isModel": line.model is not None,
            **{
                key: line.table.get(key, "")
                for key in ("goal", "priority", "acceptable", "total", "points")
            },
            "faults": now.asked.faults.get(line.key, {}),
            "goals": goals,
        }
