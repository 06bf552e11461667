"""Choosing the beams that a prescription leaves open. docs/beams.md has the methods."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pipeline.core import PENCIL, BeamChoice, EngineSettings, Progress, Reading, Workers
from pipeline.engines import Options, calculate_beamlets, options_of, to_source
from pipeline.structures import Case
from pipeline.workflows.solving import trial_plan

_log = logging.getLogger(__name__)
# The trial plans are rough: ideal fluence or wide spots, on large voxels, for a few cycles.
_VOXEL_MM, _SPOT_MM, _LAYER_MM, _CYCLES = 5.0, 10.0, 6.0, 40
_KEPT_SHARE = 0.7
# Fields this near each other share their work, so each seems of less use than it is.
_NEIGHBOUR_DEG = 35.0

Beams = tuple[BeamChoice, ...]


def choose_beams(
    case: Case, settings: EngineSettings, workers: Workers, progress: Progress
) -> list[Beams]:
    """Sets of beams that leave nothing open: the chosen one, and then any to fall back on."""
    if settings.from_plan or not any(beam.is_open for beam in settings.beams):
        return [settings.beams]
    with progress.stage("beams", "Choosing the beams") as advance:
        tables = options_of(case, settings, progress.warn)
        left, done = [list(each.candidates) for each in tables], 0
        while any(len(own) > each.count for own, each in zip(left, tables, strict=True)):
            advance(done := done + 1, None, f"{sum(map(len, left))} candidates")
            uses = iter(_uses(case, settings, [beam for own in left for beam in own], workers))
            left = [
                _thinned(own, [next(uses) for _ in own], each)
                for own, each in zip(left, tables, strict=True)
            ]
        sets = left, [each.even or own for own, each in zip(left, tables, strict=True)]
        finished = (
            tuple(b for own, each in zip(one, tables, strict=True) for b in each.finished(own))
            for one in sets
        )
        return list(dict.fromkeys(finished))


def _uses(
    case: Case, settings: EngineSettings, beams: Sequence[BeamChoice], workers: Workers
) -> list[float]:
    """The dose that each beam gives to the targets, in a rough plan on them all."""
    rough = EngineSettings(
        beams=tuple(
            replace(
                each, automatic=frozenset(), spot_spacing_mm=_SPOT_MM, layer_spacing_mm=_LAYER_MM
            )
            for each in beams
        ),
        voxel_xyz_mm=tuple(max(each, _VOXEL_MM) for each in settings.voxel_xyz_mm),
        beam_model=settings.beam_model,
        ct_curve=settings.ct_curve,
        stopping_power=settings.stopping_power,
        density=settings.density,
        algorithm=PENCIL if beams[0].energy_mv else None,
    )
    quiet = Progress()
    reading = Reading(workers, quiet.warn, lambda *_, **__: None)
    beamlets = replace(calculate_beamlets(case, rough, reading), least_weights=None)
    problem, weights = trial_plan(case, beamlets, _CYCLES, workers, quiet)
    wished_gy = np.zeros(problem.operator.row_count, np.float32)
    for name, dose_gy in problem.targets_gy.items():
        voxels, shares = problem.regions[name].voxels
        wished_gy[voxels] = np.maximum(wished_gy[voxels], dose_gy * shares)
    rows = problem.operator.on_rows(np.flatnonzero(wished_gy).astype(np.int32), workers)
    assert beamlets.spots is not None
    by_beam = np.bincount(beamlets.spots.beam_index, rows.gradient(wished_gy) * weights)
    found = {
        (each.gantry_deg % 360, each.couch_deg % 360): float(use)
        for each, use in zip(beamlets.spots.beams, by_beam, strict=False)
    }
    return [found.get((each.gantry_deg % 360, each.couch_deg % 360), 0.0) for each in beams]


def _thinned(beams: list[BeamChoice], uses: list[float], table: Options) -> list[BeamChoice]:
    """Without the least useful. What one did passes to its neighbours, so they do not all go."""
    if len(beams) <= table.count or table.access is None:
        return beams
    position, left = table.access.position, np.array(uses)
    ways = np.array([to_source(each.gantry_deg, each.couch_deg, position) for each in beams])
    apart_deg = np.degrees(np.arccos((ways @ ways.T).clip(-1, 1)))
    nearness = np.exp(-((apart_deg / _NEIGHBOUR_DEG) ** 2))
    kept = np.ones(len(beams), bool)
    while kept.sum() > max(int(_KEPT_SHARE * len(beams)), table.count):
        least = np.flatnonzero(kept)[left[kept].argmin()]
        kept[least] = False
        left[kept] += left[least] * nearness[least, kept] / max(nearness[least, kept].sum(), 1)
    _log.info("kept gantry %s", [e.gantry_deg for e, on in zip(beams, kept, strict=True) if on])
    return [beam for beam, on in zip(beams, kept, strict=True) if on]
