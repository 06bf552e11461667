"""weights.csv: a row per beamlet, in input order."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Influence, MachinePlan, write_csv


def write_weights(
    path: Path, weights: NDArray[np.float64], influence: Influence, names: Sequence[str]
) -> None:
    columns: dict[str, Sequence[Any]] = {
        "beamlet": range(1, len(weights) + 1),
        "weight": weights.tolist(),
    }
    if names:
        columns["file"] = names
    if spots := influence.spots:
        columns["beam"] = (spots.beam_index + 1).tolist()
        columns["gantry_deg"] = [spots.beams[index].gantry_deg for index in spots.beam_index]
        columns["couch_deg"] = [spots.beams[index].couch_deg for index in spots.beam_index]
        columns["energy_mev"] = spots.energy_mev.tolist()
        columns["x_mm"], columns["y_mm"] = spots.position_xy_mm.T.tolist()
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def write_segments(path: Path, plan: MachinePlan) -> None:
    """For a deliverable plan: a row for each step from one control point to the next."""
    places = [
        (beam.number, at, *(angles_deg[:2] % 360).round(3).tolist())
        for beam in plan.beams
        for at, angles_deg in enumerate(beam.angles_deg[:-1])
    ]
    rows = zip(
        range(1, len(places) + 1), plan.segment_mu.tolist(), *zip(*places, strict=True), strict=True
    )
    write_csv(path, ["beamlet", "weight", "beam", "control_point", "gantry_deg", "couch_deg"], rows)
