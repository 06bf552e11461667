"""A patient whose contours have been made into solids."""

from dataclasses import dataclass
from pathlib import Path

from dicom_io import Inventory, Patient, Warn, open_patient
from pipeline.structures.structure import Structure, build_structures


@dataclass(frozen=True, repr=False)
class Anatomy(Patient):
    structures: tuple[Structure, ...]

    @classmethod
    def of(cls, patient: Patient, warn: Warn) -> "Anatomy":
        structures = build_structures(patient.structure_set, patient.ct, warn)
        return cls(patient.inventory, patient.structure_set, patient.ct, structures)


def read_anatomy(
    folder: Path,
    inventory: Inventory,
    warn: Warn,
    chosen: Path | None = None,
    ct_series_uid: str | None = None,
) -> Anatomy:
    return Anatomy.of(open_patient(folder, inventory, warn, chosen, ct_series_uid), warn)
