"""The paper's 2D experiment: a C-shaped target round an organ, in a disc of water."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from benchmarks.paper_case import Experiment
from dicom_io import Grid
from pipeline.core import Beam, BeamFrame, Progress, Reading, Spots, Workers
from pipeline.engines.medium import Medium
from pipeline.engines.protons.dose import spot_matrix
from pipeline.engines.protons.model import BeamModel, read_model
from pipeline.engines.protons.tracing import water_depth_mm
from pipeline.prescription import prescription_from
from pipeline.solver import Problem
from pipeline.structures import VoxelRegion

# The paper's figures.
_SPOTS_PER_BEAM, _SPOT_SPACING_MM, _ENERGIES_MEV, _SHIFTER_MM = 146, 2.0, (118.5, 153.0), 55.0
# Ours, sized so that those energies span the target.
_WATER_RADIUS_MM, _TARGET_RADII_MM, _ORGAN_RADIUS_MM, _OPENING_DEG = 77, (15, 28), 10, 90
_GANTRY_DEG, _LAYERS, _SHIFTER_DISTANCE_MM = (0.0, 120.0, 240.0), 12, 100.0

_BOUNDS = ["Dmin >= 60 Gy", "Dmax <= 66 Gy"]
_ONE_DVC = ["V25Gy <= 30%", "Dmax <= 45 Gy"]
_GOALS = {
    "Bounds only": {"Target": _BOUNDS, "Organ": ["Dmax <= 25 Gy"]},
    "One organ DVC": {"Target": _BOUNDS, "Organ": _ONE_DVC},
    "Two organ DVCs": {"Target": _BOUNDS, "Organ": ["V15Gy <= 50%", *_ONE_DVC]},
    "DVCs on both": {
        "Target": ["Dmin >= 57 Gy", "D95% >= 60 Gy", "Dmax <= 66 Gy"],
        "Organ": _ONE_DVC,
    },
}


def c_shape(workers: Workers) -> Experiment:
    side = 2 * _WATER_RADIUS_MM + 1
    grid = Grid((-_WATER_RADIUS_MM, -_WATER_RADIUS_MM, 0), (1, 1, 1), (1, side, side))
    x_mm, y_mm = (each.ravel() for each in np.meshgrid(grid.centres_mm(0), grid.centres_mm(1)))
    radius_mm = np.hypot(x_mm, y_mm)
    closed = np.abs(np.degrees(np.arctan2(x_mm, y_mm))) >= _OPENING_DEG / 2
    masks = {
        "Target": closed & (radius_mm >= _TARGET_RADII_MM[0]) & (radius_mm <= _TARGET_RADII_MM[1]),
        "Organ": radius_mm <= _ORGAN_RADIUS_MM,
        "Water": radius_mm <= _WATER_RADIUS_MM,
    }
    water = masks["Water"].reshape(grid.shape_zyx)
    thick = Grid(grid.origin_xyz_mm, (1, 1, 200), grid.shape_zyx)
    medium, model = Medium(thick, water.astype(np.float32), water), read_model(None, print)
    target_xyz_mm = np.column_stack([x_mm, y_mm, np.zeros_like(x_mm)])[masks["Target"]]
    spots = _spots(medium, model, target_xyz_mm)
    reading = Reading(workers, Progress().warn, lambda *_, **__: None)
    matrix, _ = spot_matrix(medium, grid, spots, model, reading)
    regions = {
        name: VoxelRegion(np.flatnonzero(mask).astype(np.int32), grid.voxel_cc)
        for name, mask in masks.items()
    }
    body = regions.pop("Water")
    problems = {
        kind: Problem(
            matrix, prescription_from({"goals": goals}, kind), regions, grid.voxel_cc, grid, body
        )
        for kind, goals in _GOALS.items()
    }
    return Experiment("C-shape", grid, "Target", "Organ", problems)


def _spots(medium: Medium, model: BeamModel, target_xyz_mm: NDArray[np.float64]) -> Spots:
    """For each beam, the places on a lattice of offsets and energies nearest to the target."""
    beams = tuple(
        Beam(
            gantry_deg,
            0.0,
            (0.0, 0.0, 0.0),
            "protons",
            shifter_mm=_SHIFTER_MM,
            shifter_distance_mm=_SHIFTER_DISTANCE_MM,
        )
        for gantry_deg in _GANTRY_DEG
    )
    offsets_mm = _SPOT_SPACING_MM * np.arange(-20, 21)
    layers_mev = np.linspace(*_ENERGIES_MEV, _LAYERS)
    offset_mm, energy_mev = (each.ravel() for each in np.meshgrid(offsets_mm, layers_mev))
    ends_mm = np.column_stack([offset_mm, model.range_mm(energy_mev) - _SHIFTER_MM])
    nearest = []
    for beam in beams:
        frame = BeamFrame(beam, "HFS")
        across_mm = frame.to_beam(target_xyz_mm)[:, 0]
        seen = KDTree(np.column_stack([across_mm, water_depth_mm(medium, frame, target_xyz_mm)]))
        nearest.append(np.sort(np.argsort(seen.query(ends_mm)[0], kind="stable")[:_SPOTS_PER_BEAM]))
    chosen = np.concatenate(nearest)
    return Spots(
        beams,
        np.repeat(np.arange(len(beams)), _SPOTS_PER_BEAM),
        energy_mev[chosen],
        np.column_stack([offset_mm[chosen], np.zeros(len(chosen))]),
    )
