"""Writing the example patient: anatomy, prescription, beamlets and a reference dose."""

from dataclasses import replace
from importlib.resources import as_file, files
from pathlib import Path

from dicom_io import BEAMLETS, InputError, find_dicom
from pipeline.beamlets import write_native
from pipeline.core import Progress, Reading, Workers
from pipeline.engines import calculate_beamlets
from pipeline.export import staged
from pipeline.prescription import PRESCRIPTION, read_prescription
from pipeline.solver import SolverOptions, find_weights, pose, solve_least_squares
from pipeline.structures import Case, rasterize, read_anatomy, resolve_names
from pipeline.workflows.example.compact import compact
from pipeline.workflows.example.dicom import write_anatomy, write_reference


def write_example(folder: Path, progress: Progress, photons: bool = False) -> None:
    """Fill a new or empty folder, whole or not at all."""
    _require_empty(folder)
    with Workers() as workers, staged(folder) as new:
        (_write_export if photons else _write)(new, progress, workers)


def write_rescan(folder: Path, progress: Progress) -> None:
    """A later scan of the example's head, with its contours, into a new or empty folder."""
    _require_empty(folder)
    with staged(folder) as new, progress.stage("anatomy", "Drawing the head"):
        write_anatomy(new, rescan=True)


def _require_empty(folder: Path) -> None:
    try:
        taken = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
    except OSError as error:
        raise InputError(f"{folder}: cannot look inside ({error.strerror}).") from error
    if taken:
        raise InputError(f"{folder}: this is not an empty folder. Name a new one for the example.")


def _case(folder: Path, name: str, progress: Progress) -> Case:
    with progress.stage("anatomy", "Drawing the head"), as_file(files(__package__) / name) as path:
        write_anatomy(folder)
        patient = read_anatomy(folder, find_dicom(folder, (), progress.warn), progress.warn)
        return resolve_names(patient, read_prescription(path), progress.warn)


def _write_export(folder: Path, progress: Progress, workers: Workers) -> None:
    """What a clinic would export: CT, RTSTRUCT, RTPLAN and RTDOSE."""
    case = _case(folder, "photons.toml", progress)
    with progress.stage("beamlets", "Tracing the arc") as advance:
        reading = Reading(workers, lambda _: None, advance)  # planning on it will warn again
        influence = calculate_beamlets(
            case, replace(case.prescription.engine, delivery="vmat"), reading
        )
        options, regions = SolverOptions(), rasterize(case.structures, influence.grid)
        problem = pose(influence, case, regions, options, workers, reading.warn)
    settings = find_weights(problem, options, workers, progress).weights
    with progress.stage("export", "Writing the plan and its dose"):
        write_reference(folder / "plan", case, influence, settings, workers)


def _write(folder: Path, progress: Progress, workers: Workers) -> None:
    case, warn = _case(folder, PRESCRIPTION, progress), progress.warn
    prescription = case.prescription
    (folder / PRESCRIPTION).write_bytes((files(__package__) / PRESCRIPTION).read_bytes())

    with progress.stage("beamlets", "Calculating the beamlets") as advance:
        reading = Reading(workers, warn, advance)
        influence = calculate_beamlets(case, prescription.engine, reading)
        influence = replace(influence, operator=compact(influence.matrix))

    with progress.stage("export", "Writing the beamlets"):
        (folder / BEAMLETS).mkdir()
        write_native(folder / BEAMLETS, influence, workers, as_grids=True)

    with progress.stage("solve", "Solving for the reference"):
        regions = rasterize(case.structures, influence.grid)
        problem = pose(influence, case, regions, SolverOptions(), workers, warn)
        weights = solve_least_squares(problem, workers)
        write_reference(folder / "reference", case, influence, weights, workers)
