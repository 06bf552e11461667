"""The lines of a prescription that is being edited: their faults, their goals and their order."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from dicom_io import InputError
from pipeline.core import Goal, folded
from pipeline.prescription import EditedPrescription, GoalLine
from pipeline.structures import Case
from pipeline.workflows.editing.planner import Planner


@dataclass(frozen=True, eq=False)
class Asked:
    """A prescription as it stands, and how it reads for this patient."""

    edited: EditedPrescription
    case: Case | None = None
    """None while it has a fault."""
    goals: Mapping[int, tuple[Goal, ...]] = field(default_factory=dict)
    """By the key of their line."""
    faults: Mapping[int, Mapping[str, str]] = field(default_factory=dict)
    """By the key of a line, and then by the field that is wrong."""
    fault: str = ""
    """One that lies in no single line."""
    warnings: tuple[str, ...] = ()

    def place_of(self, goal: Goal) -> tuple[int, int] | None:
        """The key of its line, and its place among that line's goals. It may be a second level."""
        places = (
            (key, at, own) for key, goals in self.goals.items() for at, own in enumerate(goals)
        )
        return next(((key, at) for key, at, own in places if goal in (own, own.acceptable)), None)


def read_lines(edited: EditedPrescription, source: str, planner: Planner) -> Asked:
    faults = {e.key: found for e in edited.lines if (found := _faults(e, edited, planner))}
    warnings: dict[str, None] = {}
    try:
        case = planner.case_of(edited.prescription(source), warnings.setdefault)
    except InputError as error:
        faults |= {} if faults else _blamed(str(error), source, edited)
        return Asked(edited, faults=faults, fault="" if faults else str(error))
    goals, left = {}, list(case.prescription.goals)
    for line in edited.in_order:
        own = edited.goals_of(line)
        if left and (left[0].subject, left[0].text) == (own[0].subject, own[0].text):
            goals[line.key], left = tuple(left[: len(own)]), left[len(own) :]
    return Asked(edited, case, goals, warnings=tuple(warnings))


def _faults(line: GoalLine, edited: EditedPrescription, planner: Planner) -> dict[str, str]:
    faults = {}
    optional = edited.document.get("optional", ())
    try:
        if folded(line.structure) not in map(folded, optional):
            planner.find(line.structure)
    except InputError as error:
        faults["structure"] = _sentence(str(error).partition(": ")[2].partition("\n")[0])
    # The field that is at fault is the first with which the line does not read.
    bare = line.changed(acceptable=None, priority=None)
    for name, tried in (
        ("goal", bare),
        ("acceptable", line.changed(priority=None)),
        ("priority", line),
    ):
        try:
            edited.goals_of(tried)
        except ValueError as error:
            return faults | {name: _sentence(str(error).rpartition(f"{line.structure}: ")[2])}
    return faults


def _blamed(message: str, source: str, edited: EditedPrescription) -> dict[int, dict[str, str]]:
    """For a fault that shows only in the whole, such as a volume that its structure lacks."""
    said = _sentence(message.removeprefix(f"{source}: "))
    named = (e for e in edited.lines if f'"{e.structure}: {e.table.get("goal")}' in message)
    return {line.key: {"goal": said} for line in named}


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def moved(edited: EditedPrescription, key: int, up: bool) -> EditedPrescription:
    """With that line one step up or down the priorities.

    A line that shares its priority gets one of its own, and a line that is alone joins the next.
    """
    ranked = [line for line in edited.lines if "points" not in line.table]
    ranks = {line.key: _rank(line) for line in ranked}
    if key not in ranks:
        raise InputError("A goal with points has no priority. Change its points in the file.")
    levels, step = sorted(set(ranks.values())), -1 if up else 1
    places: dict[int, float] = {each: levels.index(rank) for each, rank in ranks.items()}
    is_alone = [*places.values()].count(places[key]) == 1
    places[key] += step if is_alone else step / 2
    order = sorted(set(places.values()))
    # Goals without a priority rank last, so the last level needs a number only if it had one.
    last = None if math.inf in levels else len(order)
    numbers = dict(zip(order, [*range(1, len(order)), last], strict=True))
    lines = (
        e.changed(priority=numbers[places[e.key]]) if e.key in places else e for e in edited.lines
    )
    return replace(edited, lines=tuple(lines))


def by_priority(edited: EditedPrescription) -> list[GoalLine]:
    return sorted(edited.lines, key=lambda line: ("points" in line.table, _rank(line)))


def _rank(line: GoalLine) -> float:
    priority = line.table.get("priority")
    return priority if isinstance(priority, int) else math.inf
