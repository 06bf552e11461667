"""A patient folder: which files are input, and what they hold."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from dicom_io import InputError
from dicom_io._ct import read_ct_volume, select_ct
from dicom_io._errors import Warn
from dicom_io._objects import CtSeries, CtVolume, StructureSet, Study
from dicom_io._scan import Inventory, scan
from dicom_io._structure_set import read_structure_set
from pipeline._request import BEAMLETS, RESULTS
from pipeline._results.folder import STAGING_PREFIX, own_files
from pipeline._structures.structure import Structure, build_structures


@dataclass(frozen=True)
class Patient:
    inventory: Inventory
    structure_set: StructureSet
    ct: CtSeries | None
    structures: tuple[Structure, ...]

    @property
    def study(self) -> Study:
        return self.ct.study if self.ct else self.structure_set.study

    @property
    def paths(self) -> list[Path]:
        found = self.inventory
        headers = *found.ct_images, *found.structure_sets, *found.plans, *found.doses
        return [header.path for header in headers]

    def require_same_frame(self, source: str, frame_uid: str) -> None:
        if frame_uid and self.study.frame_uid and frame_uid != self.study.frame_uid:
            raise InputError(
                f"{source}: its frame of reference is {frame_uid}, but that of "
                f"{self.structure_set.path} is {self.study.frame_uid}. Export both from one CT."
            )

    def ct_for_display(self, warn: Warn) -> CtVolume | None:
        """A plan is worth keeping even if the CT's pixels turn out to be unreadable."""
        try:
            return read_ct_volume(self.ct, warn) if self.ct else None
        except InputError as error:
            warn(f"The report has no CT images. {error}")
            return None


def find_dicom(folder: Path, left_out: Collection[Path], warn: Warn) -> Inventory:
    """The DICOM in a patient folder, apart from beamlets, results and `left_out`."""
    if not folder.is_dir():
        raise InputError(
            f"{folder}: this is not a folder. Give the folder with the patient's DICOM."
        )
    excluded = {path.resolve() for path in (folder / BEAMLETS, folder / RESULTS, *left_out)}
    names = {path.name for path in (*excluded, *left_out)} | {BEAMLETS, RESULTS}
    written_in = cache(own_files)

    def skip(path: Path) -> bool:
        return (
            path.name.startswith(STAGING_PREFIX)
            or path.name in written_in(path.parent)
            or (path.name in names and path.resolve() in excluded)
        )

    return scan(folder, skip, warn)


def explain_bare_names(folder: Path, named: Iterable[object]) -> None:
    """People give a name from the patient folder's listing, while working in another folder."""
    for path in named:
        if isinstance(path, Path) and len(path.parts) == 1 and not path.exists():
            there = (each for each in folder.rglob("*") if each.name == path.name)
            found = next(there, None)
            raise InputError(
                f"{path}: there is no such file in the current folder, which is where a bare name "
                f"is looked for. {f'Write {found}' if found else 'Give its whole path'}."
            )


def read_patient(
    folder: Path,
    inventory: Inventory,
    warn: Warn,
    chosen: Path | None = None,
    ct_series_uid: str | None = None,
) -> Patient:
    """`chosen` names the structure set, in the folder or elsewhere."""
    explain_bare_names(folder, [chosen])
    found = inventory.structure_sets
    if not chosen and not found:
        raise InputError(f"{folder}: there is no RTSTRUCT here. Export the structure set into it.")
    if not chosen and len(found) > 1:
        listed = "; ".join(f"{header.path} ({header.label})" for header in found)
        raise InputError(
            f"{folder}: there are several RTSTRUCTs: {listed}. Choose one with --structures."
        )
    structure_set = read_structure_set(chosen or found[0].path, warn)
    ct = select_ct(inventory.ct_images, structure_set, warn, ct_series_uid)
    return Patient(inventory, structure_set, ct, build_structures(structure_set, ct, warn))
