"""Scaling and summing the files of one course."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import affine_transform

from dicom_io import (
    Dose,
    DoseSummary,
    FractionGroup,
    Grid,
    InputError,
    PlanSummary,
    Warn,
    read_dose_file,
    read_dose_planes,
    require_grid_size,
    require_memory,
    same_grid,
)
from pipeline.core import CourseDose
from pipeline.structures import Anatomy
from pipeline.workflows.references.courses import Course, Part, is_of_beams, is_partial
from pipeline.workflows.references.stored import stored_figures


def total(
    course: Course,
    plan: PlanSummary | None,
    patient: Anatomy,
    fractions: int | None,
    relative_gy: float | None,
    warn: Warn,
) -> CourseDose:
    """The reference, as yet without a label."""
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
    if len({dose.dose_type for dose in doses}) > 1:
        found = ", ".join(f"{dose.path} is {dose.dose_type}" for dose in doses)
        raise InputError(f"{found}: these cannot be summed. Export one type of dose.")
    grid, dose_gy = _sum(doses, notes)
    if len(doses) > 1:
        beams = ", ".join(map(str, sorted({beam for head in heads for beam in head.beams})))
        notes.append(f"{len(doses)} doses were summed{f' (beams {beams})' if beams else ''}.")
    gaps = _gaps(heads, plan)
    for gap in gaps:
        warn(f"{course.first.path}: {gap}")

    stored: dict[str, dict[str, float | None]] = {}
    groups = list(plan.groups.values()) if plan else []
    for file in (*course.dvh_files, *(course.parts[0] if len(doses) == 1 else ())):
        of_one_group = is_partial(file) and len(groups) > 1 and file not in course.parts[0]
        if file.has_dvhs and not is_of_beams(file) and not of_one_group:
            stored |= stored_figures(file.path, patient, _times(file, plan, fractions) or 1, warn)
    files = [file for part in course.parts for file in part] + course.dvh_files
    planned = sum(group.fractions or 0 for group in groups) if len(heads[0].plan_uids) == 1 else 0
    return CourseDose(
        label="",
        paths=tuple(file.path for file in files),
        grid=grid,
        dose_gy=dose_gy,
        effective={"EFFECTIVE": True, "PHYSICAL": False}.get(doses[0].dose_type),
        notes=tuple(dict.fromkeys([*notes, *course.notes, *gaps])),
        stored=stored,
        fractions=planned or _times(course.first, plan, fractions),
        uids=tuple(file.uid for file in files),
    )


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
            gaps.append(f"The dose of fraction group {number} is missing, so the total is too low.")
        elif all(map(is_of_beams, own)):
            gaps += [
                f"The dose of beam {beam}{f' ({name})' if name else ''} is missing, "
                "so the total is too low."
                for beam, name in group.beams.items()
                if not any(beam in head.beams for head in own)
            ]
    return gaps


def _sum(doses: Sequence[Dose], notes: list[str]) -> tuple[Grid, NDArray[np.float32]]:
    grid = doses[0].grid
    if len(doses) == 1:
        return grid, doses[0].dose_gy
    if not all(same_grid(grid, dose.grid) for dose in doses):
        grid = _covering([dose.grid for dose in doses])
        require_grid_size(f"{doses[0].path}, with the doses to be added to it", grid.shape_zyx)
        notes.append(f"The doses lie on different grids, and were interpolated onto {grid}.")
    require_memory(doses[0].path, 12 * grid.voxel_count)  # the sum in doubles, and one term
    total_gy = np.zeros(grid.shape_zyx)
    for dose in doses:
        total_gy += dose.dose_gy if same_grid(grid, dose.grid) else _resample(dose, grid)
    return grid, total_gy.astype(np.float32)


def _covering(grids: Sequence[Grid]) -> Grid:
    spacing_mm = np.min([grid.spacing_xyz_mm for grid in grids], axis=0)
    low_mm = np.min([grid.origin_xyz_mm for grid in grids], axis=0)
    high_mm = np.max([[grid.centres_mm(axis)[-1] for axis in range(3)] for grid in grids], axis=0)
    counts = np.rint((high_mm - low_mm) / spacing_mm) + 1
    return Grid(tuple(low_mm), tuple(spacing_mm), tuple(counts[::-1]))


def _resample(dose: Dose, grid: Grid) -> NDArray[np.float32]:
    own_mm = np.array(dose.grid.spacing_xyz_mm)
    steps = grid.spacing_xyz_mm / own_mm
    start = np.subtract(grid.origin_xyz_mm, dose.grid.origin_xyz_mm) / own_mm
    matrix = np.diag(steps[::-1])
    return affine_transform(
        dose.dose_gy, matrix, start[::-1], grid.shape_zyx, order=1, mode="grid-constant"
    )
