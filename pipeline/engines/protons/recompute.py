"""The dose of an existing proton plan."""

import numpy as np

from dicom_io import InputError, read_ion_plan
from pipeline.core import (
    PROTON_RBE,
    CourseDose,
    DeliveryFacts,
    EngineSettings,
    Let,
    Reading,
    Recomputed,
)
from pipeline.engines.medium import build_medium
from pipeline.engines.protons.calculate import LIMITS, calibration
from pipeline.engines.protons.dose import spot_doses, spot_let
from pipeline.engines.protons.from_plan import spots_of_plan
from pipeline.engines.protons.model import read_model
from pipeline.engines.recalculation import LABEL, Recalculation
from pipeline.structures import Case, grid_over


def recompute_protons(
    case: Case, settings: EngineSettings, own_dose: CourseDose | None, fit: str, reading: Reading
) -> Recalculation:
    """Only the size of an MU is ever fitted, as no file gives it."""
    path, patient, warn = settings.from_plan, case.patient, reading.warn
    assert path is not None
    model = read_model(given := settings.beam_model, warn)
    spots, plan, boluses = spots_of_plan(settings, patient, model, warn)
    medium = build_medium(patient, calibration(settings, warn), warn, boluses or None)
    grid = own_dose.grid if own_dose else grid_over(medium.bounds_xyz_mm, settings.voxel_xyz_mm)
    dose_gy, rbe = np.zeros(grid.voxel_count), _rbe(case, own_dose)
    lets, dose_times_let = spot_let(grid, spots, model), np.zeros(grid.voxel_count)
    for done, (spot, (rows, values)) in enumerate(
        spot_doses(medium, grid, spots, model, reading.workers, lets.depths_mm), 1
    ):
        own_gy = (rbe or 1) * plan.weights[spot] * values
        dose_gy[rows] += own_gy
        dose_times_let[rows] += own_gy * lets.of_spot(spot, rows)
        reading.advance(done, len(plan.weights))
    let = Let.of(dose_times_let, dose_gy.reshape(grid.shape_zyx), rbe)
    if not dose_gy.any():
        raise InputError(f"{path}: no spot reaches the body. Check that it is this patient's plan.")
    facts = {
        "Plan": f"{plan.label}: {len(spots.beams)} proton field{'s' * (len(spots.beams) > 1)}, "
        f"{len(plan.weights):,} spots",
        "Dose model": " ".join([LIMITS, *medium.notes]),
        "Beam model": model.name + (f", from {given.name}" if given else ""),
        "Dose grid": str(grid),
    }
    fitted: tuple[str, ...] = ()
    if not plan.absolute and not settings.beam_model:
        if own_dose is None or fit == "none":
            warn(
                f"{path}: its MU were turned into protons by the generic model. A machine's own MU "
                "can be of quite another size."
            )
        else:
            theirs_gy = own_dose.dose_gy.ravel()
            high = theirs_gy > theirs_gy.max() / 2
            if not (share := np.median(dose_gy[high] / theirs_gy[high])) > 0:
                raise InputError(
                    f"{own_dose.paths[0]}: the plan's spots miss this dose. Check that it is their "
                    "own, or give --fit none."
                )
            dose_gy /= share
            fitted = ("protons per MU",)
            facts["Beam model"] += (
                f", with protons_per_mu fitted as {model.protons_per_mu / share:.4g}"
            )
    stated = read_ion_plan(path, lambda _: None)
    mu = sum(float(layer.metersets.sum()) for layer in stated.layers) if stated.in_mu else None
    dose = CourseDose(
        LABEL,
        grid,
        dose_gy.astype(np.float32).reshape(grid.shape_zyx),
        rbe is not None,
        notes=(f"The physical dose was multiplied by an RBE of {rbe:g}.",) if rbe else (),
        fractions=stated.fractions,
        delivery=DeliveryFacts("spots", mu),
        let=let,
    )
    return Recalculation(
        dose, Recomputed(plan.label, spots.beams[0].isocentre_xyz_mm, fitted, facts)
    )


def _rbe(case: Case, own_dose: CourseDose | None) -> float | None:
    """So that it is of the same kind as the dose that it is compared with."""
    prescription = case.prescription
    weighted = own_dose.effective if own_dose else prescription.weighted or prescription.rbe
    return (prescription.rbe or PROTON_RBE) if weighted else None
