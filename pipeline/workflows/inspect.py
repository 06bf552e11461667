"""`inspect`: what a patient folder holds, what it lacks, and a prescription to start from."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from dicom_io import BEAMLETS, InputError, explain_bare_names, find_dicom
from pipeline.beamlets import has_beamlets, load_beamlets
from pipeline.core import Progress, Reading, Workers
from pipeline.evaluation import uncovered_warning
from pipeline.prescription import PRESCRIPTION, read_prescription, toml_key, usual_prescription
from pipeline.structures import (
    Anatomy,
    Structure,
    find_body,
    find_targets,
    rasterize,
    read_anatomy,
    resolve_names,
)
from pipeline.workflows.listing import list_choices, list_doses


def describe(
    folder: Path,
    progress: Progress,
    structures: Path | None = None,
    ct_series_uid: str | None = None,
) -> str:
    """A fault in one part is listed, and does not hide the other parts."""
    inventory = find_dicom(folder, (), progress.warn)
    explain_bare_names(folder, [structures])
    lines, faults, patient = [f"Patient folder: {folder}"], [], None
    try:
        patient = read_anatomy(folder, inventory, progress.warn, structures, ct_series_uid)
        lines += _anatomy(patient)
    except InputError as error:
        lines.append(f"CT: {len(inventory.ct_images)} images")
        faults.append(str(error))
    lines += list_choices(inventory, patient)
    lines += ["", *list_doses(folder, inventory, patient, progress.warn)]
    for part in (_beamlets, _prescription):
        try:
            lines.append(part(folder, patient, progress))
        except InputError as error:
            faults.append(str(error))
    if faults:
        lines += ["", "Missing or unusable for planning:", *(f"  - {fault}" for fault in faults)]
    else:
        lines += ["", "Nothing is missing."]
    if patient is not None:
        lines += ["", *starter_prescription(patient.structures)]
    return "\n".join(lines)


def starter_prescription(structures: Sequence[Structure]) -> Iterator[str]:
    solid = [structure for structure in structures if structure.shape.slabs]
    targets, body = find_targets(solid)[:1], find_body(solid)
    yield f"# Starter prescription. Save it as {PRESCRIPTION}, and put in your protocol's doses:"
    yield "# these are placeholders."
    yield "format = 1"
    yield "fractions = 30"
    yield ""
    yield "[goals]"
    for structure in solid:
        key = toml_key(structure.name)
        if structure in targets:
            yield f'{key} = ["D95% >= 57 Gy", "D2% <= 63 Gy"]'
        elif structure is body:
            yield f'{key} = ["D0.03cc <= 66 Gy"]'
        else:
            yield f'# {key} = ["Dmax <= 54 Gy", "Dmean <= 25 Gy"]'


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


def _beamlets(folder: Path, patient: Anatomy | None, progress: Progress) -> str:
    path = usual_prescription(folder)
    if not has_beamlets(folder) and path.exists():
        with suppress(InputError):  # the prescription's own line reports that
            if listed := read_prescription(path).engine.beams:
                return f"Beamlets: none stored; a run calculates them for its {len(listed)} beams"
    with Workers() as workers, progress.stage("beamlets", "Reading the beamlets") as advance:
        influence = load_beamlets(folder / BEAMLETS, Reading(workers, progress.warn, advance))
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


def _prescription(folder: Path, patient: Anatomy | None, progress: Progress) -> str:
    prescription = read_prescription(usual_prescription(folder))
    prescription.require_goals()
    if patient is not None:
        resolve_names(patient, prescription, progress.warn)
    return f"Prescription: {len(prescription.goals)} goals in {Path(prescription.source).name}"
