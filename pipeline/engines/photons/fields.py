"""The directions that a plan may use, and the pixels of each that can serve a target."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipeline.core import BeamChoice
from pipeline.engines.photons.apertures import Apertures
from pipeline.engines.photons.model import Energy, leaf_boundaries_mm
from pipeline.engines.photons.plane import Axis, FluencePlane
from pipeline.engines.photons.tracing import Direction
from pipeline.engines.targets import middle_of

# As ideal fluence, an arc is this many degrees of fixed fields.
ARC_STEP_DEG = 10.0
_PIXEL_MM, _WIDEST_MM, USUAL_MARGIN_MM = 5.0, 200.0, 5.0
_SOURCE_MM = 1000.0


@dataclass(frozen=True)
class Aim:
    direction: Direction
    energy: Energy
    leaves_mm: NDArray[np.float64]
    """The boundaries of the leaves, which make the rows of pixels."""
    along_y: bool
    targets_xyz_mm: NDArray[np.float64]
    margin_mm: float = USUAL_MARGIN_MM
    boluses: frozenset[int] | None = None


def aims_of_choices(
    choices: Sequence[BeamChoice],
    targets_xyz_mm: Sequence[NDArray[np.float64]],
    mlc: str,
    patient_position: str,
    boluses: frozenset[int] | None = None,
) -> Iterator[Aim]:
    middle_mm = middle_of(targets_xyz_mm)
    for beam, points_mm in zip(choices, targets_xyz_mm, strict=True):
        assert beam.energy_mv is not None
        isocentre_mm = beam.isocentre_xyz_mm or middle_mm
        margin_mm = USUAL_MARGIN_MM if beam.margin_mm is None else beam.margin_mm
        for gantry_deg in beam.gantry_deg + beam.arc_deg * _middles(abs(beam.arc_deg)):
            angles = float(gantry_deg), beam.couch_deg, beam.collimator_deg
            direction = Direction(*angles, isocentre_mm, _SOURCE_MM, patient_position)
            yield Aim(
                direction,
                (beam.energy_mv, beam.flattened),
                leaf_boundaries_mm(mlc),
                False,
                points_mm,
                margin_mm,
                boluses,
            )


def aims_of_plan(
    beams: Sequence[Apertures], points_xyz_mm: Sequence[NDArray[np.float64]]
) -> Iterator[Aim]:
    """Each beam has points in its own targets."""
    for apertures, targets_xyz_mm in zip(beams, points_xyz_mm, strict=True):
        beam, directions = apertures.beam, [station.direction for station in apertures.stations]
        path_deg = np.abs(np.diff([(d.gantry_deg, d.couch_deg) for d in directions], axis=0)).max(
            axis=1, initial=0
        )
        if beam.is_arc:
            directions = [
                directions[int(share * len(directions))] for share in _middles(path_deg.sum())
            ]
        edges_mm = [mlc.boundaries_mm for mlc in beam.mlcs] or [_even_edges_mm()]
        leaves_mm, along_y = (
            np.unique(np.concatenate(edges_mm)),
            any(mlc.along_y for mlc in beam.mlcs),
        )
        for direction in directions:
            yield Aim(
                direction, beam.energy, leaves_mm, along_y, targets_xyz_mm, boluses=beam.bolus_rois
            )


def distinct(aims: Iterator[Aim]) -> list[Aim]:
    """A fluence has no use for a field in a field, or for an arc that comes back the same way."""
    kept: list[Aim] = []
    for aim in aims:
        if not any(_same(aim, other) for other in kept):
            kept.append(aim)
    return kept


def open_pixels(aim: Aim) -> tuple[FluencePlane, NDArray[np.intp]] | None:
    """Those within the margin of a target, as the source sees it; None if there are none."""
    edges_mm = [_even_edges_mm(), aim.leaves_mm][:: -1 if aim.along_y else 1]
    seen_mm = aim.direction.in_plane_mm(aim.targets_xyz_mm)
    wanted = np.zeros((len(edges_mm[1]) + 1, len(edges_mm[0]) + 1), np.bool_)
    cells_mm = np.unique(np.rint(seen_mm) @ [1, 1j])  # one point a mm is plenty
    for radius_mm in np.linspace(0, aim.margin_mm, 1 + int(np.ceil(aim.margin_mm / 2.5))):
        for move_mm in radius_mm * np.exp(2j * np.pi * np.arange(12 if radius_mm else 1) / 12):
            moved_mm = cells_mm + move_mm * (1 - 1e-6)
            wanted[
                np.searchsorted(edges_mm[1], moved_mm.imag),
                np.searchsorted(edges_mm[0], moved_mm.real),
            ] = True
    rows, columns = np.nonzero(wanted := wanted[1:-1, 1:-1])
    if not len(rows):
        return None
    y, x = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
    plane = FluencePlane(
        Axis(edges_mm[0][x.start : x.stop + 1]), Axis(edges_mm[1][y.start : y.stop + 1])
    )
    return plane, np.flatnonzero(wanted[y, x])


def _even_edges_mm() -> NDArray[np.float64]:
    return np.arange(-_WIDEST_MM, _WIDEST_MM + 1, _PIXEL_MM)


def _middles(length_deg: float) -> NDArray[np.float64]:
    """Of an arc's sectors, as shares of its length."""
    count = max(round(length_deg / ARC_STEP_DEG), 1)
    return (np.arange(count) + 0.5) / count


def _same(one: Aim, other: Aim) -> bool:
    return (
        (one.energy, one.boluses) == (other.energy, other.boluses)
        and one.direction.axes[2] @ other.direction.axes[2] > np.cos(np.radians(0.5))
        and np.allclose(one.direction.isocentre_xyz_mm, other.direction.isocentre_xyz_mm, atol=1)
        and np.array_equal(one.targets_xyz_mm, other.targets_xyz_mm)
    )
