"""From photon beams to the machine that a deliverable plan is solved on."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dicom_io import InputError, PhotonBeam, Warn, read_plan_summary
from pipeline.core import ClinicPlan, CourseDose, EngineSettings, Limits, Reading
from pipeline.engines.photons.engine import Engine
from pipeline.engines.photons.fields import USUAL_MARGIN_MM
from pipeline.engines.photons.figures import machine_plan
from pipeline.engines.photons.leaves.angles import out_of_reach
from pipeline.engines.photons.leaves.budget import require_least_mu
from pipeline.engines.photons.leaves.calculated import CalculatedLinac
from pipeline.engines.photons.leaves.framing import is_modulated, tracks_of
from pipeline.engines.photons.leaves.layers import are_staggered
from pipeline.engines.photons.leaves.track import Track, Values
from pipeline.engines.targets import some_points_in
from pipeline.structures import Case, points_at, to_index

Aimed = tuple[PhotonBeam, Values, float]
"""A beam, points in its targets, and the margin round them in mm."""

_SAME_DOSE, _TARGET_OF_HIGHEST = 0.05, 0.7


def chosen_delivery(
    settings: EngineSettings, stated: Sequence[PhotonBeam], source: str, warn: Warn
) -> str:
    """`stated` are the beams of the plan that `settings` names, if it names one."""
    arcs = [beam.is_arc for beam in stated] or [bool(beam.arc_deg) for beam in settings.beams]
    own, asked = "vmat" if any(arcs) else "imrt", settings.delivery
    if asked not in (None, "fluence", own):
        has = "there are arcs among its beams" if any(arcs) else "its beams are all fixed fields"
        raise InputError(
            f"{source}: {has}, so they cannot be planned as {asked}. Give --delivery {own}, or "
            "list other [[beams]] in the prescription."
        )
    if asked != "fluence" and not all(map(_has_usable_leaves, stated)):
        cause = f"{source}: a deliverable plan needs one MLC along X, or Halcyon's, in every beam"
        if asked:
            raise InputError(f"{cause}. Give --delivery fluence, or list [[beams]].")
        warn(f"{cause}. So this plan is ideal fluence, which favours it over a deliverable plan.")
        return "fluence"
    return asked or own


def _has_usable_leaves(beam: PhotonBeam) -> bool:
    return are_staggered(beam.mlcs) or (len(beam.mlcs) == 1 and not beam.mlcs[0].along_y)


def aimed_as_stated(beams: Sequence[PhotonBeam], points_mm: Sequence[Values]) -> list[Aimed]:
    """A clinic's beams with their own points. Unmodulated ones from one direction become one."""
    kept: dict[object, Aimed] = {}
    for beam, own_mm in zip(beams, points_mm, strict=True):
        key = beam.number if beam.is_arc or is_modulated(beam) else _direction(beam)
        if key in kept:
            beam, own_mm = kept[key][0], np.unique(np.vstack([kept[key][1], own_mm]), axis=0)
        kept[key] = beam, own_mm, USUAL_MARGIN_MM
    return list(kept.values())


def linac_for(
    case: Case,
    aimed: Sequence[Aimed],
    stated: Sequence[PhotonBeam],
    settings: EngineSettings,
    engine: Engine,
    reading: Reading,
) -> CalculatedLinac:
    source, limits = str(settings.from_plan or case.prescription.source), engine.model.limits
    assert limits is not None
    for beam, _, _ in aimed:
        if found := out_of_reach(beam, limits):
            where = "Give --delivery fluence, or list [[beams]] with" if stated else "Write"
            raise InputError(f"{source}: {found[0]}. {where} {found[1]}.")
    try:
        tracks = _tracks(aimed, limits, fractions_of(case, stated, reading.warn), reading.warn)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    require_least_mu([track for track, _ in tracks], settings.max_mu, str(case.prescription.source))
    clinic = None
    if settings.from_plan:
        summary = read_plan_summary(settings.from_plan, lambda _: None)
        label = summary.label or settings.from_plan.stem
        plan = machine_plan(label, stated, limits, tracks[0][1])
        grid = engine.voxels.grid
        dose_gy = engine.dose_gy(stated, reading.workers).reshape(grid.shape_zyx)
        note = f"This is the plan {label}, calculated as the new one is."
        dose = CourseDose(f"{label} by our engine", grid, dose_gy, False, (note,))
        dose = replace(dose, delivery=plan.facts)
        clinic = ClinicPlan(plan, summary.uid, dose, _dose_ratio(case, dose))
    return CalculatedLinac(tracks, engine, prescribed_gy(case), clinic, settings.max_mu, reading)


def _direction(beam: PhotonBeam) -> object:
    angles_deg = tuple((beam.angles_deg[0, :2] % 360).round(1))
    return angles_deg, beam.energy, beam.isocentre_xyz_mm, beam.patient_position, beam.bolus_rois


def _tracks(
    aimed: Sequence[Aimed], limits: Limits, fractions: int, warn: Warn
) -> list[tuple[Track, Values]]:
    sharing = Counter(_direction(beam) for beam, _, _ in aimed)
    found = [
        tracks_of(beam, limits, points_mm, margin_mm, fractions, sharing[_direction(beam)] > 1)
        for beam, points_mm, margin_mm in aimed
    ]
    if not any(found):
        raise InputError("the target is outside every field. Check the isocentre, and the target.")
    if left_out := sum(not each for each in found):
        warn(f"{left_out} of {len(found)} beams were left out: no target is in their field.")
    if parts := [len(each) for each in found if len(each) > 1]:
        warn(
            f"{len(parts)} of {len(found)} beams were too wide for leaves with a span of "
            f"{limits.span_mm:g} mm, so they were split into {sum(parts)} that overlap."
        )
    return [(track, own[1]) for own, each in zip(aimed, found, strict=True) for track in each]


def _dose_ratio(case: Case, clinics: CourseDose) -> float:
    """1 if the highest prescribed dose is one that the clinic's plan gives to that target."""
    if not case.targets_gy:
        return 1.0
    wanted_gy, grid = prescribed_gy(case), clinics.grid
    target = next(e for e in case.named.values() if case.targets_gy.get(e.name) == wanted_gy)
    doses_gy = points_at(grid, to_index(grid, some_points_in(target))).read(clinics.dose_gy.ravel())
    low_gy, middle_gy = np.percentile(doses_gy, [5, 50]).tolist() if len(doses_gy) else (0, 0)
    # A plan that was made for another target says more by its highest dose.
    high_gy = max(middle_gy, _TARGET_OF_HIGHEST * float(clinics.dose_gy.max()))
    low_gy = max(low_gy, _TARGET_OF_HIGHEST * high_gy)
    if not high_gy or (1 - _SAME_DOSE) * low_gy <= wanted_gy <= (1 + _SAME_DOSE) * high_gy:
        return 1.0
    return wanted_gy / high_gy


def fractions_of(case: Case, stated: Sequence[PhotonBeam], warn: Warn) -> int:
    fractions = case.prescription.fractions or max((beam.fractions for beam in stated), default=0)
    if not fractions:
        warn(
            f"{case.prescription.source}: it does not give `fractions`, so the plan has one. Its "
            "MU and time are those of the whole course."
        )
    return fractions or 1


def prescribed_gy(case: Case) -> float:
    return max(case.targets_gy.values(), default=0) or 1.0
