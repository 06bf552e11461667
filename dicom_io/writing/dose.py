"""Writing an RT Dose with its DVHs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.tag import Tag
from pydicom.uid import RTDoseStorage, RTIonPlanStorage, RTPlanStorage, RTStructureSetStorage

from dicom_io.grid import Grid
from dicom_io.objects import Study
from dicom_io.reading.dose import scale_to_gy
from dicom_io.writing.common import (
    decimal_string,
    fitted_text,
    new_object,
    new_uid,
    reference,
    save,
    set_image,
)

# Some readers take the top bit for a sign. The room below 2**31 absorbs the rounded scaling.
_HIGHEST_STORED = 2e9


@dataclass(frozen=True)
class StoredDose:
    """A dose as the file will hold it, so that it can be scored before it is written."""

    integers: NDArray[np.uint32]
    scaling: str
    """Gy per integer step, as written to DoseGridScaling."""

    @cached_property
    def dose_gy(self) -> NDArray[np.float32]:
        """Exactly the values that `read_dose_file` gives for the written file."""
        return scale_to_gy(self.integers, float(self.scaling))


@dataclass(frozen=True)
class DvhCurve:
    roi_number: int
    bin_width_gy: float
    volumes_cc: NDArray[np.floating]
    """Cumulative: entry i is the volume that gets i bin widths or more."""
    min_gy: float
    max_gy: float
    mean_gy: float


def quantise(dose_gy: NDArray[np.floating]) -> StoredDose:
    """Round a finite, non-negative dose to 31-bit integers."""
    highest_gy = float(dose_gy.max())
    if not (np.isfinite(highest_gy) and dose_gy.min() >= 0):
        raise ValueError("a dose must be finite and not negative to be stored")
    scaling = decimal_string(highest_gy / _HIGHEST_STORED or 1.0, digits=8)
    steps = np.divide(dose_gy, float(scaling), dtype=np.float64)
    return StoredDose(np.rint(steps, out=steps).astype(np.uint32, order="C"), scaling)


def write_dose_file(
    path: Path,
    *,
    stored: StoredDose,
    grid: Grid,
    study: Study,
    plan_uid: str,
    structure_set_uid: str,
    dvhs: Sequence[DvhCurve],
    description: str,
    dose_type: str = "PHYSICAL",
    of_ion_plan: bool = False,
    beam_number: int | None = None,
    heterogeneity: Sequence[str] = (),
    earlier_plans: Sequence[tuple[str, bool]] = (),
    quantity: str = "",
) -> None:
    """Write the dose of a whole course: of the plan, or of one of its beams.

    A sum of courses has `earlier_plans`: the UID of each, and whether it is an ion plan. A grid
    that is no dose has a `quantity`, which names it and its unit, as DICOM has no code for that.
    """
    if stored.integers.shape != grid.shape_zyx:
        raise ValueError(f"a dose of shape {stored.integers.shape} does not lie on {grid}")
    dose = new_object(RTDoseStorage, new_uid(), "RTDOSE", study)
    dose.ContentDate = dose.InstanceCreationDate
    dose.ContentTime = dose.InstanceCreationTime
    dose.DoseUnits = "RELATIVE" if quantity else "GY"
    if quantity:
        dose.SeriesDescription = quantity
    dose.DoseType = dose_type
    whole = "MULTI_PLAN" if earlier_plans else "PLAN"
    dose.DoseSummationType = whole if beam_number is None else "BEAM"
    dose.DoseComment = fitted_text(f"Research only. {description}", 64)
    if heterogeneity:
        dose.TissueHeterogeneityCorrection = list(heterogeneity)
    plans = [
        reference(RTIonPlanStorage if of_ions else RTPlanStorage, uid)
        for uid, of_ions in ((plan_uid, of_ion_plan), *earlier_plans)
    ]
    if beam_number is not None:
        plans[0].ReferencedFractionGroupSequence = [_group_of_beam(beam_number)]
    dose.ReferencedRTPlanSequence = plans
    dose.DoseGridScaling = stored.scaling
    set_image(dose, grid, grid.origin_xyz_mm[2], stored.integers.astype("<u4", copy=False))
    if (frames := grid.shape_zyx[0]) > 1:  # the offset vector must have two values or more
        step_mm = grid.spacing_xyz_mm[2]
        dose.NumberOfFrames = frames
        dose.FrameIncrementPointer = Tag("GridFrameOffsetVector")
        dose.GridFrameOffsetVector = [decimal_string(frame * step_mm) for frame in range(frames)]
    if dvhs:
        dose.ReferencedStructureSetSequence = [reference(RTStructureSetStorage, structure_set_uid)]
        dose.DVHSequence = [_dvh_item(curve, dose_type) for curve in dvhs]
    save(dose, path)


def _group_of_beam(beam_number: int) -> Dataset:
    beam = Dataset()
    beam.ReferencedBeamNumber = beam_number
    group = Dataset()
    group.ReferencedFractionGroupNumber = 1
    group.ReferencedBeamSequence = [beam]
    return group


def _dvh_item(curve: DvhCurve, dose_type: str) -> Dataset:
    roi = Dataset()
    roi.ReferencedROINumber = curve.roi_number
    roi.DVHROIContributionType = "INCLUDED"
    item = Dataset()
    item.DVHReferencedROISequence = [roi]
    item.DVHType = "CUMULATIVE"
    item.DoseUnits = "GY"
    item.DoseType = dose_type
    item.DVHDoseScaling = "1"
    item.DVHVolumeUnits = "CM3"
    item.DVHNumberOfBins = len(curve.volumes_cc)
    width = decimal_string(curve.bin_width_gy)
    bins = (f"{width}\\{decimal_string(volume_cc, 8)}" for volume_cc in curve.volumes_cc.tolist())
    # As one text, since pydicom would make and check an object for each of the numbers.
    item.add(DataElement("DVHData", "DS", "\\".join(bins), already_converted=True))
    for keyword, dose_gy in (
        ("DVHMinimumDose", curve.min_gy),
        ("DVHMaximumDose", curve.max_gy),
        ("DVHMeanDose", curve.mean_gy),
    ):
        if np.isfinite(dose_gy):
            setattr(item, keyword, decimal_string(dose_gy, 8))
    return item
