"""A live session: the goals as they stand, their plan, and all that can be done with them.

It holds all the state, so a page that is reloaded, or opened twice, loses nothing. Its methods
return at once, and leave long work to one thread. A request that cannot be met raises InputError.
"""

import threading
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path

from dicom_io import InputError, own_files
from pipeline.core import CourseDose, Goal, Workers
from pipeline.evaluation import ScoredPlan, TradeoffPoint
from pipeline.export import check_writable
from pipeline.prescription import EditedPrescription, GoalLine
from pipeline.structures import Case
from pipeline.workflows.editing.jobs import Job, Jobs
from pipeline.workflows.editing.lines import Asked, moved, read_lines
from pipeline.workflows.editing.opening import OpenedPatient
from pipeline.workflows.editing.planner import MadePlan, Planner
from pipeline.workflows.editing.preview import Preview, Previews
from pipeline.workflows.editing.saving import PrescriptionFile
from pipeline.workflows.editing.tradeoff import (
    require_pair,
    require_points,
    tradeoff_plans,
)
from pipeline.workflows.results import plan_names
from pipeline.workflows.start import read_earlier

# Each plan holds a dose grid, so there can be only so many.
_MOST_UNDONE, _MOST_KEPT, _MOST_LINES = 30, 12, 500


@dataclass(frozen=True, eq=False)
class Moment:
    """The goals at one time, and the last plan up to then."""

    asked: Asked
    made: MadePlan | None = None
    made_for: Asked | None = None

    @property
    def is_planned(self) -> bool:
        return self.made_for is self.asked


@dataclass(frozen=True, eq=False)
class Compared:
    """Another dose, judged on the goals of `made`."""

    name: str
    made: MadePlan
    plan: ScoredPlan


@dataclass(eq=False)
class Tradeoff:
    points: list[TradeoffPoint] = field(default_factory=list)
    moments: list[Moment] = field(default_factory=list)
    chosen: int | None = None


