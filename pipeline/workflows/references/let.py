"""The LET of an earlier result, which lies beside its dose."""

from dataclasses import replace

from dicom_io import Warn, own_files, read_dose_file, same_grid
from pipeline.core import PROTON_RBE, CourseDose, Let
from pipeline.export import DOSE, LET


def with_let_beside(dose: CourseDose, rbe: float | None, warn: Warn) -> CourseDose:
    """`rbe` is the prescription's. An RBE-weighted dose is taken to hold it, or else the usual."""
    path = dose.paths[0]
    if path.name != DOSE or LET not in own_files(path.parent) or not path.with_name(LET).is_file():
        return dose
    let = read_dose_file(path.with_name(LET), warn, 1.0)
    if not same_grid(let.grid, dose.grid):
        return dose
    return replace(dose, let=Let(let.dose_gy, (rbe or PROTON_RBE) if dose.effective else 1.0))
