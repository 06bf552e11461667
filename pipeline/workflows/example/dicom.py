"""The example's DICOM files, with the same UIDs and dates on every run."""

import uuid
from pathlib import Path

import pydicom
from numpy.typing import NDArray

from dicom_io import (
    Study,
    quantise,
    save,
    write_ct,
    write_dose_file,
    write_plan,
    write_structure_set,
)
from pipeline.core import Influence, Workers, heterogeneity_in
from pipeline.engines import dose_point, prescribed_doses, ranked_targets
from pipeline.structures import Case
from pipeline.workflows.example.anatomy import build_head
from pipeline.workflows.example.contours import outline
from pipeline.workflows.example.hounsfield import scan
from pipeline.workflows.example.rescan import rescanned

_DATE, _TIME = "20000101", "120000"
_LEAST_SQUARES = "", "Least squares", "Synthetic; plain weighted least-squares optimiser"
_ARC = "arc ", "Example arc", "Synthetic; made with this project's own engine and solver"


def _uid(name: str) -> str:
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'dvsf-pipeline example 1 {name}').int}"


_STUDY = Study(
    _uid("frame"),
    {
        "PatientName": "Synthetic^Skull base",
        "PatientID": "DVSF-EXAMPLE",
        "PatientSex": "O",
        "StudyInstanceUID": _uid("study"),
        "StudyID": "1",
        "StudyDate": _DATE,
        "StudyTime": _TIME,
        "StudyDescription": "Synthetic clival chordoma, not a real person",
    },
)


def write_anatomy(folder: Path, rescan: bool = False) -> None:
    """A `rescan` is the same head in another study and frame of reference."""
    head, study, kind = build_head(), _STUDY, "later " * rescan
    volume, rois = scan(head), tuple(outline(head))
    if rescan:
        volume, rois = rescanned(volume, rois)
        later = {"StudyInstanceUID": _uid("later study"), "StudyID": "2"}
        study = Study(_uid("later frame"), _STUDY.attributes | later)
    (folder / "ct").mkdir()
    ct = write_ct(
        folder / "ct",
        volume=volume,
        study=study,
        series_uid=_uid(f"{kind}ct"),
        description="Synthetic head",
    )
    for image in ct.slices:
        _amend(image.path)
    path = folder / "rtstruct.dcm"
    write_structure_set(
        path, uid=_uid(f"{kind}structures"), study=study, ct=ct, rois=rois, label="Synthetic"
    )
    _amend(
        path, SeriesInstanceUID=_uid(f"{kind}structure series"), SeriesDescription="Synthetic head"
    )


def write_reference(
    folder: Path, case: Case, influence: Influence, weights: NDArray, workers: Workers
) -> None:
    arcs = influence.machine.plan(weights).beams if influence.machine else ()
    dose_gy, point = influence.dose_gy(weights, workers), None
    targets = ranked_targets(case.structures, case.targets_gy)
    if numbers := [arc.number for arc in arcs]:
        point = dose_point(targets, influence, weights, dose_gy, numbers, workers)
    kind, label, comment = _ARC if arcs else _LEAST_SQUARES
    folder.mkdir()
    plan, dose = folder / "rtplan.dcm", folder / "rtdose.dcm"
    write_plan(
        plan,
        uid=_uid(f"{kind}plan"),
        study=_STUDY,
        structure_set_uid=_uid("structures"),
        fractions=case.prescription.fractions,
        patient_position="HFS",
        photon_beams=arcs,
        targets=prescribed_doses(targets, case.patient),
        point=point,
        description=comment,
    )
    _amend(
        plan,
        SeriesInstanceUID=_uid(f"{kind}plan series"),
        SeriesDescription=label,
        RTPlanLabel=label,
    )
    write_dose_file(
        dose,
        stored=quantise(dose_gy),
        grid=influence.grid,
        study=_STUDY,
        plan_uid=_uid(f"{kind}plan"),
        structure_set_uid=_uid("structures"),
        dvhs=(),
        heterogeneity=heterogeneity_in(influence.notes),
        description=comment,
    )
    _amend(
        dose,
        SOPInstanceUID=_uid(f"{kind}dose"),
        SeriesInstanceUID=_uid(f"{kind}dose series"),
        SeriesDescription=label,
    )


def _amend(path: Path, **attributes: str) -> None:
    """Set attributes in a written file, and replace the moment of writing by a fixed one."""
    dataset = pydicom.dcmread(path)
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    for element in dataset:
        if element.VR in ("DA", "TM") and element.value:
            element.value = _DATE if element.VR == "DA" else _TIME
    save(dataset, path)
