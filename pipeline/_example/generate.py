"""Writing the example patient: anatomy, prescription, beamlets and a reference dose."""

from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from dicom_io import InputError
from pipeline._beamlets.influence import Reading
from pipeline._beamlets.native import write_native
from pipeline._engine.calculate import calculate_beamlets
from pipeline._evaluation.score import lay_on_grid
from pipeline._example.compact import compact
from pipeline._example.dicom import write_anatomy, write_reference
from pipeline._parallel import Workers
from pipeline._patient import find_dicom, read_patient
from pipeline._prescription.files import read_prescription
from pipeline._progress import Progress
from pipeline._request import BEAMLETS, PRESCRIPTION
from pipeline._results.folder import staged
from pipeline._solver.least_squares import solve_least_squares
from pipeline._solver.problem import pose
from pipeline._structures.lookup import resolve_names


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
            (files("pipeline._example") / PRESCRIPTION).read_bytes()
        )
        prescription = read_prescription(folder / PRESCRIPTION)
        patient = read_patient(folder, find_dicom(folder, (), warn), warn)

    with progress.stage("beamlets", "Calculating the beamlets") as advance:
        reading = Reading(workers, warn, advance)
        influence = calculate_beamlets(patient, prescription.engine, reading)
        influence = replace(influence, matrix=compact(influence.matrix))

    with progress.stage("export", "Writing the beamlets"):
        (folder / BEAMLETS).mkdir()
        write_native(folder / BEAMLETS, influence, workers, as_grids=True)

    with progress.stage("solve", "Solving for the reference"):
        matrix, grid, structures = influence.matrix, influence.grid, patient.structures
        named, regions = resolve_names(prescription, structures), lay_on_grid(structures, grid)
        problem = pose(matrix, grid, prescription, structures, named, regions)
        dose_gy = matrix.dose(solve_least_squares(problem, workers), workers)
        write_reference(folder / "reference", dose_gy, grid, prescription.fractions)
