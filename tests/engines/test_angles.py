"""The angles that a beam may have, against plain geometry."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dicom_io import Mlc
from pipeline.core import BeamChoice
from pipeline.engines.angles.access import Access
from pipeline.engines.angles.arcs import Arc, spread_arcs
from pipeline.engines.angles.collimators import best_collimator_deg
from pipeline.engines.angles.room import Room, to_source
from pipeline.engines.photons.leaves.layers import as_layers, reachable_rows, summed_into
from pipeline.engines.photons.model import leaf_boundaries_mm, leaf_layers_mm
from tests.solids import circle, prism, structures

MIDDLE = np.zeros(3)


def ball(centre, radius=8):
    points = np.mgrid[-1:1:9j, -1:1:9j, -1:1:9j].reshape(3, -1).T
    return centre + radius * points[np.linalg.norm(points, axis=1) <= 1]


@pytest.fixture(scope="module")
def trunk():
    oval = circle(1) * [180, 120]
    (body,) = structures({"Body": prism([oval], range(-150, 151, 10))}, ct_z=())
    return Room(body, "HFS")


@pytest.fixture(scope="module")
def head():
    rings = [(z, circle(np.sqrt(90**2 - max(z, 0) ** 2))) for z in range(-120, 90, 4)]
    (body,) = structures({"Body": rings}, ct_z=())
    return Room(body, "HFS")


def clears(room, gantry_deg, couch_deg, isocentre_mm=MIDDLE):
    return room.clears(np.array(isocentre_mm, float), to_source(gantry_deg, couch_deg, "HFS"))


def test_a_gantry_turns_right_round_a_trunk_but_not_into_its_length(trunk):
    assert all(clears(trunk, each, 0) for each in range(0, 360, 10))
    assert not any(clears(trunk, gantry, couch) for gantry in (90, 270) for couch in (60, 90, 300))


def test_an_isocentre_at_one_side_brings_the_couchs_far_edge_into_the_gantry(trunk):
    # That edge is then 265 + 150 mm from the axis, and the gantry's face 410 mm.
    assert clears(trunk, 90, 0, [150, 0, 0]) and not clears(trunk, 255, 0, [150, 0, 0])


def test_a_head_can_be_treated_from_its_crown_but_not_from_the_feet(head):
    (crown, feet) = sorted((90, 270), key=lambda each: -to_source(each, 90, "HFS")[2])
    assert head.allows(MIDDLE, to_source(crown, 90, "HFS"), ball(MIDDLE))
    assert not clears(head, feet, 90)


def test_no_beam_enters_where_the_images_stop(trunk):
    tilted = to_source(90, 10, "HFS")
    near_end = np.array([0, 0, 140 * np.sign(tilted[2])])
    assert trunk.allows(MIDDLE, tilted, ball(MIDDLE))
    assert not trunk.allows(near_end, tilted, ball(near_end))


def test_an_arc_leaves_out_a_sector_and_entry_through_an_roi_but_may_exit_through_it():
    beam = BeamChoice(181, energy_mv=6, arc_deg=358, avoid_deg=((300, 60),))
    access = Access(beam, "HFS", None, MIDDLE, ball(MIDDLE), [ball([80, 0, 0])])
    (a, b), (c, d), (e, f) = access.runs(-179, 179, 0)
    assert (a, b, c, f) == (-179, -61, 61, 179)
    # Two balls of 8 mm and a margin of 8 mm, 80 mm apart, overlap within 17°.
    assert [d, e] == pytest.approx([90 - 17, 90 + 17], abs=4)


def test_a_short_arc_is_not_taken_twice_while_a_long_one_is_left():
    arcs = [Arc(-179, -61, 0), Arc(-19, 101, 0), Arc(143, 179, 0)]
    assert spread_arcs(arcs, 3, "HFS") == sorted(arcs, key=lambda arc: arc.first_deg)


def test_arcs_are_spread_over_the_couch_angles_that_differ_most():
    arcs = [Arc(0, 179, each) for each in (0, 5, 10, 85)]
    assert [each.couch_deg for each in spread_arcs(arcs, 2, "HFS")] == [0, 85]


@pytest.mark.parametrize(("apart", "bad_deg"), [([30, 0, 0], 0), ([0, 0, 30], 90)])
def test_the_collimator_keeps_two_lesions_from_under_one_leaf_pair(apart, bad_deg):
    beam, lesions = (
        BeamChoice(0, energy_mv=6),
        np.vstack([ball(MIDDLE + apart), ball(-np.r_[apart])]),
    )
    chosen_deg = best_collimator_deg(beam, Access(beam, "HFS", None, MIDDLE, lesions, []), [])
    assert 60 * abs(np.sin(np.radians(chosen_deg - bad_deg))) > 15


@given(st.integers(0, 2**32 - 1))
def test_two_layers_of_leaves_open_just_the_rows_that_were_planned(seed):
    random, used, edges_mm = (
        np.random.default_rng(seed),
        slice(21, 34),
        leaf_boundaries_mm("halcyon"),
    )
    inwards_mm = -random.uniform(0, 100, (2, 3, 13))
    left_mm, right_mm = (np.take_along_axis(e, reachable_rows(e), 1) for e in inwards_mm)
    planned_mm = np.zeros((3, 56, 2))
    planned_mm[:, used] = np.stack([left_mm, -right_mm], axis=-1)
    layers = as_layers(Mlc(False, edges_mm, planned_mm), used, leaf_layers_mm("halcyon"), 140)
    for row, y_mm in enumerate(edges_mm[:-1] + 2.5):
        both_mm = np.array(
            [e.positions_mm[:, np.searchsorted(e.boundaries_mm, y_mm) - 1] for e in layers]
        )
        open_mm = np.column_stack([both_mm[..., 0].max(0), both_mm[..., 1].min(0)])
        if used.start <= row < used.stop:
            np.testing.assert_array_equal(open_mm, planned_mm[:, row])
        else:
            assert np.all(open_mm[:, 0] >= open_mm[:, 1])
    rows, (a, b) = reachable_rows(inwards_mm[0]), random.normal(size=(2, 3, 13))
    assert np.vdot(np.take_along_axis(a, rows, 1), b) == pytest.approx(
        np.vdot(a, summed_into(b, rows))
    )
