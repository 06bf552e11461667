"""From imported photon beamlets to the machine that a sliding-window plan is solved on."""

from dataclasses import replace

import numpy as np
import scipy  # loads its slow submodules on first use
from numpy.typing import NDArray

from dicom_io import InputError, PhotonBeam
from pipeline.core import BeamChoice, EngineSettings, Influence, Limits, Pixels, Reading, full_dose
from pipeline.engines.photons.figures import directions
from pipeline.engines.photons.leaves.angles import out_of_reach
from pipeline.engines.photons.leaves.deliverable import fractions_of, prescribed_gy
from pipeline.engines.photons.leaves.framing import FIELD_SEGMENTS, bare_beam, jaws_round, parts_of
from pipeline.engines.photons.leaves.imported import ImportedLinac
from pipeline.engines.photons.leaves.sequence import Sector
from pipeline.engines.photons.leaves.track import Track, Values
from pipeline.engines.photons.limits import with_limits
from pipeline.engines.photons.model import (
    generic_model,
    known_mlcs,
    leaf_boundaries_mm,
    leaf_layers_mm,
)
from pipeline.engines.photons.model_file import read_photon_model
from pipeline.engines.photons.tissue import centres_mm
from pipeline.engines.targets import position_of, some_points_in
from pipeline.structures import Case

_GY_PER_MU_AT_PEAK, _SAME_MM = 0.01, 0.05


def with_leaves(
    beamlets: Influence, case: Case, settings: EngineSettings, reading: Reading
) -> Influence:
    try:
        fields = beamlets.pixels or _pixels_of_spots(beamlets)
        if sum(len(each.centres_xy_mm) for each in fields) != beamlets.operator.column_count:
            raise ValueError("their positions do not match their number")
        linac, mlc = _linac(beamlets, fields, case, settings, reading)
    except ValueError as error:
        raise InputError(
            f"{beamlets.source}: these beamlets cannot be planned as imrt: {error}. Give "
            "--delivery fluence, or move them away to have the fields calculated from the CT."
        ) from None
    reading.warn(
        f"{beamlets.source}: it does not say how many MU a weight is. Each beam's open field was "
        "taken to give 1 cGy per MU at its peak, so the MU are nominal."
    )
    note = f"The leaves are {mlc}, with transmission but no leaf-end offset or tongue."
    notes = *beamlets.notes, note
    return replace(beamlets, machine=linac, notes=notes, particle="photons")


def _linac(
    beamlets: Influence,
    fields: tuple[Pixels, ...],
    case: Case,
    settings: EngineSettings,
    reading: Reading,
) -> tuple[ImportedLinac, str]:
    mlc = settings.mlc if settings.mlc in known_mlcs() else known_mlcs()[0]
    assert mlc is not None
    if len(leaf_layers_mm(mlc)) > 1:
        raise InputError(
            f"{beamlets.source}: stored beamlets cannot be given the two layers of leaves of "
            f"{mlc}. Choose another mlc, or move the beamlets away to have them calculated."
        )
    model = generic_model([(6.0, True)], mlc)
    if settings.beam_model:
        model = read_photon_model(settings.beam_model, reading.warn)
    limits = with_limits(model, mlc, (), {(each.energy_mv, True) for each in fields}).limits
    assert limits is not None
    spots, fractions = beamlets.spots, fractions_of(case, (), reading.warn)
    position = spots.patient_position if spots else position_of(case.patient, reading.warn)
    sectors, peaks_gy, first = [], [], 0
    for field in fields:
        columns = slice(first, first := first + len(field.centres_xy_mm))
        field = _as_its_dose_lies(field, columns, beamlets, position, reading)
        sectors += _sectors(field, columns.start, position, mlc, limits, fractions)
        weights = np.zeros(beamlets.operator.column_count)
        weights[columns] = 1
        peaks_gy.append(full_dose(beamlets.operator, weights, reading.workers).max())
    if len(sectors) > len(fields):
        reading.warn(
            f"Some of the {len(fields)} fields were too wide for leaves with a span of "
            f"{limits.span_mm:g} mm, so they were split. There are now {len(sectors)}."
        )
    own = all(
        len(s.track.beam.mlcs[0].boundaries_mm) == len(leaf_boundaries_mm(mlc)) for s in sectors
    )
    targets = [each for each in case.structures if each.name in case.targets_gy]
    linac = ImportedLinac(
        sectors,
        beamlets.operator,
        model.energies[0].transmission,
        _GY_PER_MU_AT_PEAK / float(np.median(peaks_gy)),
        prescribed_gy(case),
        np.concatenate([np.empty((0, 3)), *map(some_points_in, targets)]),
        settings.max_mu,
    )
    return linac, f"those of {mlc}" if own else "the beamlets' own rows, which are no real MLC's"


