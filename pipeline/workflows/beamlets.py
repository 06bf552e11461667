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
    toml_string,
)
from pipeline.engines import are_photons, as_matrix, calculate_beamlets, with_leaves
from pipeline.export import check_writable, clear_leftovers, staged
from pipeline.prescription import PRESCRIPTION, read_prescription, usual_prescription
from pipeline.structures import Anatomy, Case, read_anatomy, resolve_names
from pipeline.workflows.beams import own_doses, with_beams
from pipeline.workflows.choosing import choose_beams
from pipeline.workflows.inputs import Inputs
from pipeline.workflows.priors.courses import with_priors
from pipeline.workflows.priors.exports import usual_priors, without_priors
from pipeline.workflows.references.load import load_references
from pipeline.workflows.request import BeamletsRequest, PlanRequest

_AUTOMATIC = """\
[[beams]]
radiation = "photons"
energy = 6
arc = "auto"             # or gantry = "auto", for fixed fields
collimator = "auto"
# For protons, the table needs only the line gantry = "auto".\
"""


def run_beamlets(request: BeamletsRequest, progress: Progress) -> Influence:
    folder, out, warn = request.patient_dir, request.out, progress.warn
    with progress.stage("import", "Reading the patient"):
        clear_leftovers(folder, out)
        earlier = _earlier_beamlets(out)
        whole = find_dicom(folder, [out], warn)
        inventory = without_priors(whole, usual_priors(usual_prescription(folder)), folder)
        patient = read_anatomy(folder, inventory, warn, request.structures, request.ct_series_uid)
        case = resolve_names(patient, _beams_prescription(request, patient), warn)
        for note in case.prescription.notes:
            warn(note)
        if any(goal.total and not goal.upper for goal in case.prescription.goals):
            case = with_priors(case, warn, whole)  # they decide which structures are targets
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
            chosen = replace(chosen, algorithm=PENCIL, max_mu=None)
        fits = chosen.from_plan and not chosen.beam_model and are_photons(chosen)
        doses = load_references(patient, (), warn, lenient=True) if fits else []

    with Workers(request.threads) as workers:
        chosen = replace(chosen, beams=choose_beams(case, chosen, workers, progress)[0])
        if any(beam.flash_mm for beam in chosen.beams):
            warn("A matrix has no flash, so `flash` was not used.")
        with progress.stage("beamlets", "Calculating the beamlets") as advance:
            reading = Reading(workers, warn, advance)
            beamlets = as_matrix(_calculated(case, chosen, doses, reading), reading)

        with (
            progress.stage("export", "Writing the beamlets"),
            staged(out, earlier, MANIFEST) as new,
        ):
            write_native(new, beamlets, workers, request.as_grids)
    return beamlets


def beams_to_calculate(request: PlanRequest, inputs: Inputs) -> EngineSettings | None:
    """None if there are beamlets, named or stored."""
    case, folder = inputs.case, request.patient_dir
    if request.beamlets is not None or has_beamlets(folder):
        return None
    settings = with_beams(request.engine(case.prescription), case.patient, folder)
    if settings is None and not (folder / BEAMLETS).exists():
        raise InputError(
            f"{folder}: there are no beamlets in {BEAMLETS}/, no RTPLAN and no [[beams]]. To have "
            f"beams chosen, {_how_to_add_beams(Path(case.prescription.source))}"
        )
    if settings is None:
        return None  # reading the folder will say what it lacks
    scenarios = settings.scenarios or request.options.robust
    moved = inputs.moved.shift if inputs.moved else None
    return replace(settings, scenarios=scenarios, delivery=request.delivery, moved=moved)


def _how_to_add_beams(prescription: Path) -> str:
    if prescription.suffix.lower() in (".toml", ""):
        return f"add these lines to the prescription:\n\n{_AUTOMATIC}"
    return (
        f"save these lines beside {prescription.name} as a .toml file, and give that as the "
        f"prescription:\n\nprotocol = {toml_string(prescription.name)}\n{_AUTOMATIC}"
    )


def calculated_beamlets(
    request: PlanRequest,
    inputs: Inputs,
    case: Case,
    settings: EngineSettings,
    workers: Workers,
    progress: Progress,
) -> Influence:
    """`case` is that of `inputs`, or one that knows more structures to aim at."""
    with progress.stage("beamlets", "Calculating the beamlets") as advance:
        reading = Reading(workers, progress.warn, advance)
        beamlets = _calculated(case, settings, inputs.references, reading)
    return _checked(request, inputs.case, beamlets, progress.warn)


def stored_beamlets(
    request: PlanRequest, inputs: Inputs, workers: Workers, progress: Progress
) -> Influence:
    """Those named or, failing that, those in the patient's folder."""
    case, warn, ct = inputs.case, progress.warn, inputs.case.patient.ct
    engine, has_leaves = request.engine(case.prescription), request.delivery == "imrt"
    source = request.beamlets or request.patient_dir / BEAMLETS
    with progress.stage("beamlets", "Reading the beamlets") as advance:
        reading = Reading(workers, warn, advance, ct.grid if ct else None)
        beamlets = load_beamlets(source, reading) if isinstance(source, Path) else source(reading)
        beamlets = _as_the_patient_lies(beamlets, ct.patient_position if ct else "")
    _warn_of_unused_beams(engine.beams, beamlets, warn)
    beamlets = _checked(request, case, beamlets, warn)
    unused: list[object] = [request.from_plan, not has_leaves and request.beam_model]
    unused += [engine.algorithm and f'The algorithm "{engine.algorithm}"']
    unused += [not has_leaves and engine.max_mu and "max_mu"]
    for each in filter(None, unused):
        warn(f"{each} was not used, because there are beamlets in {Path(beamlets.source).name}.")
    if request.delivery == "vmat":
        raise InputError(
            f"{beamlets.source}: stored beamlets are fixed fields, so they cannot be planned as "
            "vmat. Give --delivery imrt, or move them away to have arcs calculated from the CT."
        )
    if not has_leaves:
        return beamlets
    with progress.stage("beamlets", "Fitting leaves to the beamlets") as advance:
        return with_leaves(beamlets, case, engine, Reading(workers, warn, advance))


def _checked(request: PlanRequest, case: Case, beamlets: Influence, warn: Warn) -> Influence:
    for flag, given in (("--delivery", request.delivery), ("--algorithm", request.algorithm)):
        if given and beamlets.radiations - {"photons"}:
            raise InputError(
                f"{beamlets.source}: these are not photons, which {flag} is for. Leave it out."
            )
    case.patient.require_same_frame(beamlets.source, beamlets.frame_uid)
    return with_rbe(beamlets, case.prescription, warn)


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
    if any(beam.is_open or beam.flash_mm for beam in listed) or (
        wanted
        and not stored_arcs
        and wanted != sorted((beam.gantry_deg, beam.couch_deg) for beam in beams)
    ):
        warn(
            f"The prescription's [[beams]] were not used, because there are beamlets in "
            f"{Path(beamlets.source).name}. Move those away to have new ones calculated."
        )
