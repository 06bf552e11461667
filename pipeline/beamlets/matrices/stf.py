"""The beams and spots of matRad and pyRadPlan, which they call `stf`."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.beamlets.matrices.matfile import read_mat, resolved
from pipeline.core import Beam, Spots

PER_MU = ("numParticlesPerMU", "numOfParticlesPerMU")


# Every ray has these, and most files need few of them parsed.
DEFERRED = (*PER_MU, "minMU", "rangeShifter")


RAY_EXTRAS = (*DEFERRED, "eqThickness", "sourceRashiDistance")


Place = tuple[dict[str, Any], int]
"""A spot's ray, and its index there."""


def read_spots(
    dij: dict[str, Any], stf: Any, first_number: int, count: int
) -> tuple[Spots, list[Place]]:
    numbers = np.column_stack([np.ravel(dij[key]) for key in ("beamNum", "rayNum", "bixelNum")])
    numbers = numbers.astype(np.int64) - first_number
    if len(numbers) != count or numbers.min() < 0:
        raise ValueError("beamlet numbers do not fit")
    stf = _as_list(stf)
    rays = [_as_list(beam["ray"]) for beam in stf]
    beams = tuple(
        Beam(
            float(beam["gantryAngle"]),
            float(beam["couchAngle"]),
            tuple(np.asarray(beam["isoCenter"], dtype=float).reshape(3).tolist()),
            str(beam["radiationMode"]),
        )
        for beam in stf
    )
    places = [(rays[b][r], spot) for b, r, spot in numbers.tolist()]
    spots = Spots(
        tuple(map(_with_source, beams, stf)),
        numbers[:, 0],
        np.array([np.ravel(ray["energy"])[spot] for ray, spot in places], dtype=float),
        np.array([ray["rayPos_bev"][::2] for ray, _ in places], dtype=float),
    )
    if spots.position_xy_mm.shape != (count, 2):
        raise ValueError("a ray's position is not a point")
    return _with_shifters(spots, places), places


def defer_unread(path: Path, stf: Any) -> None:
    """In v7.3, the rays' extras take seconds to read, and a first ray often settles the matter."""

    @cache
    def rays(first_only: bool) -> list[list[dict[str, Any]]]:
        again = read_mat(path, ("stf",), ("ray", *RAY_EXTRAS), DEFERRED if first_only else ())
        return [_as_list(beam["ray"]) for beam in _as_list(again["stf"])]

    def value(beam: int, ray: int, key: str) -> Any:
        return rays(ray == 0)[beam][ray][key]

    for beam, entry in enumerate(_as_list(stf)):
        for ray, fields in enumerate(_as_list(entry["ray"])):
            for key in DEFERRED:
                if key in fields and fields[key] is None:
                    fields[key] = partial(value, beam, ray, key)


def _as_list(structs: Any) -> list[dict[str, Any]]:
    return [structs] if isinstance(structs, dict) else list(structs)


def _with_source(beam: Beam, entry: dict[str, Any]) -> Beam:
    with suppress(KeyError, TypeError, ValueError):  # it is optional
        if 0 < (source_mm := float(entry["SAD"])) < np.inf:
            return replace(beam, source_xy_mm=(source_mm, source_mm))
    return beam


def _with_shifters(spots: Spots, places: list[Place]) -> Spots:
    """Spots behind another thickness than their beam's thinnest become a further beam."""
    by_ray = {id(ray): ray for ray, _ in places}
    stored = {key: resolved(ray.get("rangeShifter")) for key, ray in by_ray.items()}
    distinct = {id(each): each for each in stored.values()}  # rays that are alike share theirs
    read = {key: _shifters(each) for key, each in distinct.items()}
    tables = {key: read[id(each)] for key, each in stored.items()}
    own = ((tables[id(ray)], spot) for ray, spot in places)
    thickness_mm, from_source_mm = np.array([t[spot if len(t) > 1 else 0] for t, spot in own]).T
    if not np.all((thickness_mm >= 0) & (thickness_mm < np.inf)):
        raise ValueError("a range shifter's thickness is negative or not finite")
    beams, beam_index = list(spots.beams), spots.beam_index.copy()
    for index, beam in enumerate(spots.beams):
        for order, here_mm in enumerate(
            np.unique(thickness_mm[spots.beam_index == index]).tolist()
        ):
            behind = (spots.beam_index == index) & (thickness_mm == here_mm)
            # matRad lets the position follow the skin, ray by ray. Keep the nearest to it.
            away_mm = float(from_source_mm[behind].max()) if here_mm else 0.0
            distance_mm = max(beam.source_xy_mm[0] - away_mm, 0.0) if away_mm else 0.0
            shifted = replace(beam, shifter_mm=here_mm, shifter_distance_mm=distance_mm)
            if order:
                beam_index[behind] = len(beams)
                beams.append(shifted)
            else:
                beams[index] = shifted
    return replace(spots, beams=tuple(beams), beam_index=beam_index)


def _shifters(stored: Any) -> list[tuple[float, float]]:
    """The thickness and the distance from the source, for each spot or for all."""
    found = [
        (float(thickness_mm), float(away_mm))
        for each in (_as_list(stored) if isinstance(stored, dict | list) else ())
        for thickness_mm, away_mm in np.broadcast(
            np.asarray(each["eqThickness"], float),
            np.asarray(each.get("sourceRashiDistance", 0), float),
        )
    ]
    return found or [(0.0, 0.0)]