def _pixels_of_spots(beamlets: Influence) -> tuple[Pixels, ...]:
    """matRad and pyRadPlan lay square beamlets on a lattice."""
    spots = beamlets.spots
    if spots is None or not spots.beams:
        raise ValueError("they lack their beams' angles and isocentres, and their places in them")
    if np.any(np.diff(spots.beam_index) < 0):
        raise ValueError("they are not in the order of their beams")
    fields = []
    for index in np.unique(spots.beam_index):
        own_mm = spots.position_xy_mm[own := spots.beam_index == index]
        if len(own_mm) < 2:
            raise ValueError("a beam has one beamlet, whose size is therefore unknown")
        apart_mm, nearest = (each[:, 1] for each in scipy.spatial.KDTree(own_mm).query(own_mm, 2))
        x_mm, y_mm = own_mm[nearest[at := apart_mm.argmin()]] - own_mm[at]
        turn_deg = round((np.degrees(np.arctan2(y_mm, x_mm)) + 45) % 90 - 45, 3)
        turned_mm = own_mm @ [1, 1j] * np.exp(-1j * np.radians(turn_deg))
        centres_xy_mm = np.column_stack([turned_mm.real, turned_mm.imag])
        sizes_mm = np.full(own_mm.shape, round(apart_mm[at], 3))
        energy_mv = float(spots.energy_mev[own][0])
        fields.append(Pixels(spots.beams[index], turn_deg, energy_mv, centres_xy_mm, sizes_mm))
    return tuple(fields)


def _as_its_dose_lies(
    field: Pixels, columns: slice, beamlets: Influence, position: str, reading: Reading
) -> Pixels:
    """Formats differ on which way their axes point, so each beamlet's own dose must say."""
    operator, (view, _) = beamlets.operator, directions(_bare(field, position, np.arange(2.0)))
    rows = operator.on_rows(operator.filled_rows, reading.workers)
    seen_mm = view.in_plane_mm(centres_mm(operator.filled_rows, beamlets.grid).T.astype(float))
    sums = []
    for values in (1.0, *seen_mm.T):
        by_voxel = np.zeros(operator.row_count)
        by_voxel[operator.filled_rows] = values
        sums.append(rows.diagonal(by_voxel)[columns])
    if not (dosed := sums[0] > 0).any():
        raise ValueError(f"the beam at gantry {field.beam.gantry_deg:g}° gives no dose")
    found_mm = np.column_stack(sums[1:])[dosed] / sums[0][dosed, None]

    def error_mm(signs: tuple[int, int]) -> float:
        return float(np.median(np.hypot(*(field.centres_xy_mm[dosed] * signs - found_mm).T)))

    signs = min([(1, 1), (1, -1), (-1, 1), (-1, -1)], key=error_mm)
    if error_mm(signs) > max(field.sizes_xy_mm.min(), *beamlets.grid.spacing_xyz_mm):
        raise ValueError(
            f"those at gantry {field.beam.gantry_deg:g}° are {error_mm(signs):.0f} mm from where "
            "their own dose is"
        )
    return replace(field, centres_xy_mm=field.centres_xy_mm * signs)


