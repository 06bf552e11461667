"""Getting beamlets: a `beamlets` run, and the beamlets of a planning run."""

from dataclasses import replace
from pathlib import Path

from dicom_io import InputError
from pipeline._beamlets.influence import Influence, Reading
from pipeline._beamlets.load import load_beamlets
from pipeline._beamlets.native import MANIFEST, write_native
from pipeline._engine.calculate import calculate_beamlets
from pipeline._engine.settings import EngineSettings
from pipeline._parallel import Workers
from pipeline._patient import Patient, find_dicom, read_patient
from pipeline._prescription.files import read_prescription, usual_prescription
from pipeline._prescription.model import Prescription
from pipeline._progress import Progress
from pipeline._request import BEAMLETS, PRESCRIPTION, PlanRequest
from pipeline._results.folder import check_writable, own_files, staged
from pipeline._structures.lookup import find_structure, resolve_names, without_absent


def run_beamlets(
    folder: Path,
    given: dict,
    out: Path,
    as_grids: bool,
    threads: int | None,
    progress: Progress,
    structures: Path | None = None,
    ct_series_uid: str | None = None,
) -> Influence:
    """`given` has the fields of `EngineSettings` that the command line sets."""
    with progress.stage("import", "Reading the patient"):
        earlier = own_files(out, MANIFEST)
        check_writable(out, (), ())
        if out.is_dir() and any(
            not p.name.startswith(".") and p.name not in earlier for p in out.iterdir()
        ):
            raise InputError(
                f"{out}: this folder holds other files. Empty it, or choose another --out."
            )
        inventory = find_dicom(folder, [out], progress.warn)
        patient = read_patient(folder, inventory, progress.warn, structures, ct_series_uid)
        settings = EngineSettings()
        if not (given.get("beams") or given.get("from_plan")):
            path = usual_prescription(folder)
            prescription = read_prescription(path) if path.exists() else None
            if prescription is None or not prescription.engine.beams:
                raise InputError(
                    f"{folder}: there are no beams. Give --target and --gantry, or --from-plan, "
                    f"or list [[beams]] in {PRESCRIPTION}."
                )
            prescription = without_absent(prescription, patient.structures, progress.warn)
            settings = _prescribed_settings(prescription, patient)
        try:
            settings = replace(settings, **given)
        except ValueError as error:
            raise InputError(str(error)) from error
    with Workers(threads) as workers:
        with progress.stage("beamlets", "Calculating the beamlets") as advance:
            influence = calculate_beamlets(
                patient, settings, Reading(workers, progress.warn, advance)
            )
        with (
            progress.stage("export", "Writing the beamlets"),
            staged(out, earlier, MANIFEST) as new,
        ):
            write_native(new, influence, workers, as_grids)
    return influence


def _prescribed_settings(prescription: Prescription, patient: Patient) -> EngineSettings:
    """A beam that names no target covers all of the prescription's."""
    named = resolve_names(prescription, patient.structures)
    targets = tuple(prescription.targets_gy({name: s.volume_cc for name, s in named.items()}))

    def own_names(names: tuple[str, ...]) -> tuple[str, ...]:
        known = patient.structures, prescription.source, prescription.aliases
        return tuple(find_structure(name, *known).name for name in names)

    beams = tuple(
        replace(b, targets=own_names(b.targets or targets)) for b in prescription.engine.beams
    )
    if not all(beam.targets for beam in beams):
        raise InputError(
            f'{prescription.source}: a beam has no target. Add a line such as target = "CTV".'
        )
    return replace(prescription.engine, beams=beams)


def obtain_beamlets(
    request: PlanRequest,
    patient: Patient,
    prescription: Prescription,
    progress: Progress,
    workers: Workers,
) -> Influence:
    source = request.beamlets or request.patient_dir / BEAMLETS
    stored = request.beamlets is not None or any((request.patient_dir / BEAMLETS).glob("[!.]*"))
    calculate = bool(prescription.engine.beams) and not stored
    title = "Calculating the beamlets" if calculate else "Reading the beamlets"
    with progress.stage("beamlets", title) as advance:
        reading = Reading(workers, progress.warn, advance)
        if calculate:
            settings = _prescribed_settings(prescription, patient)
            settings = replace(settings, scenarios=settings.scenarios or request.options.robust)
            return calculate_beamlets(patient, settings, reading)
        influence = load_beamlets(source, reading) if isinstance(source, Path) else source(reading)
    listed = sorted(
        (beam.gantry_deg % 360, beam.couch_deg % 360) for beam in prescription.engine.beams
    )
    found = (
        sorted((b.gantry_deg, b.couch_deg) for b in influence.spots.beams)
        if influence.spots
        else []
    )
    if listed and listed != found:
        progress.warn(
            f"The prescription's [[beams]] were not used, because there are beamlets in "
            f"{Path(influence.source).name}. Move those away to have new ones calculated."
        )
    return influence