class Session:
    def __init__(self, opened: OpenedPatient, workers: Workers, warnings: list[str]) -> None:
        """`warnings` are those from opening the patient."""
        self.opened, self.warnings = opened, warnings
        self.lock, self.version = threading.RLock(), 0
        """The version rises with every change."""
        self.now: Moment | None = None
        self.history: deque[Moment] = deque(maxlen=_MOST_UNDONE)
        self.kept: dict[str, Moment] = {}
        self.preview: Preview | None = None
        self.compare_with: str | None = None
        self.compared: Compared | None = None
        self.tradeoff: Tradeoff | None = None
        self.error = self.message = ""
        self.file = PrescriptionFile(opened.source, opened.request, opened.stated)
        self.exported: dict[str, Path] = {}
        self.exported_plan: MadePlan | None = None
        self.jobs = Jobs(self._changed, self._failed)
        self._planner = Planner(opened.request, opened.inputs, workers)
        self._first_start = read_earlier(opened.request.start_from)

    @property
    def comparable(self) -> dict[str, CourseDose]:
        """By name: the references, and then the plans that were kept."""
        doses = {each.label: each for each in self.opened.inputs.references}
        return doses | {name: _dose_of(name, each) for name, each in self.kept.items()}

    def start(self, source: str) -> None:
        """From "prescription", "reference" or "nothing"."""
        opened = self.opened
        if source == "reference" and opened.inputs.references:
            self.jobs.add(lambda job: self._edit(opened.from_reference(self._planner, job.warn)))
        elif source == "prescription" and self.file.stated:
            self._edit(self.file.read())
        elif source == "nothing":
            self._edit(opened.without_goals())
        else:
            raise InputError(f'There is no "{source}" to start from.')
        self._changed()

    def set_line(self, key: int | None, structure: str, values: Mapping[str, object]) -> None:
        """With no key, it adds a line. `values` are for the keys of a goal's table."""
        edited = self._moment.asked.edited
        if key is not None:
            line = self._line(key)
            line = line if line.model else replace(line, structure=structure)
            self._edit(edited.with_line(key, line.changed(**values)))
        elif len(edited.lines) < _MOST_LINES:
            line = GoalLine(edited.next_key, structure, {}).changed(**values)
            self._edit(replace(edited, lines=(*edited.lines, line)))
        else:
            raise InputError(f"The page takes at most {_MOST_LINES} goals. Remove some.")

    def remove_line(self, key: int) -> None:
        self._edit(self._moment.asked.edited.with_line(self._line(key).key))

    def move_line(self, key: int, up: bool) -> None:
        self._edit(moved(self._moment.asked.edited, self._line(key).key, up))

    def set_limit(self, key: int, at: int, second: bool, limit: float) -> None:
        """Of the goal at that place in a line, or of its second level, in the goal's own unit."""
        asked, goal = self._moment.asked, self._goal(key, at)
        level = goal.acceptable if second else goal
        if level is None or not 0 <= limit < 1e6:
            raise InputError(f'"{goal}" cannot have the limit {limit:g} at that level.')
        new, goals = level.with_limit(limit), [*asked.goals[key]]
        goals[at] = replace(goal, acceptable=new) if second else new
        self._edit(asked.edited.with_goals(key, asked.goals[key], goals))

    def move_mark(self, key: int, at: int, to: float) -> None:
        """A goal's point on the DVH: to that dose or, if it limits a volume, that percentage."""
        case, goal = self._moment.asked.case, self._goal(key, at)
        assert case is not None
        if goal.on_volume:
            whole = 100 if goal.volume_unit == "%" else case.named[goal.structure].volume_cc
            to = whole * min(max(100 - to if goal.cold else to, 0), 100) / 100
        limit = goal.shown(max(to, 0))
        self.set_limit(key, at, False, round(limit, 1 if limit >= 10 else 2))

    def set_setting(self, key: str, value: object) -> None:
        self._edit(self._moment.asked.edited.with_setting(key, value))

    def solve(self) -> None:
        """Go on, after a stop or a fault."""
        self._go_to(replace(self._moment, made_for=None))

    def stop(self) -> None:
        self.jobs.stop()

    def undo(self) -> None:
        if not self.history:
            raise InputError("There is nothing to undo.")
        self._go_to(self.history.pop())

    def keep(self, name: str) -> None:
        name = " ".join(name.split())[:60] or f"Plan {len(self.kept) + 1}"
        if name in (*self.comparable, self._planned.solved.findings.plans[0].label):
            raise InputError(f'"{name}" is the name of another plan. Choose a new one.')
        if len(self.kept) >= _MOST_KEPT:
            raise InputError(f"At most {_MOST_KEPT} plans can be kept. Drop one first.")
        self.kept[name] = self._moment
        self._changed()

    def drop(self, name: str) -> None:
        self._kept(name)
        del self.kept[name]
        self.compare(None if self.compare_with == name else self.compare_with)

    def restore(self, name: str) -> None:
        self._step_to(self._kept(name))

    def compare(self, name: str | None) -> None:
        if name is not None and name not in self.comparable:
            raise InputError(f'There is no plan "{name}" to compare with.')
        self.compare_with, self.compared = name, None
        self.jobs.add(self._compare)
        self._changed()

    def save(self) -> None:
        if (asked := self._moment.asked).case is None:
            raise InputError("The goals have a fault, so they were not saved. Correct it first.")
        self.message, self.error = self.file.save(asked.edited, asked.case), ""
        self._changed()

    def export(self) -> None:
        made, request = self._planned, replace(self.opened.request, start_from=None)
        check_writable(request.out_dir, plan_names(request), self.opened.inputs.paths)
        is_saved = self.file.holds(self._moment.asked.edited)

        def write(job: Job) -> None:
            folder = self._planner.export(made, request, job, is_saved).folder
            with self.lock:
                self.exported = {name: folder / name for name in own_files(folder)}
                self.exported_plan = made
                self.message = f"The results are in {folder}."

        self.error = self.message = ""
        self.jobs.add(write, can_stop=False)
        self._changed()

    def trade_off(self, vary: tuple[int, int], against: tuple[int, int], count: int) -> None:
        """Each goal is named by its line's key and its place there."""
        made, pair = self._planned, (self._goal(*vary), self._goal(*against))
        require_pair(*pair, self.opened.request, made.case)
        require_points(count)
        self.jobs.stop(outdated=True)
        self.tradeoff = found = Tradeoff()

        start, read = self._moment.asked, list[Asked]()

        def case_with(goals: Mapping[Goal, Goal]) -> Case:
            edited = start.edited
            for key, own in start.goals.items():
                edited = edited.with_goals(key, own, [goals.get(goal, goal) for goal in own])
            with self.lock:
                read.append(self._read(_with_doses_stated(edited, made.case)))
            if read[-1].case is None:
                raise InputError("The goals do not read with the limits of this trade-off.")
            return read[-1].case

        def draw(job: Job) -> None:
            for point, plan in tradeoff_plans(self._planner, made, *pair, count, job, case_with):
                with self.lock:
                    found.points.append(point)
                    found.moments.append(Moment(read[-1], plan, read[-1]))
                    self._changed()
            self.message = " ".join(job.warnings)

        self.jobs.add(draw)
        self._changed()

    def choose_point(self, number: int) -> None:
        """Its plan and its limits become the present ones. Sliding on adds no step to undo."""
        if (found := self.tradeoff) is None or not 0 <= number < len(found.points):
            raise InputError("The trade-off has no such point. Draw it again.")
        if not self._moment.is_planned:  # or the plan for an edit would arrive for these limits
            self.jobs.stop(outdated=True)
        if found.chosen is None:
            self.history.append(self._moment)
        self.now = found.moments[number]
        found.chosen, self.compared, self.preview = number, None, None
        self.jobs.add(self._compare)
        self._changed()

    @property
    def _moment(self) -> Moment:
        if self.now is None:
            raise InputError("Choose first what to start from.")
        return self.now

    @property
    def _planned(self) -> MadePlan:
        if not self._moment.is_planned or self._moment.made is None:
            raise InputError("These goals have no plan yet. Wait for it, or correct their fault.")
        return self._moment.made

    def _line(self, key: int) -> GoalLine:
        for line in self._moment.asked.edited.lines:
            if line.key == key:
                return line
        raise InputError("That goal is no longer there. Look at the list again.")

    def _goal(self, key: int, at: int) -> Goal:
        if not 0 <= at < len(goals := self._moment.asked.goals.get(self._line(key).key, ())):
            raise InputError("That goal does not read as it did. Look at the list again.")
        return goals[at]

    def _kept(self, name: str) -> Moment:
        if name not in self.kept:
            raise InputError(f'No plan "{name}" was kept.')
        return self.kept[name]

    def _read(self, edited: EditedPrescription) -> Asked:
        return read_lines(edited, str(self.file.path), self._planner)

    def _edit(self, edited: EditedPrescription) -> None:
        with self.lock:
            if self.now is None or edited != self.now.asked.edited:
                asked = self._read(edited)
                self._step_to(replace(self.now, asked=asked) if self.now else Moment(asked))

    def _step_to(self, moment: Moment) -> None:
        self.history.extend(filter(None, [self.now]))
        self._go_to(moment)

    def _go_to(self, moment: Moment) -> None:
        self.jobs.stop(outdated=True)
        self.now, self.preview, self.error, self.message = moment, None, "", ""
        if self.tradeoff:
            self.tradeoff.chosen = None
        if not moment.is_planned and moment.asked.case and moment.asked.case.prescription.goals:
            self.jobs.add(partial(self._solve, moment.asked))
        self.jobs.add(self._compare)
        self._changed()

    def _solve(self, asked: Asked, job: Job) -> None:
        assert asked.case is not None
        last = self._moment.made

        def show(preview: Preview) -> None:
            with self.lock:
                self.preview = None if job.is_outdated else preview
                self._changed()

        job.warnings.extend(dict.fromkeys([*self.warnings, *asked.warnings]))
        earlier = last or self._first_start
        try:
            made = self._planner.plan(
                asked.case, earlier, job, Previews(self._planner, asked.case, last, show)
            )
        finally:
            self.preview = None
        with self.lock:
            # A plan that an edit cut short is still a start for the next, if there is no other.
            if not job.is_outdated or self._moment.made is None:
                self.now = replace(
                    self._moment, made=made, made_for=None if job.is_outdated else asked
                )
            self._changed()

    def _compare(self, job: Job) -> None:
        with self.lock:
            name, made = self.compare_with, self.now.made if self.now else None
            dose = self.comparable[name] if name else None
        if name and made and dose and not (self.compared and self.compared.made is made):
            with job.stage("evaluate", f"Scoring {name}"):
                plan = self._planner.assessor(made.case, job.warn, dose.grid).score(dose)
            with self.lock:
                self.compared = Compared(name, made, plan) if self.compare_with == name else None

    def _changed(self) -> None:
        self.version += 1

    def _failed(self, message: str) -> None:
        self.error = message


def _with_doses_stated(edited: EditedPrescription, case: Case) -> EditedPrescription:
    """Or a target's other limit would imply another prescribed dose."""
    if "prescribed" in edited.rest or not (typed_gy := case.typed_targets_gy):
        return edited
    return edited.with_setting(
        "prescribed", {name: f"{gy:.10g} Gy" for name, gy in typed_gy.items()}
    )


def _dose_of(name: str, moment: Moment) -> CourseDose:
    assert moment.made is not None
    findings = moment.made.solved.findings
    plan = findings.plans[0]
    own = {each.name: getattr(plan, each.name) for each in fields(CourseDose)}
    return replace(CourseDose(**own), label=name, fractions=findings.fractions)
