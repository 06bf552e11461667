"""`beamlets`: calculate and store them. Also the beamlets of a planning run."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dicom_io import BEAMLETS, InputError, Warn, file_exists, find_dicom, own_files
from pipeline.beamlets import MANIFEST, has_beamlets, load_beamlets, with_rbe, write_native
from pipeline.core import (
    POSITIONS,
    BeamChoice,
    Influence,
    Prescription,
    Progress,
    Reading,
    Workers,
    as_positioned,
)
from pipeline.engines import calculate_beamlets
from pipeline.export import check_writable, clear_leftovers, staged
from pipeline.prescription import PRESCRIPTION, read_prescription, usual_prescription
from pipeline.structures import Anatomy, Case, read_anatomy, resolve_names
from pipeline.workflows.request import BeamletsRequest, PlanRequest


def run_beamlets(request: BeamletsRequest, progress: Progress) -> Influence:
    folder, out, warn = request.patient_dir, request.out, progress.warn
    with progress.stage("import", "Reading the patient"):
        clear_leftovers(folder, out)
        earlier = _earlier_beamlets(out)
        inventory = find_dicom(folder, [out], warn)
        patient = read_anatomy(folder, inventory, warn, request.structures, request.ct_series_uid)
        case = resolve_names(patient, _beams_prescription(request, patient), warn)
        for note in case.prescription.notes:
            warn(note)
        try:
            settings = replace(case.prescription.engine, **request.given)
        except ValueError as error:
            raise InputError(str(error)) from error

    with Workers(request.threads) as workers:
        with progress.stage("beamlets", "Calculating the beamlets") as advance:
            beamlets = calculate_beamlets(case, settings, Reading(workers, warn, advance))

        with (
            progress.stage("export", "Writing the beamlets"),
            staged(out, earlier, MANIFEST) as new,
        ):
            write_native(new, beamlets, workers, request.as_grids)
    return beamlets


def find_beamlets(
    request: PlanRequest, case: Case, workers: Workers, progress: Progress
) -> Influence:
    """Those named or stored or, failing that, those of the prescription's beams."""
    engine, source = case.prescription.engine, request.beamlets or request.patient_dir / BEAMLETS
    calculate = engine.beams and request.beamlets is None and not has_beamlets(request.patient_dir)
    ct = case.patient.ct
    title = "Calculating the beamlets" if calculate else "Reading the beamlets"
    with progress.stage("beamlets", title) as advance:
        reading = Reading(workers, progress.warn, advance, ct.grid if ct else None)
        if calculate:
            settings = replace(engine, scenarios=engine.scenarios or request.options.robust)
            beamlets = calculate_beamlets(case, settings, reading)
        else:
            beamlets = (
                load_beamlets(source, reading) if isinstance(source, Path) else source(reading)
            )
            _warn_of_unused_beams(engine.beams, beamlets, progress.warn)
    case.patient.require_same_frame(beamlets.source, beamlets.frame_uid)
    position, spots = ct.patient_position if ct else "", beamlets.spots
    if (
        spots
        and not beamlets.given_plan
        and spots.patient_position != position
        and position in POSITIONS
    ):
        # matRad's angles are those for head first, supine, however the patient lies.
        beamlets = replace(beamlets, spots=as_positioned(spots, position))
    return with_rbe(beamlets, case.prescription, progress.warn)


def _earlier_beamlets(out: Path) -> set[str]:
    """Only beamlets that we wrote are ever replaced."""
    earlier = own_files(out, MANIFEST)
    check_writable(out, (), ())
    if out.is_dir() and any(path.name not in earlier for path in out.glob("[!.]*")):
        raise InputError(
            f"{out}: this folder holds other files. Empty it, or choose another --out."
        )
    return earlier


def _beams_prescription(request: BeamletsRequest, patient: Anatomy) -> Prescription:
    """Beams from the command line take nothing from the folder's prescription."""
    if request.given.get("beams") or request.given.get("from_plan"):
        return Prescription(str(patient.structure_set.path), ())
    path = usual_prescription(request.patient_dir)
    if file_exists(path) and (prescription := read_prescription(path)).engine.beams:
        return prescription
    raise InputError(
        f"{request.patient_dir}: there are no beams. Give --target and --gantry, or --from-plan, "
        f"or list [[beams]] in {PRESCRIPTION}."
    )


def _warn_of_unused_beams(listed: Sequence[BeamChoice], beamlets: Influence, warn: Warn) -> None:
    wanted = sorted((beam.gantry_deg % 360, beam.couch_deg % 360) for beam in listed)
    beams = beamlets.spots.beams if beamlets.spots else ()
    if wanted and wanted != sorted((beam.gantry_deg, beam.couch_deg) for beam in beams):
        warn(
            f"The prescription's [[beams]] were not used, because there are beamlets in "
            f"{Path(beamlets.source).name}. Move those away to have new ones calculated."
        )
