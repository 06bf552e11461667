from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from dicom_io import Grid
from pipeline.prescription import prescription_from
from pipeline.structures import Case, fill, occupancy, points_at, rasterize, surroundings_of
from tests.solids import GRID, circle, prism, rectangle, shape, structures

BOX, HOLE = rectangle(0, 40, -30, 10), rectangle(10, 30, -20, 0)
KEYHOLE = np.concatenate([BOX, BOX[:1], HOLE[:1], HOLE[::-1]])


@pytest.mark.parametrize(
    ("contours", "volume_cc"),
    [
        (prism([BOX]), 16.0),
        (prism([BOX, HOLE]), 12.0),
        (prism([BOX, HOLE[::-1]]), 12.0),
        (prism([BOX, HOLE, rectangle(16, 24, -14, -6)]), 12.64),
        (prism([KEYHOLE]), 12.0),
        (prism([BOX], (-16, -14, 0, 2, 4, 6, 8)), 22.4),
        (prism([BOX], np.arange(0, 10, 2) + 0.13), 16.0),
        (prism([BOX], np.arange(0, 10, 2) + 1.0), 16.0),
        (prism([rectangle(19.5, 20.5, -10.5, -9.5)], [4]), 0.002),
    ],
)
def test_volume_and_occupancy_equal_area_times_thickness(contours, volume_cc):
    solid = shape(contours)
    assert solid.volume_cc == pytest.approx(volume_cc, rel=1e-9)
    assert occupancy(solid, GRID).sum() * GRID.voxel_cc == pytest.approx(volume_cc, rel=1e-5)


@pytest.mark.parametrize(
    ("planes_z", "ct_z", "thickness_mm"),
    [
        ((0, 2, 4, 8), (-4, -2, 0, 2, 4, 8, 12), 11),
        ((0, 2, 4, 6, 8), (-2, 0, 2, 6, 8, 10), 10),
        ((16, 18, 20, 22, 24), range(-20, 21, 2), 10),
        ((-16, -14, 0, 2, 4, 6, 8), (), 14),
        ((-30, -16, 0, 2, 4, 6, 8), (), 14),
        ((0, 2, 4, 6, 8, 10, 15, 20, 25), (), 28.5),
        ((0, 2, 4, 6, 8), (4,), 10),
    ],
)
def test_slabs_reach_halfway_to_the_next_image(planes_z, ct_z, thickness_mm):
    assert shape(prism([BOX], planes_z), ct_z).volume_cc == pytest.approx(1.6 * thickness_mm)


def test_an_roi_drawn_on_every_other_slice_is_not_filled_in_but_is_reported():
    warnings = []
    (found,) = structures({"Skips": prism([BOX], range(-8, 9, 4))}, warn=warnings.append)
    assert found.volume_cc == pytest.approx(16.0)
    assert "Skips skips image planes" in warnings[0]


def test_occupancy_is_fractional_at_the_surface():
    shares = occupancy(shape(prism([rectangle(0.5, 6, 0, 2)], [0])), GRID)
    assert shares[10, 32, 31:36] == pytest.approx([0, 0.75, 1, 1, 0])


@given(
    radii=st.lists(st.floats(0.2, 1), min_size=4, max_size=25),
    size_mm=st.floats(0.1, 40),
    centre=st.tuples(st.floats(-15, 15), st.floats(-15, 15)),
)
def test_any_star_polygon_keeps_its_area_and_centroid(radii, size_mm, centre):
    polygon = centre + circle(size_mm, corners=len(radii)) * np.array(radii)[:, None]
    following = np.roll(polygon, -1, axis=0)
    cross = polygon[:, 0] * following[:, 1] - following[:, 0] * polygon[:, 1]
    area_mm2 = cross.sum() / 2
    centroid_mm = cross @ (polygon + following) / (6 * area_mm2)

    solid = shape(prism([polygon], (0, 2)))
    assert solid.volume_cc == pytest.approx(area_mm2 * 4 / 1000, rel=1e-6)
    assert occupancy(solid, GRID).sum() * 8 == pytest.approx(area_mm2 * 4, rel=1e-4)
    lattice = fill(solid, GRID, solid.volume_cc / 50_000)
    assert len(lattice) == pytest.approx(50_000, rel=0.01)
    x_mm = np.broadcast_to(GRID.centres_mm(0), GRID.shape_zyx).astype(np.float32, order="C")
    assert lattice.read(x_mm).mean() == pytest.approx(centroid_mm[0], abs=0.005 * size_mm)


@given(seed=st.integers(0, 999), shape_zyx=st.tuples(*[st.integers(1, 5)] * 3))
def test_points_interpolate_as_scipy_does_and_spread_is_the_transpose(seed, shape_zyx):
    random = np.random.default_rng(seed)
    values = random.random(shape_zyx, np.float32)
    index_xyz = random.uniform(-1, shape_zyx[::-1], (200, 3))
    inside = np.all((index_xyz >= -0.5) & (index_xyz <= np.array(shape_zyx[::-1]) - 0.5), axis=1)
    points = points_at(Grid((0, 0, 0), (1, 1, 1), shape_zyx), index_xyz)
    expected = map_coordinates(values, index_xyz.T[::-1], order=1, mode="nearest") * inside
    assert points.read(values) == pytest.approx(expected, abs=1e-6)

    amounts, spread = random.random(200, np.float32), np.zeros(shape_zyx, np.float32)
    points.spread(amounts, spread)
    assert np.sum(spread * values) == pytest.approx(amounts @ expected, rel=1e-4)


@given(seed=st.integers(0, 999))
def test_runs_read_and_cut_as_their_single_points_do(seed):
    random = np.random.default_rng(seed)
    grid = Grid((-6.1, -5.1, -1.1), (2, 3, 2.5), (4, 5, 7))  # smaller than the structure
    lattice = fill(shape(prism([circle(9), circle(3)])), grid, 0.001)
    values, cells = random.random(grid.shape_zyx, np.float32), random.random(grid.shape_zyx) < 0.4
    points = lattice.points()
    assert lattice.read(values) == pytest.approx(points.read(values), abs=1e-5)
    wanted = (points.cells >= 0) & cells.ravel()[points.cells]
    assert lattice.within(cells).read(values) == pytest.approx(
        points.read(values)[wanted], abs=1e-5
    )


@given(st.floats(-5, 45), st.floats(-35, 15), st.floats(-3, 11))
def test_a_point_is_in_a_box_unless_it_is_in_its_hole(x, y, z):
    from_wall_mm = max(abs(x - 20), abs(y + 10))
    assume(min(abs(from_wall_mm - 10), abs(from_wall_mm - 20), abs(abs(z - 4) - 5)) > 1e-6)
    assert shape(prism([BOX, HOLE])).contains(x, y, z) == (10 < from_wall_mm < 20 and -1 < z < 9)


def test_surroundings_are_the_body_beyond_each_distance_from_the_target():
    everywhere = range(-20, 21, 2)
    rois = {"Body": prism([circle(60)], everywhere), "PTV": prism([circle(10)], everywhere)}
    body, target = structures(rois)
    goals = prescription_from({"goals": {"PTV": ["D95% >= 60 Gy"]}}, "test")
    case = Case(SimpleNamespace(structures=(body, target)), goals, {"PTV": target})
    found = surroundings_of(case, rasterize([body, target], GRID), GRID)
    for region, inner_mm in zip(found.values(), (30, 50), strict=True):
        ring_cc = np.pi * (60**2 - inner_mm**2) * 42 / 1000
        assert region.volume_cc == pytest.approx(ring_cc, rel=0.08)
