"""Which RT Dose files together make the dose of one course."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dicom_io import DoseSummary, Warn

# The parts of a plan's dose, in the order in which they are preferred.
_PARTIAL = ("FRACTION", "FRACTION_SESSION", "BEAM", "BEAM_SESSION", "CONTROL_POINT")

Part = list[DoseSummary]
"""The files of one grid: a multi-frame file, or one for each plane."""


@dataclass
class Course:
    parts: list[Part]
    notes: list[str] = field(default_factory=list)
    dvh_files: list[DoseSummary] = field(default_factory=list)
    """Files without a grid that hold the DVHs of the same plan."""
    rivals: list[list[Part]] = field(default_factory=list)
    """Sets of files that were not used, each of which should sum to the same dose."""

    @property
    def first(self) -> DoseSummary:
        return self.parts[0][0]


def is_of_beams(file: DoseSummary) -> bool:
    return file.summation in _PARTIAL[2:]


def is_partial(file: DoseSummary) -> bool:
    return file.summation in _PARTIAL


def find_courses(files: Sequence[DoseSummary], warn: Warn) -> list[Course]:
    """A file without a grid that no dose has a use for is left as a course of its own."""
    courses: list[Course] = []
    partial: dict[tuple[tuple[str, ...], str], list[Part]] = {}
    for part in stack_planes([file for file in files if file.planes]):
        if is_partial(part[0]) and part[0].plan_uids:
            partial.setdefault((part[0].plan_uids, part[0].dose_type), []).append(part)
        else:
            courses.append(Course([part]))
    for kind, parts in partial.items():
        whole = [c for c in courses if (c.first.plan_uids, c.first.dose_type) == kind]
        for course in whole:
            course.rivals += _by_summation(parts)
            course.notes.append(
                f"The plan's total dose was used alone. It already holds the {len(parts)} partial "
                f"dose{'s' * (len(parts) > 1)} that came with it."
            )
        if not whole:
            courses += _combine(parts, warn)
    gridless = []
    for file in (file for file in files if not file.planes):
        takers = [c for c in courses if file.plan_uids and c.first.plan_uids == file.plan_uids]
        if file.has_dvhs and len(takers) == 1:
            takers[0].dvh_files.append(file)
        else:
            gridless.append(Course([[file]]))
    return courses + gridless


def stack_planes(files: Sequence[DoseSummary]) -> list[Part]:
    parts: dict[object, Part] = {}
    for file in files:
        of = file.plan_uids, file.summation, file.fraction_group, file.beams, file.dose_type
        series = file.series_uid, of
        parts.setdefault(series if file.planes == 1 else file.path, []).append(file)
    return list(parts.values())


def _combine(parts: list[Part], warn: Warn) -> list[Course]:
    """Sum what does not overlap. Doses of the same fractions are alternative calculations."""
    if len({(part[0].summation, part[0].fraction_group) for part in parts}) == 1:
        if not is_of_beams(parts[0][0]):
            return [Course([part]) for part in parts]
        series: dict[str, list[Part]] = {}
        for part in parts:
            series.setdefault(part[0].series_uid, []).append(part)
        beams = {frozenset(b for part in each for b in part[0].beams) for each in series.values()}
        if len(beams) == 1 and all(beams):
            return [_without_overlap(each, warn) for each in series.values()]
    return [_without_overlap(parts, warn)]


def _without_overlap(parts: list[Part], warn: Warn) -> Course:
    course = Course([])
    for part in sorted(parts, key=lambda p: (_PARTIAL.index(p[0].summation), -len(p[0].beams))):
        file = part[0]
        rival = next((kept[0] for kept in course.parts if _overlap(kept[0], file)), None)
        if rival is None:
            course.parts.append(part)
            continue
        course.notes.append(
            f"{file.path.name} was left out, so as not to count twice what {rival.path.name} holds."
        )
        if rival.summation == file.summation:
            warn(f"{file.path}: it repeats dose that {rival.path} holds, so it was left out.")
    kept = {part[0].summation for part in course.parts}
    course.rivals += _by_summation([part for part in parts if part[0].summation not in kept])
    return course


def _by_summation(parts: list[Part]) -> list[list[Part]]:
    kinds = dict.fromkeys(
        part[0].summation for part in parts if part[0].summation != "CONTROL_POINT"
    )
    return [
        each.parts
        for kind in kinds
        for each in _combine([part for part in parts if part[0].summation == kind], lambda _: None)
    ]


def _overlap(kept: DoseSummary, other: DoseSummary) -> bool:
    if len({kept.fraction_group, other.fraction_group} - {None}) == 2:
        return False
    if not is_of_beams(kept):
        return True
    if kept.beams and other.beams:
        return bool(kept.beams & other.beams)
    return kept.summation != other.summation or kept.uid == other.uid
