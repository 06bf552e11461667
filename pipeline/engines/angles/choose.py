"""From tables of [[beams]] that leave angles open, or avoid some, to beams with every angle."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice, product

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dicom_io import InputError, Warn
from pipeline.core import BeamChoice, EngineSettings
from pipeline.engines.angles.access import Access
from pipeline.engines.angles.arcs import Arc, couch_angles, possible_arcs, spread_arcs
from pipeline.engines.angles.collimators import best_collimator_deg
from pipeline.engines.angles.room import Room, Values, to_source
from pipeline.engines.photons.model import usual_limits
from pipeline.engines.targets import middle_of, position_of, some_points_in, with_targets
from pipeline.structures import Case, Structure

_USUAL_COUNTS = {"arcs": 2, "turned arcs": 4, "photons": 7, "protons": 3}
_CANDIDATE_DEG, _TURNED_CANDIDATE_DEG, _SAME_DEG, _SHORTEST_DEG = 15, 30, 12.0, 10.0
# Targets get isocentres of their own if they are this far apart, and together span this much.
_APART_MM, _SPAN_MM = 40.0, 150.0


@dataclass(frozen=True)
class Options:
    """What one table allows: `count` of the `candidates`."""

    candidates: tuple[BeamChoice, ...]
    count: int
    access: Access | None = None
    even: tuple[BeamChoice, ...] = ()
    """As many fields, evenly spaced from 0°, if the table allows them."""

    def finished(self, beams: Sequence[BeamChoice]) -> list[BeamChoice]:
        """With their collimator angles, and nothing left open."""
        done: list[BeamChoice] = []
        for beam in beams:
            if self.access and "collimator" in beam.automatic:
                taken_deg = [e.collimator_deg for e in done if _share_a_path(e, beam)]
                beam = replace(
                    beam, collimator_deg=best_collimator_deg(beam, self.access, taken_deg)
                )
            done.append(
                replace(beam, automatic=frozenset(), count=None, avoid_rois=(), avoid_deg=())
            )
        return done


def options_of(case: Case, settings: EngineSettings, warn: Warn) -> list[Options]:
    """One for each table or, if it gets several isocentres, for each of those."""
    source, position = case.prescription.source, position_of(case.patient, warn)
    body, room = case.body, None
    if any(beam.automatic - {"collimator"} for beam in settings.beams):
        if body is None:
            raise InputError(
                f"{source}: choosing beams needs a body outline, to keep the gantry clear of it. "
                'Contour one and name it "BODY", or give the angles.'
            )
        room = Room(body, position)
    _, targets = with_targets(case, settings.beams)
    points_mm = {each: some_points_in(each) for own in targets for each in own}
    shared_mm, found = middle_of([*points_mm.values()]), []
    reach_deg = usual_limits(settings.mlc or "").couch_reach_deg
    for number, (table, own) in enumerate(zip(settings.beams, targets, strict=True), 1):
        if not table.is_open:
            found.append(Options((table,), 1))
            continue
        avoided_mm = [some_points_in(case.find(name)) for name in table.avoid_rois]
        for beam, group in _by_isocentre(table, own, points_mm):
            own_mm = np.concatenate([points_mm[each] for each in group])
            own_room = room if beam.automatic - {"collimator"} else None
            isocentre_mm = np.array(beam.isocentre_xyz_mm or shared_mm)
            access = Access(beam, position, own_room, isocentre_mm, own_mm, avoided_mm)
            couches_deg = couch_angles(reach_deg) if "couch" in beam.automatic else [beam.couch_deg]
            try:
                found.append((_arcs if beam.is_arc else _fields)(access, couches_deg))
            except ValueError as error:
                raise InputError(f"{source}: table {number} of [[beams]]: {error}") from error
    return found


def _by_isocentre(
    table: BeamChoice, targets: Sequence[Structure], points_mm: dict[Structure, Values]
) -> Iterator[tuple[BeamChoice, Sequence[Structure]]]:
    groups = [targets]
    spans_mm = np.ptp(np.concatenate([points_mm[each] for each in targets]), axis=0)
    if "arc" in table.automatic and not table.isocentre_xyz_mm and spans_mm.max() > _SPAN_MM:
        trees = [KDTree(points_mm[each][::20]) for each in targets]
        near = [[a.count_neighbors(b, _APART_MM) > 0 for b in trees] for a in trees]
        count, labels = connected_components(np.array(near))
        if count <= (table.count or count):
            groups = [
                [t for t, own in zip(targets, labels, strict=True) if own == at]
                for at in range(count)
            ]
    if len(groups) == 1:
        yield table, targets
        return
    groups.sort(key=lambda group: -sum(each.volume_cc for each in group))
    for place, group in enumerate(groups):
        yield (
            replace(
                table,
                targets=tuple(each.name for each in group),
                isocentre_xyz_mm=middle_of([points_mm[each] for each in group]),
                count=len(range(place, table.count, len(groups))) if table.count else None,
            ),
            group,
        )


def _arcs(access: Access, couches_deg: list[float]) -> Options:
    beam, chosen = access.beam, list[Arc]()
    if "arc" in beam.automatic:
        if arcs := possible_arcs(access, couches_deg):
            count = beam.count or _USUAL_COUNTS["turned arcs" if couches_deg[1:] else "arcs"]
            chosen = spread_arcs(arcs, count, access.position)
            # Every other one turns back, so that the gantry need not return empty.
            chosen = [_turned_back(arc) if at % 2 else arc for at, arc in enumerate(chosen)]
    elif "couch" in beam.automatic:
        low_deg, high_deg = sorted((beam.gantry_deg, beam.gantry_deg + beam.arc_deg))
        whole = [(round(low_deg, 1), round(high_deg, 1))]
        free = [each for each in couches_deg if [*access.runs(low_deg, high_deg, each)] == whole]
        arcs = [Arc(low_deg, high_deg, each) for each in free]
        chosen = spread_arcs(arcs, beam.count or 1, access.position) if arcs else []
        backs = cycle([beam.arc_deg < 0, beam.arc_deg > 0])
        chosen = [
            _turned_back(arc) if back else arc for arc, back in zip(chosen, backs, strict=False)
        ]
    else:
        runs = access.runs(beam.gantry_deg, beam.gantry_deg + beam.arc_deg, beam.couch_deg)
        parts = [
            Arc(a, b, beam.couch_deg)
            for a, b in runs
            if abs(b - a) >= min(_SHORTEST_DEG, abs(beam.arc_deg) - 0.1)
        ]
        passes = cycle([parts, [*map(_turned_back, reversed(parts))]])
        chosen = [arc for each in islice(passes, beam.count or 1) for arc in each]
    if not chosen:
        raise ValueError(f"no arc is left that {_limits(beam)}. Avoid less, or give other angles.")
    beams = (
        replace(
            beam,
            gantry_deg=e.first_deg % 360,
            arc_deg=e.last_deg - e.first_deg,
            couch_deg=e.couch_deg % 360,
        )
        for e in chosen
    )
    return Options(tuple(beams), len(chosen), access)


def _fields(access: Access, couches_deg: list[float]) -> Options:
    beam = access.beam
    step_deg = _TURNED_CANDIDATE_DEG if couches_deg[1:] else _CANDIDATE_DEG
    is_free = "gantry" in beam.automatic
    count = beam.count or (
        _USUAL_COUNTS["photons" if beam.energy_mv else "protons"] if is_free else 1
    )
    step_deg = min(step_deg, 180 // count) if is_free else step_deg
    gantries_deg = [*range(0, 360, step_deg)] if is_free else [beam.gantry_deg]
    couches_deg = [each for each in couches_deg if not (is_free and couches_deg[1:] and each % 30)]
    candidates: list[BeamChoice] = []
    ways: list[Values] = []
    for couch_deg, gantry_deg in product(couches_deg, gantries_deg):
        way = to_source(gantry_deg, couch_deg, access.position)
        is_new = all(way @ each < np.cos(np.radians(min(_SAME_DEG, step_deg / 2))) for each in ways)
        if is_new and access.allows(gantry_deg, couch_deg):
            candidates.append(
                replace(beam, gantry_deg=float(gantry_deg), couch_deg=couch_deg % 360)
            )
            ways.append(way)
    if len(candidates) < count:
        if not beam.automatic - {"collimator"}:
            raise ValueError(
                f"the field at gantry {beam.gantry_deg:g}° enters through what it is to avoid. "
                'Give another angle, or gantry = "auto".'
            )
        raise ValueError(
            f"it asks for {count} fields, but {len(candidates)} were found of which each "
            f"{_limits(beam)}. Ask for fewer, or avoid less."
        )
    even = [replace(beam, gantry_deg=round(360 * at / count, 1)) for at in range(count)]
    allowed = is_free and all(access.allows(each.gantry_deg, each.couch_deg) for each in even)
    return Options(tuple(candidates), count, access, tuple(even) if allowed else ())


def _limits(beam: BeamChoice) -> str:
    said = ["keeps out of what it is to avoid"] * bool(beam.avoid_deg or beam.avoid_rois)
    said += ["clears the patient and the couch"] * bool(beam.automatic - {"collimator"})
    return " and ".join(said)


def _turned_back(arc: Arc) -> Arc:
    return Arc(arc.last_deg, arc.first_deg, arc.couch_deg)


def _share_a_path(one: BeamChoice, other: BeamChoice) -> bool:
    first_deg, second_deg = (each.gantry_deg + each.arc_deg / 2 for each in (one, other))
    apart_deg = abs((first_deg - second_deg + 180) % 360 - 180)
    return one.couch_deg == other.couch_deg and apart_deg <= abs(one.arc_deg) / 2
