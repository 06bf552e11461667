"""rtdose.dcm and rtplan.dcm."""

from pathlib import Path

import numpy as np

from dicom_io._write_common import new_uid
from dicom_io._write_dose import DvhCurve, StoredDose, write_dose
from dicom_io._write_plan import write_plan
from pipeline._beamlets.influence import Influence
from pipeline._evaluation.dvh import Dvh
from pipeline._findings import Findings
from pipeline._patient import Patient

_DVH_BINS = 1000


def write_dicom(
    folder: Path, patient: Patient, findings: Findings, stored: StoredDose, influence: Influence
) -> None:
    plan, plan_uid = findings.plans[0], new_uid()
    missed = sum(not verdict.met for verdict in plan.verdicts)
    description = f"DVSF, {missed} of {len(plan.verdicts)} goals missed" if missed else "DVSF"
    write_plan(
        folder / "rtplan.dcm",
        uid=plan_uid,
        study=findings.study,
        structure_set_uid=patient.structure_set.uid,
        fractions=findings.fractions,
        patient_position=patient.ct.patient_position if patient.ct else "",
        description=description,
    )
    # A round width, such that the bins just cover the highest dose.
    bin_width_gy = float(f"{1.1 * (float(plan.dose_gy.max()) or 1) / _DVH_BINS:.2g}")
    write_dose(
        folder / "rtdose.dcm",
        stored=stored,
        grid=plan.grid,
        study=findings.study,
        plan_uid=plan_uid,
        structure_set_uid=patient.structure_set.uid,
        dvhs=[
            _curve(structure.roi.number, plan.dvhs[structure.name], bin_width_gy)
            for structure in patient.structures
            if structure.name in plan.dvhs
        ],
        description=description,
        dose_type="PHYSICAL" if influence.rbe is None else "EFFECTIVE",
    )


def _curve(roi_number: int, dvh: Dvh, bin_width_gy: float) -> DvhCurve:
    levels_gy = bin_width_gy * np.arange(int(dvh.max_gy / bin_width_gy) + 2, dtype=np.float64)
    volumes_cc = dvh.volumes_cc_at(levels_gy)
    return DvhCurve(roi_number, bin_width_gy, volumes_cc, dvh.min_gy, dvh.max_gy, dvh.mean_gy)
