"""`beamlets`: calculate and store them. Also the beamlets of a planning run."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dicom_io import BEAMLETS, InputError, Warn, file_exists, find_dicom, own_files
from pipeline.beamlets import MANIFEST, has_beamlets, load_beamlets, with_rbe, write_native
from pipeline.core import (
    CONE,
    PENCIL,
    POSITIONS,
    BeamChoice,
    CourseDose,
    EngineSettings,
    Influence,
    Prescription,
    Progress,
    Reading,
    Workers,
    as_positioned,
)
from pipeline.engines import are_photons, as_matrix, calculate_beamlets, with_leaves
from pipeline.export import check_writable, clear_leftovers, staged
from pipeline.prescription import PRESCRIPTION, read_prescription, usual_prescription
from pipeline.structures import Anatomy, Case, read_anatomy, resolve_names
from pipeline.workflows.beams import own_doses, with_beams
from pipeline.workflows.inputs import Inputs
from pipeline.workflows.references.load import load_references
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
        if (chosen := with_beams(settings, patient, folder)) is None:
            raise InputError(
                f"{folder}: there are no beams. Give --target and --gantry, or --from-plan, or "
                f"list [[beams]] in {PRESCRIPTION}."
            )
        if are_photons(chosen):
            if chosen.algorithm == CONE:
                warn("A matrix always holds pencil beams, so the collapsed cone was not used.")
            chosen = replace(chosen, algorithm=PENCIL)
        fits = chosen.from_plan and not chosen.beam_model and are_photons(chosen)
        doses = load_references(patient, (), warn, lenient=True) if fits else []

    with Workers(request.threads) as workers:
        with progress.stage("beamlets", "Calculating the beamlets") as advance:
            reading = Reading(workers, warn, advance)
            beamlets = as_matrix(_calculated(case, chosen, doses, reading), reading)

        with (
            progress.stage("export", "Writing the beamlets"),
            staged(out, earlier, MANIFEST) as new,
        ):
            write_native(new, beamlets, workers, request.as_grids)
    return beamlets


def find_beamlets(
    request: PlanRequest, inputs: Inputs, workers: Workers, progress: Progress
) -> Influence:
    """Those named or stored or, failing that, those that we calculate for the beams."""
    case, warn, ct = inputs.case, progress.warn, inputs.case.patient.ct
    engine, source = (
        request.engine(case.prescription),
        request.beamlets or request.patient_dir / BEAMLETS,
    )
    stored = request.beamlets is not None or has_beamlets(request.patient_dir)
    settings = None if stored else with_beams(engine, case.patient, request.patient_dir)
    with progress.stage(
        "beamlets", f"{'Calculating' if settings else 'Reading'} the beamlets"
    ) as advance:
        reading = Reading(workers, warn, advance, ct.grid if ct else None)
        if settings:
            scenarios = settings.scenarios or request.options.robust
            settings = replace(settings, scenarios=scenarios, delivery=request.delivery)
            beamlets = _calculated(case, settings, inputs.references, reading)
        else:
            beamlets = (
                load_beamlets(source, reading) if isinstance(source, Path) else source(reading)
            )
            beamlets = _as_the_patient_lies(beamlets, ct.patient_position if ct else "")
            _warn_of_unused_beams(engine.beams, beamlets, warn)
            for unused in filter(
                None, (request.from_plan, request.delivery != "imrt" and request.beam_model)
            ):
                warn(
                    f"{unused} was not used, because there are beamlets in "
                    f"{Path(beamlets.source).name}."
                )
    for flag, given in (("--delivery", request.delivery), ("--algorithm", request.algorithm)):
        if given and beamlets.radiations - {"photons"}:
            raise InputError(
                f"{beamlets.source}: these are not photons, which {flag} is for. Leave it out."
            )
    if engine.algorithm and not settings:
        warn(
            f'The algorithm "{engine.algorithm}" was not used, because the dose is that of the '
            f"beamlets in {Path(beamlets.source).name}. Move those away to have it calculated."
        )
    case.patient.require_same_frame(beamlets.source, beamlets.frame_uid)
    beamlets = with_rbe(beamlets, case.prescription, warn)
    if settings or request.delivery in (None, "fluence"):
        return beamlets
    if request.delivery == "vmat":
        raise InputError(
            f"{beamlets.source}: stored beamlets are fixed fields, so they cannot be planned as "
            "vmat. Give --delivery imrt, or move them away to have arcs calculated from the CT."
        )
    with progress.stage("beamlets", "Fitting leaves to the beamlets") as advance:
        return with_leaves(beamlets, case, engine, Reading(workers, warn, advance))


def _calculated(
    case: Case, settings: EngineSettings, doses: Sequence[CourseDose], reading: Reading
) -> Influence:
    own = []
    if settings.from_plan and not settings.beam_model and are_photons(settings):
        own = own_doses(settings.from_plan, doses, case.patient, reading.warn)
    return calculate_beamlets(case, settings, reading, next(iter(own), None))


def _as_the_patient_lies(beamlets: Influence, position: str) -> Influence:
    """matRad's angles are those for head first, supine, however the patient lies."""
    spots = beamlets.spots
    if (
        not spots
        or beamlets.given_plan
        or position not in POSITIONS
        or position == spots.patient_position
    ):
        return beamlets
    return replace(beamlets, spots=as_positioned(spots, position))


def _beams_prescription(request: BeamletsRequest, patient: Anatomy) -> Prescription:
    """Beams from the command line take nothing from it, but a photon plan needs its targets."""
    path, plan = usual_prescription(request.patient_dir), request.given.get("from_plan")
    alone = request.given.get("beams") or (plan and not are_photons(EngineSettings(from_plan=plan)))
    if alone or not file_exists(path):
        return Prescription(str(patient.structure_set.path), ())
    return read_prescription(path)


def _earlier_beamlets(out: Path) -> set[str]:
    """Only beamlets that we wrote are ever replaced."""
    earlier = own_files(out, MANIFEST)
    check_writable(out, (), ())
    if out.is_dir() and any(path.name not in earlier for path in out.glob("[!.]*")):
        raise InputError(
            f"{out}: this folder holds other files. Empty it, or choose another --out."
        )
    return earlier


def _warn_of_unused_beams(listed: Sequence[BeamChoice], beamlets: Influence, warn: Warn) -> None:
    wanted = sorted((beam.gantry_deg % 360, beam.couch_deg % 360) for beam in listed)
    beams = beamlets.spots.beams if beamlets.spots else ()
    stored_arcs = (
        any(beam.arc_deg for beam in listed) and len(beams) > len(listed) and beamlets.frame_uid
    )
    if (
        wanted
        and not stored_arcs
        and wanted != sorted((beam.gantry_deg, beam.couch_deg) for beam in beams)
    ):
        warn(
            f"The prescription's [[beams]] were not used, because there are beamlets in "
            f"{Path(beamlets.source).name}. Move those away to have new ones calculated."
        )