def _sectors(
    field: Pixels, first: int, position: str, mlc: str, limits: Limits, fractions: int
) -> list[Sector]:
    """The field, in parts if it is too wide. Its beamlets start at the matrix's column `first`."""
    x_mm, half_mm = field.centres_xy_mm[:, 0], field.sizes_xy_mm[0, 0] / 2
    parts_mm = parts_of(np.array([x_mm.min() - half_mm, x_mm.max() + half_mm]), limits, False, 0)
    # Rounded, so that a column of beamlets on a cut goes whole to one side.
    parts = np.searchsorted([each[1] + _SAME_MM for each in parts_mm], x_mm.round(1))
    sectors = []
    for own in (np.flatnonzero(parts == each) for each in np.unique(parts)):
        part = replace(
            field, centres_xy_mm=field.centres_xy_mm[own], sizes_xy_mm=field.sizes_xy_mm[own]
        )
        sectors.append(_sector(part, first + own, position, mlc, limits, fractions))
    return sectors


def _sector(
    field: Pixels,
    weights: NDArray[np.intp],
    position: str,
    mlc: str,
    limits: Limits,
    fractions: int,
) -> Sector:
    (x_mm, y_mm), (widths_mm, heights_mm) = field.centres_xy_mm.T, field.sizes_xy_mm.T
    width_mm, sides_mm = widths_mm[0], np.round([y_mm - heights_mm / 2, y_mm + heights_mm / 2], 2)
    if min(width_mm, heights_mm.min()) < 1 or np.abs(field.centres_xy_mm).max() > limits.reach_mm:
        raise ValueError("they are under 1 mm wide, or beyond the leaves' reach")
    rows_mm, steps = np.unique(sides_mm), (x_mm - x_mm.min()) / width_mm
    low, high = np.searchsorted(rows_mm, sides_mm)
    off_mm = max(np.ptp(widths_mm), np.abs(steps - np.rint(steps)).max() * width_mm)
    columns_mm = x_mm.min() + width_mm * (np.arange(round(steps.max()) + 2) - 0.5)
    pixels = low * (len(columns_mm) - 1) + np.rint(steps).astype(int)
    if off_mm > _SAME_MM or np.any(high != low + 1) or len(np.unique(pixels)) < len(pixels):
        raise ValueError("they do not lie in rows of even width, as leaves do")
    if np.ptp(columns_mm) <= limits.least_gap_mm + 1:
        raise ValueError("a field is narrower than the least gap between leaves")
    edges_mm = leaf_boundaries_mm(mlc)
    inside_mm = edges_mm[(edges_mm > rows_mm[0] - _SAME_MM) & (edges_mm < rows_mm[-1] + _SAME_MM)]
    if len(inside_mm) != len(rows_mm) or np.abs(inside_mm - rows_mm).max() > _SAME_MM:
        edges_mm = rows_mm
    else:
        rows_mm = inside_mm
    beam, points = _bare(field, position, edges_mm), FIELD_SEGMENTS + 1
    if found := out_of_reach(beam, limits):
        raise ValueError(found[0])
    jaws_mm = jaws_round(columns_mm[[0, -1]], rows_mm[[0, -1]], limits)
    beam = replace(
        beam,
        fractions=fractions,
        angles_deg=beam.angles_deg[[0] * points],
        jaws_mm=np.tile(jaws_mm, (points, 1, 1)),
    )
    track = Track(beam, limits, columns_mm)
    if not track.can_shut or not np.array_equal(track.rows_mm, rows_mm):
        raise ValueError("a field lies farther to one side than its jaws or leaves can go")
    return Sector(track, range(points), columns_mm, pixels, weights)


def _bare(field: Pixels, position: str, edges_mm: Values) -> PhotonBeam:
    beam = field.beam
    choice = BeamChoice(
        beam.gantry_deg % 360,
        beam.couch_deg % 360,
        energy_mv=field.energy_mv,
        collimator_deg=field.collimator_deg % 360,
    )
    bare = bare_beam(choice, beam.isocentre_xyz_mm, position, edges_mm)
    # Without a distance of its own, a beam has the default for scanned ions.
    return replace(bare, source_mm=each) if (each := beam.source_xy_mm[0]) < 2000 else bare
