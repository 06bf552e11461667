"""`inspect`: what a patient folder holds, what it lacks, and a prescription to start from."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from dicom_io import (
    BEAMLETS,
    InputError,
    Inventory,
    Warn,
    count_images,
    explain_bare_names,
    file_exists,
    find_dicom,
    read_ion_plan,
    read_photon_plan,
)
from pipeline.beamlets import has_beamlets, load_beamlets
from pipeline.core import EngineSettings, Progress, Reading, Workers
from pipeline.engines import are_photons, describe_beams
from pipeline.evaluation import uncovered_warning
from pipeline.prescription import read_prescription, usual_prescription, word_goal
from pipeline.structures import Anatomy, Case, rasterize, read_anatomy, resolve_names
from pipeline.workflows.beams import only_plan
from pipeline.workflows.listing import list_choices, list_doses
from pipeline.workflows.priors.courses import with_priors
from pipeline.workflows.priors.exports import usual_priors, without_priors
from pipeline.workflows.starter import starter_prescription, warn_if_plan_prescribes_otherwise


def describe(
    folder: Path,
    progress: Progress,
    structures: Path | None = None,
    ct_series_uid: str | None = None,
    prescription: Path | None = None,
    sheet: str | None = None,
) -> str:
    """A fault in one part is listed, and does not hide the other parts."""
    inventory = whole = find_dicom(folder, (), progress.warn)
    explain_bare_names(folder, [structures, prescription])
    with suppress(InputError):  # the prescription's own line reports that
        priors = usual_priors(prescription or usual_prescription(folder), sheet)
        inventory = without_priors(whole, priors, folder)
    lines, faults, patient = [f"Patient folder: {folder}"], [], None
    try:
        patient = read_anatomy(folder, inventory, progress.warn, structures, ct_series_uid)
        lines += _anatomy(patient)
    except InputError as error:
        lines.append(f"CT: {count_images(inventory.ct_images)} images")
        faults.append(str(error))
    lines += list_choices(inventory, patient)
    lines += ["", *list_doses(folder, inventory, patient, progress.warn)]
    for part in (_beamlets, partial(_prescription, sheet=sheet, whole=whole)):
        try:
            lines.append(part(folder, prescription, patient, progress))
        except InputError as error:
            faults.append(str(error))
    if faults:
        lines += ["", "Missing or unusable for planning:", *(f"  - {fault}" for fault in faults)]
    else:
        lines += ["", "Nothing is missing."]
    if patient is not None and prescription is None:
        lines += ["", *starter_prescription(patient)]
    return "\n".join(lines)


def _anatomy(patient: Anatomy) -> Iterator[str]:
    if ct := patient.ct:
        first_mm, last_mm = ct.planes_z_mm[[0, -1]]
        width_mm, height_mm = (b - a for a, b in zip(ct.low_xy_mm, ct.high_xy_mm, strict=True))
        yield (
            f"CT: {len(ct.slices)} slices of {width_mm:.0f} x {height_mm:.0f} mm, from z = "
            f"{first_mm:g} to {last_mm:g} mm, {ct.patient_position or 'position unknown'}"
        )
    else:
        yield "CT: none; slice spacing comes from the contours"
    yield f"RTSTRUCT: {patient.structure_set.path.name}"
    width = max((len(structure.name) for structure in patient.structures), default=0)
    for structure in patient.structures:
        why = structure.why_no_volume
        size = f"no volume: {why}" if why else f"{structure.volume_cc:10.3f} cc"
        yield f"  {structure.name:<{width}}  {structure.roi.kind:<12}  {size}"


def _beamlets(folder: Path, named: Path | None, patient: Anatomy | None, progress: Progress) -> str:
    path, ct = named or usual_prescription(folder), patient.ct if patient else None
    if not has_beamlets(folder) and (
        line := _beams_to_calculate(folder, path, patient, progress.warn)
    ):
        return line
    with Workers() as workers, progress.stage("beamlets", "Reading the beamlets") as advance:
        reading = Reading(workers, progress.warn, advance, ct.grid if ct else None)
        influence = load_beamlets(folder / BEAMLETS, reading)
    if patient is not None:
        patient.require_same_frame(influence.source, influence.frame_uid)
        regions = rasterize(patient.structures, influence.grid)
        for name, region in regions.items():
            if warning := uncovered_warning(name, region, "the beamlets' dose grid"):
                progress.warn(warning)
    beams = f" in {len(influence.spots.beams)} beams" if influence.spots else ""
    beams += f", {len(influence.scenarios) + 1} scenarios" if influence.scenarios else ""
    return (
        f"Beamlets: {influence.matrix.column_count:,}{beams} ({influence.kind}), "
        f"{len(influence.matrix.values):,} nonzeros, on {influence.grid}"
    )


def _beams_to_calculate(
    folder: Path, prescription: Path, patient: Anatomy | None, warn: Warn
) -> str:
    start = "Beamlets: none stored; a run calculates them for"
    with suppress(InputError):  # the prescription's own line reports that
        if listed := read_prescription(prescription).engine.beams:
            return f"{start} its {len(listed)} beams"
    if patient is None or (plan := only_plan(patient, folder)) is None:
        return ""
    if are_photons(EngineSettings(from_plan=plan)):
        beams = describe_beams(read_photon_plan(plan, warn).beams)
    else:
        beams = (
            f"{sum(len(layer.metersets) for layer in read_ion_plan(plan, warn).layers):,} proton "
            "spots"
        )
    return f"{start} {plan.name}: {beams}. `dvsf recompute` gives that plan's own dose"


def _prescription(
    folder: Path,
    named: Path | None,
    patient: Anatomy | None,
    progress: Progress,
    sheet: str | None,
    whole: Inventory,
) -> str:
    path = named or usual_prescription(folder)
    if not named and not file_exists(path) and patient and patient.inventory.doses:
        return "Prescription: none; a run takes its goals from the reference dose"
    prescription = read_prescription(path, sheet)
    for note in prescription.notes:
        progress.warn(note)
    prescription.require_goals()
    count, name = len(prescription.goals), Path(prescription.source).name
    title = f"Prescription: {count} goals in {name}"
    if patient is None:
        return title
    case = with_priors(resolve_names(patient, prescription, progress.warn), progress.warn, whole)
    for beam in prescription.engine.beams:
        for roi in (*beam.targets, *beam.avoid_rois):
            case.find(roi)
    if (kept := len(case.prescription.goals)) < count:
        title += f", of which {kept} apply to this patient"
    warn_if_plan_prescribes_otherwise(case, progress.warn)
    return "\n".join([title, *_goals_as_read(case)])


def _goals_as_read(case: Case) -> Iterator[str]:
    prescription = case.prescription
    unit = "Gy(RBE)" if prescription.weighted or prescription.rbe else "Gy"
    ranks = {goal: rank for rank, goals in enumerate(prescription.ranks, 1) for goal in goals}
    rows = [("Goal", "ROI", "Volume", "Read as", "Rank")]
    for goal in (
        each for first in prescription.goals for each in (first, first.acceptable) if each
    ):
        structure = case.named[goal.subject]
        read = word_goal(goal).replace("Gy", "Gy" if goal.let_um_per_kev else unit)
        typed = "  acceptable" if goal.second else str(goal)
        rank = str(ranks[goal])
        if goal.points is not None:
            rank += "" if goal.second else f", for {goal.points:g} points"
        rows.append((typed, structure.name, f"{structure.volume_cc:.3f} cc", read, rank))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
    for name, dose_gy in case.targets_gy.items():
        each = (
            f", {dose_gy / prescription.fractions:.3g} a fraction" if prescription.fractions else ""
        )
        yield f"  {name} is prescribed {dose_gy:g} {unit}{each}."
    for dose in (prior.dose for prior in case.priors):
        course = f" in {dose.fractions} fractions" if dose.fractions else ""
        highest = f"up to {dose.dose_gy.max():.4g} Gy{course}"
        yield f"  {dose.label} is {dose.paths[0].name}, with {highest}."
