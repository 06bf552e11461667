"""Writing the example patient: anatomy, prescription, beamlets and a reference dose."""

from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from dicom_io import BEAMLETS, InputError, find_dicom
from pipeline.beamlets import write_native
from pipeline.core import Progress, Reading, Workers, full_dose
from pipeline.engines import calculate_beamlets
from pipeline.export import staged
from pipeline.prescription import PRESCRIPTION, read_prescription
from pipeline.solver import SolverOptions, pose, solve_least_squares
from pipeline.structures import rasterize, read_anatomy, resolve_names
from pipeline.workflows.example.compact import compact
from pipeline.workflows.example.dicom import write_anatomy, write_reference


def write_example(folder: Path, progress: Progress) -> None:
    """Fill a new or empty folder, whole or not at all."""
    _require_empty(folder)
    with Workers() as workers, staged(folder) as new:
        _write(new, progress, workers)


def _require_empty(folder: Path) -> None:
    try:
        taken = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
    except OSError as error:
        raise InputError(f"{folder}: cannot look inside ({error.strerror}).") from error
    if taken:
        raise InputError(f"{folder}: this is not an empty folder. Name a new one for the example.")


def _write(folder: Path, progress: Progress, workers: Workers) -> None:
    warn = progress.warn
    with progress.stage("anatomy", "Drawing the head"):
        write_anatomy(folder)
        (folder / PRESCRIPTION).write_bytes(
            (files("pipeline.workflows.example") / PRESCRIPTION).read_bytes()
        )
        prescription = read_prescription(folder / PRESCRIPTION)
        patient = read_anatomy(folder, find_dicom(folder, (), warn), warn)
        case = resolve_names(patient, prescription, warn)

    with progress.stage("beamlets", "Calculating the beamlets") as advance:
        reading = Reading(workers, warn, advance)
        influence = calculate_beamlets(case, prescription.engine, reading)
        influence = replace(influence, operator=compact(influence.matrix))

    with progress.stage("export", "Writing the beamlets"):
        (folder / BEAMLETS).mkdir()
        write_native(folder / BEAMLETS, influence, workers, as_grids=True)

    with progress.stage("solve", "Solving for the reference"):
        matrix, grid = influence.matrix, influence.grid
        regions = rasterize(case.structures, grid)
        problem = pose(influence, case, regions, SolverOptions(), workers, warn)
        dose_gy = full_dose(matrix, solve_least_squares(problem, workers), workers)
        write_reference(folder / "reference", dose_gy, grid, prescription.fractions)
