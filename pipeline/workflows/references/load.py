"""From the files named or found to labelled references."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dicom_io import (
    DoseSummary,
    InputError,
    PlanSummary,
    Warn,
    file_exists,
    read_dose_summary,
    read_plan_summary,
    same_content,
    scan,
)
from pipeline.beamlets import is_image, read_image
from pipeline.core import CourseDose
from pipeline.structures import Anatomy
from pipeline.workflows.references.courses import find_courses, is_partial
from pipeline.workflows.references.labels import names_from, unique_labels
from pipeline.workflows.references.total import total


def load_references(
    patient: Anatomy,
    named: Sequence[Path],
    warn: Warn,
    *,
    fractions: int | None = None,
    relative_gy: float | None = None,
    lenient: bool = False,
) -> list[CourseDose]:
    """The named doses in their order or, with none named, those in the patient's folder.

    `fractions` scales a dose of one fraction whose plan does not say. `relative_gy` is what a
    RELATIVE value of 1 stands for. With `lenient`, an unusable dose that was not named is left
    out with a warning, unless it is in another frame of reference.
    """
    if relative_gy is not None and not 0 < relative_gy < math.inf:
        raise InputError(f"--relative-dose is {relative_gy:g}. Give a dose above 0 Gy.")

    @contextmanager
    def forgiven() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if named or not lenient:
                raise
            warn(f"{error} It was left out of the comparison.")

    paths = list({path.resolve(): path for path in named}.values())
    paths = paths or [header.path for header in patient.inventory.doses]
    loaded: list[tuple[CourseDose, list[str]]] = []
    files: list[DoseSummary] = []
    for path in paths:
        if not file_exists(path):
            raise InputError(f"{path}: there is no such file. Name a dose file.")
        if named and is_image(path):
            loaded.append((_from_image(path, warn), names_from(path)))
            continue
        with forgiven():
            file = read_dose_summary(path, warn)
            if name := file.other_quantity:
                fault = f'{path}: it is labelled "{name}", which is not a dose.'
                if len(paths) == 1 and named:
                    raise InputError(f"{fault} Name a dose file.")
                warn(f"{fault} It was left out.")
            elif any(f.uid == file.uid and same_content(f.path, path) for f in files):
                warn(f"{path}: this is a copy of another dose given, so it counts once.")
            else:
                files.append(file)
    for file in files:
        patient.require_same_frame(str(file.path), file.frame_uid)
    for course in find_courses(files, warn):
        with forgiven():
            plan = _find_plan(course.first, patient, warn)
            reference = total(course, plan, patient, fractions, relative_gy, warn)
            loaded.append((reference, _names(course.first, plan)))
    places = {path: place for place, path in enumerate(paths)}
    loaded.sort(key=lambda each: min(places[path] for path in each[0].paths))
    kinds = {True: ", RBE", False: ", physical", None: ""}
    labels = unique_labels(
        [
            [f"{name}{kinds[each.effective]}" for name in names]
            if any(n[0] == names[0] and e.effective != each.effective for e, n in loaded)
            else names
            for each, names in loaded
        ]
    )
    return [replace(each, label=label) for (each, _), label in zip(loaded, labels, strict=True)]


def _from_image(path: Path, warn: Warn) -> CourseDose:
    dose = read_image(path, warn)
    if count := np.count_nonzero(~np.isfinite(dose.dose_gy)):
        raise InputError(
            f"{path}: the dose is NaN or infinite in {count} of its voxels. "
            "Export it with 0 where there is no dose."
        )
    if (lowest_gy := dose.dose_gy.min()) < 0:
        warn(f"{path}: the dose has negative values, to {lowest_gy:.3g} Gy.")
    note = "Its format has no dose unit; the values were taken as Gy for the whole course."
    return CourseDose("", dose.grid, dose.dose_gy, effective=None, notes=(note,), paths=(path,))


def _find_plan(file: DoseSummary, patient: Anatomy, warn: Warn) -> PlanSummary | None:
    if len(file.plan_uids) != 1:
        return None
    headers = [each for each in patient.inventory.plans if each.uid in file.plan_uids]
    if not headers and is_partial(file):  # a dose from elsewhere may have its plan beside it
        with suppress(InputError):
            beside = scan(file.path.parent, Path.is_dir, lambda _: None)
            headers = [each for each in beside.plans if each.uid in file.plan_uids]
    try:
        return read_plan_summary(headers[0].path, warn) if headers else None
    except InputError as error:
        warn(f"The plan of {file.path} was not used. {error}")
        return None


def _names(file: DoseSummary, plan: PlanSummary | None) -> list[str]:
    if file.comment.startswith("Research only. DVSF"):  # every result of ours says the same
        return names_from(file.path)
    return names_from(file.path, file.description, plan.label if plan else "", file.system)
