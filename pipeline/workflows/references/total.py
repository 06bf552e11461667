"""Scaling and summing the files of one course."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dicom_io import (
    Dose,
    DoseSummary,
    FractionGroup,
    InputError,
    PlanSummary,
    Warn,
    describe_groups,
    read_dose_file,
    read_dose_planes,
    same_grid,
)
from pipeline.core import CourseDose
from pipeline.structures import Anatomy
from pipeline.workflows.references.courses import Course, Part, is_of_beams, is_partial
from pipeline.workflows.references.stored import stored_figures
from pipeline.workflows.references.summing import resampled, summed

# Parts that were calculated apart, on other grids or with noise, still agree this well.
_AGREEMENT = 0.03
# Over the prescribed dose. Radiosurgery prescribes to as little as 40% of the peak.
_LEAST_PEAK, _MOST_PEAK = 0.6, 2.8
TOO_LOW = "so the total is too low."
"""How a note ends if a part of the course is known to be missing."""


def total(
    course: Course,
    plan: PlanSummary | None,
    patient: Anatomy | None,
    fractions: int | None,
    relative_gy: float | None,
    warn: Warn,
) -> CourseDose:
    """The reference, as yet without a label. With no `patient`, stored DVHs are not read."""
    notes, doses = [], []
    heads = [part[0] for part in course.parts]
    for head, part in zip(heads, course.parts, strict=True):
        dose = _read(part, relative_gy, warn)
        if len(part) > 1:
            notes.append(f"{len(part)} files of one plane each were stacked by position.")
        if head.relative:
            notes.append(f"The dose is relative; a value of 1 was taken as {relative_gy:g} Gy.")
        if dose.dose_type == "ERROR":
            notes.append("Its DoseType is ERROR: it is a difference or uncertainty, not a dose.")
        if count := _times(head, plan, fractions):
            np.multiply(dose.dose_gy, count, out=dose.dose_gy)
            notes.append(f"The dose of one fraction was multiplied by {count}.")
        doses.append(dose)
    grid, dose_gy = summed(doses, notes)
    if len(doses) > 1:
        beams = ", ".join(map(str, sorted({beam for head in heads for beam in head.beams})))
        notes.append(f"{len(doses)} doses were summed{f' (beams {beams})' if beams else ''}.")
    gaps = _gaps(heads, plan)
    gaps += _disagreements(course, doses, plan, fractions, relative_gy, bool(gaps))
    if name := course.first.doubtful_name:
        gaps.append(
            f'It is labelled "{name}", but was scored as a plain dose. Check that it is one.'
        )
    for gap in gaps:
        warn(f"{course.first.path}: {gap}")

    stored: dict[str, dict[str, float | None]] = {}
    groups = list(plan.groups.values()) if plan else []
    for file in (*course.dvh_files, *(course.parts[0] if len(doses) == 1 else ())):
        of_one_group = is_partial(file) and len(groups) > 1 and file not in course.parts[0]
        if patient and file.has_dvhs and not is_of_beams(file) and not of_one_group:
            stored |= stored_figures(file.path, patient, _times(file, plan, fractions) or 1, warn)
    files = [file for part in course.parts for file in part] + course.dvh_files
    counts = _group_fractions(heads, plan)
    if several := len(counts) > 1:
        notes.append(f"It sums {describe_groups(counts)}, so its number of fractions is not known.")
    return CourseDose(
        label="",
        paths=tuple(file.path for file in files),
        grid=grid,
        dose_gy=dose_gy,
        effective={"EFFECTIVE": True, "PHYSICAL": False}.get(doses[0].dose_type),
        notes=tuple(dict.fromkeys([*notes, *course.notes, *gaps])),
        stored=stored,
        fractions=None if several else next(iter(counts), _times(course.first, plan, fractions)),
        group_fractions=counts if several else (),
        plan_uids=course.first.plan_uids,
        uids=tuple(file.uid for file in files),
    )


def _disagreements(
    course: Course,
    doses: Sequence[Dose],
    plan: PlanSummary | None,
    fractions: int | None,
    relative_gy: float | None,
    lacking: bool,
) -> Iterator[str]:
    """Between the dose that is used, its parts, and what its plan prescribes."""
    for parts in course.rivals:
        heads = [part[0] for part in parts]
        with suppress(InputError):  # a part that cannot be read says nothing of the total
            counts = [_times(head, plan, fractions or 1) or 1 for head in heads]
            others = (_read(part, relative_gy, lambda _: None) for part in parts)
            ratio = _ratio(doses, zip(counts, others, strict=True))
            what = (
                f"{len(parts)} {heads[0].summation} dose{'s' * (len(parts) > 1)} of the same plan"
            )
            if heads[0].summation.endswith("_SESSION") and not (plan or fractions):
                if abs(ratio - 1) < _AGREEMENT:
                    yield f"It equals the sum of the {what}, so it may be that of one fraction."
            elif (ratio > 1 + _AGREEMENT and not lacking) or (
                ratio < 1 - _AGREEMENT and not _gaps(heads, plan)
            ):
                times = f" over {max(counts)} fractions" if max(counts) > 1 else ""
                yield (
                    f"The total and its parts disagree: the sum of the {what}{times} is "
                    f"{ratio:.3g} times this dose, which was used. Check which is right, and name "
                    "only those files."
                )
    targets = [each.dose_gy for each in plan.targets if not each.at_point] if plan else []
    highest_gy = sum(float(dose.dose_gy.max()) for dose in doses)
    if targets and not lacking and (doubt := against_prescription(highest_gy, targets)):
        yield f"{doubt} That prescription is its own RTPLAN's."


def against_prescription(highest_gy: float, prescribed_gy: Sequence[float]) -> str:
    """Empty unless the two are too far apart for one treatment."""
    if highest_gy < _LEAST_PEAK * min(prescribed_gy):
        level_gy, guess = min(prescribed_gy), "that of one fraction, or of a part of the plan"
    elif highest_gy > _MOST_PEAK * sum(prescribed_gy):
        level_gy, guess = (
            max(prescribed_gy),
            "in cGy or percent, or multiplied by the fractions twice",
        )
    else:
        return ""
    return (
        f"Its highest dose is {highest_gy:.3g} Gy, where {level_gy:g} Gy is prescribed. Is it "
        f"{guess}?"
    )


def _ratio(doses: Sequence[Dose], others: Iterable[tuple[int, Dose]]) -> float:
    """Of the sum of the others to that of the doses, where the dose is high."""
    grid, used_gy = summed(doses, [])
    high, other_gy = used_gy >= used_gy.max() / 2, 0.0
    for count, dose in others:
        values_gy = dose.dose_gy if same_grid(grid, dose.grid) else resampled(dose, grid)
        other_gy += count * float(values_gy[high].sum(dtype=np.float64))
    return other_gy / (float(used_gy[high].sum(dtype=np.float64)) or 1e-9)


def _read(part: Part, relative_gy: float | None, warn: Warn) -> Dose:
    path = part[0].path
    if part[0].summation == "CONTROL_POINT":
        raise InputError(
            f"{path}: this is the dose of a control point, a part of one beam. "
            "Export the dose of the plan or of each beam."
        )
    if len(part) > 1:
        return read_dose_planes([file.path for file in part], warn, relative_gy)
    dose = read_dose_file(path, warn, relative_gy)
    if part[0].planes == 1:
        warn(
            f"{path}: this dose is a single plane, and a DVH needs a volume. It was taken to fill "
            "its SliceThickness and no more. Export the 3D dose."
        )
    return dose


def _group(file: DoseSummary, plan: PlanSummary | None) -> FractionGroup | None:
    groups = plan.groups if plan else {}
    if len(groups) == 1:
        return next(iter(groups.values()))
    return None if file.fraction_group is None else groups.get(file.fraction_group)


def _group_fractions(heads: Sequence[DoseSummary], plan: PlanSummary | None) -> tuple[int, ...]:
    """Of the groups whose dose these files hold."""
    if plan is None:
        return ()
    numbers = {head.fraction_group if is_partial(head) else None for head in heads}
    if not numbers <= plan.groups.keys():
        return plan.group_fractions
    held = {number: group for number, group in plan.groups.items() if number in numbers}
    return replace(plan, groups=held).group_fractions


def _times(file: DoseSummary, plan: PlanSummary | None, fractions: int | None) -> int | None:
    """The number of fractions, if the file holds only one of them."""
    if not file.summation.endswith("_SESSION"):
        return None
    group = _group(file, plan)
    if count := (group and group.fractions) or fractions:
        return count
    raise InputError(
        f"{file.path}: this is the dose of one fraction, and nothing says how many there are. "
        "Put its RTPLAN beside it, or give the number of fractions."
    )


def _gaps(heads: Sequence[DoseSummary], plan: PlanSummary | None) -> list[str]:
    """What the sum lacks of the plan, or may lack."""
    if not is_partial(heads[0]):
        return []
    if not plan or not plan.groups or any(is_of_beams(h) and not h.beams for h in heads):
        if not any(map(is_of_beams, heads)):
            return []
        return ["This is dose per beam, and no RTPLAN confirms that every beam is there once."]
    gaps = []
    for number, group in plan.groups.items():
        own = [h for h in heads if len(plan.groups) == 1 or h.fraction_group in (number, None)]
        if not own:
            gaps.append(f"The dose of fraction group {number} is missing, {TOO_LOW}")
        elif all(map(is_of_beams, own)):
            gaps += [
                f"The dose of beam {beam}{f' ({name})' if name else ''} is missing, {TOO_LOW}"
                for beam, name in group.beams.items()
                if not any(beam in head.beams for head in own)
            ]
    return gaps
