"""Recompute an RT Ion Plan from its spots, and compare with its planning system's dose.

python -m benchmarks.recompute PATIENT_DIR
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import find_dicom, read_dose_file
from pipeline.core import BeamFrame, EngineSettings, Workers
from pipeline.engines.medium import build_medium
from pipeline.engines.protons.calculate import calibration
from pipeline.engines.protons.dose import spot_doses
from pipeline.engines.protons.from_plan import spots_of_plan
from pipeline.engines.protons.model import read_model
from pipeline.evaluation import gamma_index
from pipeline.structures import points_at, read_anatomy, to_index

_STEP_MM = 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    folder = arguments.folder
    patient, model = (
        read_anatomy(folder, find_dicom(folder, (), print), print),
        read_model(None, print),
    )
    settings = EngineSettings(from_plan=patient.inventory.plans[0].path)
    spots, plan, _ = spots_of_plan(settings, patient, model, print)
    doses = [read_dose_file(header.path, print) for header in patient.inventory.doses]
    (total,) = (dose for dose in doses if dose.summation == "PLAN")
    grid, medium = total.grid, build_medium(patient, calibration(EngineSettings(), print), print)
    by_beam_gy = np.zeros((len(spots.beams), grid.voxel_count), np.float32)
    with Workers() as workers:
        for spot, (rows, values) in spot_doses(medium, grid, spots, model, workers):
            by_beam_gy[spots.beam_index[spot], rows] += plan.weights[spot] * values
        ours_gy = by_beam_gy.sum(axis=0).reshape(grid.shape_zyx)
        high = total.dose_gy > 0.5 * total.dose_gy.max()
        scale = float(np.median(total.dose_gy[high] / ours_gy[high]))
        print(f"Fitted scale {scale:.4f}, for a {total.dose_type} dose")
        for criteria in (3, 2):
            found = gamma_index(
                (grid, total.dose_gy), (grid, scale * ours_gy), criteria, criteria, workers
            )
            print(f"Gamma {found.criteria}: {found.pass_percent:.1f}% pass")

    theirs = [dose for dose in doses if dose.summation == "BEAM"] or [total] * (
        len(spots.beams) == 1
    )
    for beam, beam_gy in zip(spots.beams, by_beam_gy, strict=True) if theirs else ():
        match = max(theirs, key=lambda dose: float(dose.dose_gy.ravel() @ beam_gy))
        onwards = -BeamFrame(beam, spots.patient_position).axes[2]
        axis_mm = beam.isocentre_xyz_mm + np.arange(-200, 200, _STEP_MM)[:, None] * onwards
        axis = points_at(grid, to_index(grid, axis_mm))
        for share in (0.8, 0.02):
            ours_mm, theirs_mm = (_distal_mm(axis.read(d), share) for d in (beam_gy, match.dose_gy))
            print(f"Gantry {beam.gantry_deg:g}, distal {share:.0%}: {ours_mm - theirs_mm:+.1f} mm")


def _distal_mm(doses_gy: NDArray[np.float32], share: float) -> float:
    return _STEP_MM * float(np.flatnonzero(doses_gy >= share * doses_gy.max())[-1])


if __name__ == "__main__":
    main()
