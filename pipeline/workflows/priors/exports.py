"""The files round an earlier course's dose or plan, and keeping them apart from the patient's."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from dicom_io import (
    CtVolume,
    Header,
    InputError,
    Inventory,
    StructureSet,
    Study,
    Warn,
    file_exists,
    find_dicom,
    is_zip,
    own_files,
    read_ct_volume,
    read_dose_summary,
    scan,
    select_ct,
)
from pipeline.core import PriorChoice
from pipeline.export import DOSE, TOTAL_DOSE
from pipeline.prescription import read_prescription

_KINDS = "ct_images", "structure_sets", "plans", "doses", "segmentations"


def quietly(_: str) -> None:
    """For files that are only searched. Whatever is then read gives its own warnings."""


@dataclass(frozen=True)
class EarlierExport:
    """A dose or a plan that was named, or a folder of them, and the DICOM beside it."""

    path: Path

    @property
    def folder(self) -> Path:
        return self.path if self.is_folder else self.path.parent

    @property
    def is_folder(self) -> bool:
        return self.path.is_dir() or is_zip(self.path)

    @cached_property
    def inventory(self) -> Inventory:
        if own_files(self.folder):  # our results, which a patient's scan would leave out
            return scan(self.folder, Path.is_dir, quietly)
        return find_dicom(self.folder, (), quietly)

    @cached_property
    def above(self) -> Inventory:
        """An export often has a folder for each kind of file, and our results lie within it."""
        with suppress(InputError):
            return find_dicom(self.folder.resolve().parent, (), quietly)
        return Inventory()

    def dose_paths(self, warn: Warn) -> list[Path]:
        if not self.is_folder:
            if not file_exists(self.path):
                raise InputError(
                    f"{self.path}: there is no such prior dose. Name an RTDOSE or its folder, "
                    "counting from the prescription's own folder."
                )
            return [self.path]
        if DOSE in (ours := own_files(self.path)):
            if TOTAL_DOSE in ours:
                warn(
                    f"{self.path}: only that plan's own dose counts, and not the courses before "
                    "it. Give each of those a [[prior]] of its own."
                )
            return [self.path / DOSE]
        if not self.inventory.doses:
            raise InputError(
                f"{self.path}: there is no RTDOSE here. Export the prior dose into it."
            )
        return [header.path for header in self.inventory.doses]

    def in_frame(self, frame_uid: str, kind: str, *others: Inventory) -> list[Header]:
        """From the nearest place that has any: beside it, in `others`, or one folder up."""
        for place in (self.inventory, *others):
            if found := [each for each in getattr(place, kind) if each.frame_uid == frame_uid]:
                return found
        return [each for each in getattr(self.above, kind) if each.frame_uid == frame_uid]

    def ct(self, frame_uid: str, patients: Inventory, warn: Warn) -> CtVolume | None:
        """`patients` is all that the patient's own folder holds."""
        images = self.in_frame(frame_uid, "ct_images", patients)
        if len(series := {each.series_uid for each in images}) > 1:
            raise InputError(
                f"{self.path}: {len(series)} CT series share its frame of reference. Keep only its "
                "planning CT beside it."
            )
        found = select_ct(images, StructureSet(self.path, "", Study(frame_uid), ()), warn)
        return read_ct_volume(found, warn) if found else None


def usual_priors(prescription: Path, sheet: str | None = None) -> tuple[PriorChoice, ...]:
    """For a command that can do without the prescription, or that reports its faults later."""
    with suppress(InputError):
        return read_prescription(prescription, sheet).priors
    return ()


def without_priors(inventory: Inventory, priors: Sequence[PriorChoice], folder: Path) -> Inventory:
    """What is left of a patient's `folder` for the new course."""
    for prior in priors:
        export, doses = EarlierExport(prior.dose), []
        with suppress(InputError):  # loading the course will report it
            doses = [read_dose_summary(path, quietly) for path in export.dose_paths(quietly)]
        uids = {uid for dose in doses for uid in (dose.uid, *dose.plan_uids)}
        inventory = _without(inventory, uids, lambda header, uids: header.uid in uids)
        if export.folder.resolve() != folder.resolve():
            inventory = _without(inventory, export.folder.resolve(), _is_within)
        inventory = without_frames(inventory, {dose.frame_uid for dose in doses})
    return inventory


def without_frames(inventory: Inventory, frame_uids: set[str]) -> Inventory:
    """Without an earlier scan, if there is a later one."""
    return _without(inventory, frame_uids, lambda header, uids: header.frame_uid in uids)


def _is_within(header: Header, folder: Path) -> bool:
    return header.path.resolve().is_relative_to(folder)


def _without(inventory: Inventory, key: object, is_of: Callable[..., bool]) -> Inventory:
    """Unless that takes the last structure set, which shows that the files are the patient's."""
    left = {
        kind: tuple(h for h in getattr(inventory, kind) if not is_of(h, key)) for kind in _KINDS
    }
    if inventory.structure_sets and not left["structure_sets"]:
        return inventory
    if not left["ct_images"] and any(
        image.frame_uid == each.frame_uid
        for image in inventory.ct_images[:1]
        for each in left["structure_sets"]
    ):
        del left["ct_images"]  # the courses share one CT
    return replace(inventory, **left)
