"""The photon engine, from an RTPLAN to dose at points, against values worked out by hand."""

import tomllib
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from dicom_io import InputError, find_dicom, read_photon_plan
from pipeline.core import (
    POSITIONS,
    BeamChoice,
    EngineSettings,
    Prescription,
    Reading,
    Workers,
    full_dose,
)
from pipeline.engines import calculate_beamlets
from pipeline.engines.photons.apertures import Apertures
from pipeline.engines.photons.delivery import Delivery
from pipeline.engines.photons.kernel import _quality
from pipeline.engines.photons.model import generic_model
from pipeline.engines.photons.operator import FluenceOperator
from pipeline.engines.photons.tissue import photon_media
from pipeline.engines.photons.tracing import Tracer
from pipeline.structures import read_anatomy, resolve_names
from tests import dicom_files
from tests.dicom_files import item, rectangle
from tests.photon_files import KINDS, PLANES_Z_MM, ROIS, beam, leaves, point, write_cube, write_plan
from tests.solids import prism

GENERIC = generic_model([(6.0, True), (10.0, True), (10.0, False)], "agility")
SIX = GENERIC.of((6.0, True))
PLAIN = replace(
    SIX, head_scatter=0, electrons=0, leaf_offset_mm=0, tongue_mm=0, off_axis_mm=(0,), off_axis=(1,)
)
PLAIN_MODEL = replace(GENERIC, energies=(PLAIN,))
CENTRE = [(0, 0, 0)]


class Cube:
    def __init__(self, folder, boluses=frozenset(), settings=None, **anatomy):
        self.path, self.warnings = folder / "plan.dcm", []
        write_cube(folder, **anatomy)
        self.patient = read_anatomy(folder, find_dicom(folder, (), print), print)
        media = photon_media(
            self.patient, settings or EngineSettings(), [boluses], self.warnings.append
        )
        self.tracers = {key: Tracer(medium) for key, medium in media.items()}

    def read(self, *beams, **plan):
        return read_photon_plan(write_plan(self.path, *beams, **plan), self.warnings.append).beams

    def dose_gy(self, points_mm, *beams, model=GENERIC, **plan):
        stated = [Apertures(each, each.patient_position) for each in self.read(*beams, **plan)]
        with Workers(2) as workers:
            voxels = np.ascontiguousarray(np.transpose(points_mm), np.float32)
            return Delivery(stated, self.tracers, voxels, workers).dose_gy(model)

    def fluence(self, *beams, model=PLAIN):
        """Summed over the stations, as a function of the collimator's x and y."""
        (apertures,) = (Apertures(each, "HFS") for each in self.read(*beams))
        image, plane = (
            sum(apertures.fluence(each, model) for each in apertures.stations),
            apertures.plane,
        )
        return lambda x, y: image[
            np.searchsorted(plane.y.edges_mm, y) - 1, np.searchsorted(plane.x.edges_mm, x) - 1
        ]


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    return Cube(tmp_path_factory.mktemp("cube"))


@pytest.mark.parametrize("mv", [6, 10])
def test_the_reference_field_gives_the_models_own_figures(cube, mv):
    energy, shallow = GENERIC.of((mv, True)), beam({"NominalBeamEnergy": mv})
    (at_10_gy,) = cube.dose_gy(CENTRE, shallow, groups=[(3, [1])])
    assert at_10_gy == pytest.approx(300 * energy.gy_per_mu, rel=0.004)
    deep = beam({"NominalBeamEnergy": mv, "IsocenterPosition": [0, 100, 0]})
    assert 3 * cube.dose_gy([(0, 100, 0)], deep)[0] / at_10_gy == pytest.approx(
        energy.tpr_20_10, abs=0.004
    )


def published_gy(side_mm, depth_mm, distance_mm):
    """The kernel as the paper writes it, integrated over a square in real space."""
    table = tomllib.loads(
        (files("pipeline.engines.photons") / "data/nyholm.toml").read_text("utf-8")
    )
    q, d = _quality(PLAIN.tpr_20_10), depth_mm / 10
    c = {
        name: sum(value * q**power for power, value in enumerate(row))
        for name, row in table.items()
    }

    def f(x):
        return (
            c[f"{x}1"]
            * (1 - np.exp(c[f"{x}2"] * np.hypot(d, c[f"{x}5"])))
            * np.exp(c[f"{x}3"] * d + c[f"{x}4"] * d * d)
        )

    def out_to_the_edge(angle):
        r = side_mm / 20 * distance_mm / 1000 / np.cos(angle)
        return f("A") * (1 - np.exp(-(c["a2"] + c["a1"] * d) * r)) + f("B") * (
            1 - np.exp(-f("b") * r)
        )

    return quad(out_to_the_edge, 0, np.pi / 4)[0] / distance_mm**2


@pytest.mark.parametrize("side_mm", [40, 100, 180])
def test_depth_doses_are_those_of_the_published_kernel(cube, side_mm):
    depths_mm, half_mm = np.array([10, 20, 50, 100, 150, 190]), side_mm / 2
    field = beam({"ASYMX": (-half_mm, half_mm), "ASYMY": (-half_mm, half_mm)})
    ours_gy = cube.dose_gy([(0, d - 100, 0) for d in depths_mm], field, model=PLAIN_MODEL)
    shares = np.array([published_gy(side_mm, d, 900 + d) for d in depths_mm]) / published_gy(
        100, 100, 1000
    )
    assert ours_gy == pytest.approx(100 * PLAIN.gy_per_mu * shares, rel=0.008)


def test_a_fields_edge_diverges(cube):
    for y_mm in (-60, 0, 60):
        edge_mm = 50 * (1000 + y_mm) / 1000
        middle, inner, outer = cube.dose_gy(
            [(x, y_mm, 0) for x in (0, edge_mm - 0.5, edge_mm + 0.5)], beam()
        )
        assert inner > middle / 2 > outer


# Where the aperture at X = 40, Y = 20 meets the isocentre plane, and the way to the source.
@pytest.mark.parametrize(
    ("position", "gantry", "couch", "collimator", "expected_mm", "upstream"),
    [
        ("HFS", 0, 0, 0, (40, 0, 20), (0, -1, 0)),
        ("HFS", 90, 0, 0, (0, 40, 20), (1, 0, 0)),
        ("HFS", 0, 0, 90, (-20, 0, 40), (0, -1, 0)),
        ("HFS", 0, 90, 0, (20, 0, -40), (0, -1, 0)),
        ("HFS", 90, 270, 0, (-20, 40, 0), (0, 0, 1)),
        ("FFS", 90, 0, 0, (0, 40, -20), (-1, 0, 0)),
        ("HFP", 0, 0, 0, (-40, 0, 20), (0, 1, 0)),
        ("HFDL", 0, 0, 0, (0, -40, 20), (-1, 0, 0)),
    ],
)
def test_angles_follow_iec_61217(cube, position, gantry, couch, collimator, expected_mm, upstream):
    angles = {
        "GantryAngle": gantry,
        "PatientSupportAngle": couch,
        "BeamLimitingDeviceAngle": collimator,
    }
    field = beam(angles | {"ASYMX": (32, 48), "ASYMY": (12, 28)})
    lattice_mm = 20.0 * (np.indices((5, 5, 5)).reshape(3, -1).T - 2)
    in_plane_mm = lattice_mm[lattice_mm @ upstream == 0]
    assert (
        tuple(in_plane_mm[cube.dose_gy(in_plane_mm, field, position=position).argmax()])
        == expected_mm
    )
    near_gy, far_gy = cube.dose_gy(
        expected_mm + np.outer([50, -50], upstream), field, position=position
    )
    assert near_gy > 1.5 * far_gy


def test_a_sliding_window_gives_its_gap_over_its_travel(cube):
    sweep = beam({"MLCX": leaves((-70, -50))}, point(1, MLCX=leaves((50, 70))))
    for offset_mm in (0, 1):
        share = (20 + 2 * offset_mm) / 120
        fluence = cube.fluence(
            sweep, model=replace(PLAIN, leaf_offset_mm=offset_mm, transmission=0.02)
        )
        assert [fluence(x, 12) for x in (-40, 3, 41)] == pytest.approx(
            [100 * (share + 0.02 * (1 - share))] * 3, rel=0.01
        )


def test_step_and_shoot_gives_nothing_between_its_segments(cube):
    first, second = leaves((-40, -20)), leaves((20, 40), (0, 50))
    field = beam({"MLCX": first}, point(30), point(30, MLCX=second), point(40))
    fluence = cube.fluence(field, model=replace(PLAIN, transmission=0))
    assert [fluence(-30, 9), fluence(1, 9), fluence(30, 9), fluence(30, -9)] == pytest.approx(
        [75, 0, 25, 0]
    )


def test_leaves_that_move_along_y(cube):
    fluence = cube.fluence(
        beam({"MLCY": leaves((10, 30), (-40, -20))}), model=replace(PLAIN, transmission=0)
    )
    assert [fluence(-30, 20), fluence(20, -30)] == pytest.approx([100, 0])


def test_stacked_layers_multiply(cube):
    upper_mm, lower_mm = np.arange(-140, 141, 10.0), np.arange(-145, 146, 10.0)
    layers = {
        "MLCX1": leaves((-30, 10), (-20, 20), upper_mm),
        "MLCX2": leaves((-10, 30), (-25, 15), lower_mm),
    }
    field = beam(layers, boundaries_mm={"MLCX1": upper_mm, "MLCX2": lower_mm})
    fluence = cube.fluence(field, model=replace(PLAIN, transmission=0.1))
    found = [fluence(*place) for place in ((1, 1), (-20, 1), (20, 1), (1, 17), (1, -22), (40, 1))]
    assert found == pytest.approx([100, 10, 10, 10, 10, 1])


def test_a_tongue_shades_the_seam_between_segments(cube):
    field = beam(
        {"MLCX": leaves((-40, 40), (0, 50))},
        point(1),
        point(1, MLCX=leaves((-40, 40), (-50, 0))),
        point(2),
    )
    fluence = cube.fluence(field, model=replace(PLAIN, transmission=0, tongue_mm=0.5))
    assert [fluence(1, y) for y in (-0.5, 0.5, 4.5)] == pytest.approx(
        [30, 30, 50]
    )  # 1.25 mm pixels


@pytest.mark.parametrize(
    ("way", "last_deg", "turned_deg"), [("CW", 179, 358), ("CC", 179, -2), ("CC", 181, -360)]
)
def test_an_arc_turns_the_way_that_it_says(cube, way, last_deg, turned_deg):
    (arc,) = cube.read(
        beam({"GantryAngle": 181, "GantryRotationDirection": way}, point(1, GantryAngle=last_deg))
    )
    assert np.diff(arc.angles_deg[:, 0]) == [turned_deg]


def test_a_static_field_with_a_stray_direction_is_no_arc(cube):
    assert not cube.read(beam({"GantryRotationDirection": "CW"}, BeamType="STATIC"))[0].is_arc


@pytest.mark.slow
def test_an_arc_is_the_mean_of_its_fields(cube):
    places_mm = [(0, 0, 0), (60, -60, 0), (-60, -60, 10), (0, 70, -20)]
    arc = beam(
        {"GantryAngle": 330, "GantryRotationDirection": "CW"}, point(1, GantryAngle=90), mu=120
    )
    fields = [beam({"GantryAngle": angle % 360}, mu=2) for angle in range(331, 450, 2)]
    assert cube.dose_gy(places_mm, arc) == pytest.approx(
        cube.dose_gy(places_mm, *fields), rel=0.01, abs=0.004
    )


def test_fraction_groups_isocentres_and_energies_add_up(cube):
    unflattened = [item(FluenceMode="NON_STANDARD", FluenceModeID="FFF")]
    first = beam({"IsocenterPosition": [20, 0, 0]})
    second = beam({"NominalBeamEnergy": 10}, PrimaryFluenceModeSequence=unflattened)
    places_mm, set_up = [(0, 0, 0), (0, 0, 40)], beam({"GantryAngle": 90}, mu=0, NumberOfWedges=1)
    one_gy, other_gy = (cube.dose_gy(places_mm, each) for each in (first, second))
    both_gy = cube.dose_gy(places_mm, first, second, set_up, groups=[(5, [1, 3]), (2, [1, 2])])
    assert both_gy == pytest.approx(7 * one_gy + 2 * other_gy, rel=1e-5)
    assert other_gy[1] / other_gy[0] < 0.9 < one_gy[1] / one_gy[0]


@pytest.mark.parametrize(
    ("field", "plan", "message"),
    [
        (beam(NumberOfWedges=1), {}, "a wedge"),
        (beam(NumberOfBlocks=2), {}, "a block"),
        (beam(RadiationType="ELECTRON"), {}, "RadiationType is ELECTRON"),
        (beam(ApplicatorSequence=[item(ApplicatorID="C10")]), {}, "cone"),
        (
            beam(NumberOfCompensators=1, CompensatorSequence=[item(MaterialID="Brass")]),
            {},
            "a compensator",
        ),
        (beam({"TableTopPitchAngle": 2.0}), {}, "pitch or roll"),
        (beam({}, point(1, IsocenterPosition=[0, 0, 30])), {}, "changes IsocenterPosition"),
        (beam({"NominalBeamEnergy": 1.25}), {}, "1.25 MV"),
        (beam(), {"ApplicationSetupSequence": [item(ApplicationSetupNumber=1)]}, "brachytherapy"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(cube, field, plan, message):
    with pytest.raises(InputError, match=f"{message}.*dvsf compare"):
        cube.read(field, **plan)


@pytest.mark.parametrize(
    "field",
    [
        beam({}, point(1), point(0.5), point(1)),
        beam({"MLCX": leaves((10, -10))}),
        beam({"MLCX": leaves((0, 10))[2:]}),
        beam({"ASYMX": (20, -20)}),
        beam({}, point(1, MLCX=leaves((0, 10)))),
    ],
)
def test_a_plan_at_odds_with_itself_is_refused(cube, field):
    with pytest.raises(InputError, match="damaged or incomplete"):
        cube.read(field)


def test_a_fluence_map_is_no_compensator(cube):
    listed = {
        "NumberOfCompensators": 1,
        "CompensatorSequence": [item(CompensatorTransmissionData=[1])],
    }
    assert cube.read(beam({"MLCX": leaves((0, 9))}, point(0.5), point(1), **listed))
    assert "maps of the fluence" in cube.warnings[-1]


@pytest.mark.slow
def test_depth_is_radiological(cube, tmp_path):
    """30 mm of bone, of an override and of bolus each count for their electron density."""

    def as_deep_in_water(depth_mm):
        isocentre_mm = [0, depth_mm - 100, 0]
        return pytest.approx(
            cube.dose_gy([isocentre_mm], beam({"IsocenterPosition": isocentre_mm})), rel=0.004
        )

    def bone(x, y, z):
        return np.where(
            (y > -80) & (y < -48), 1000, 0
        )  # and outside the body, water that is no part of it

    assert Cube(tmp_path / "a", hounsfield=bone).dose_gy(CENTRE, beam()) == as_deep_in_water(
        100 + 32 * 0.56
    )
    rois = ROIS | {"X": prism([rectangle((-90, 90), (-130, -100))], PLANES_Z_MM)}
    anatomy = {"rois": rois, "kinds": KINDS | {"X": "BOLUS"}}
    assert Cube(tmp_path / "b", **anatomy).dose_gy(CENTRE, beam()) == as_deep_in_water(100)
    cited = beam(NumberOfBoli=1, ReferencedBolusSequence=[item(ReferencedROINumber=4)])
    assert Cube(tmp_path / "c", frozenset({4}), **anatomy).dose_gy(
        CENTRE, cited
    ) == as_deep_in_water(130)
    couch = Cube(
        tmp_path / "d", settings=EngineSettings(density={"X": 0.5}), hounsfield=bone, rois=rois
    )
    assert couch.dose_gy(CENTRE, beam()) == as_deep_in_water(115 + 32 * 0.56)


def operator_of(folder, beams, position="HFS"):
    def lumpy(x, y, z):
        return 400 * np.sin(x / 17) * np.cos(y / 23 + z / 31)

    write_cube(folder, lumpy, position)
    patient = read_anatomy(folder, find_dicom(folder, (), print), print)
    settings = EngineSettings(beams=tuple(beams), voxel_xyz_mm=(5, 5, 5))
    with Workers(2) as workers:
        case = resolve_names(patient, Prescription("", ()), print)
        return calculate_beamlets(case, settings, Reading(workers, print, lambda *_: None)).operator


@pytest.fixture(scope="module")
def operator(tmp_path_factory):
    beams = [BeamChoice(40, 10, energy_mv=6, collimator_deg=30), BeamChoice(200, energy_mv=15)]
    return operator_of(tmp_path_factory.mktemp("operator"), beams)


@given(seed=st.integers(0, 1000), threads=st.integers(1, 3))
def test_the_gradient_is_the_transpose_of_the_dose(operator, seed, threads):
    random = np.random.default_rng(seed)
    rows = np.flatnonzero(random.random(operator.row_count) < random.random()).astype(np.int32)
    x, pull = random.normal(size=operator.column_count), random.normal(size=operator.row_count)
    dose = np.full(operator.row_count, np.nan)
    with Workers(threads) as workers:
        some = operator.on_rows(rows, workers)
        some.dose(x, dose)
        gradient = some.gradient(pull)
    assert np.isnan(np.delete(dose, rows)).all()
    assert dose[rows] @ pull[rows] == pytest.approx(
        x @ gradient, abs=1e-5 * np.linalg.norm(dose[rows])
    )


@given(seed=st.integers(0, 1000))
def test_a_field_that_keeps_only_some_rows_is_the_whole_one_there_and_0_elsewhere(operator, seed):
    random, field, filled = np.random.default_rng(seed), operator.fields[0], operator.filled_rows
    kept = np.flatnonzero(random.random(len(filled)) < 0.5).astype(np.int32)
    whole, part = (
        FluenceOperator([each], filled, operator.row_count)
        for each in (field, replace(field, places=field.places[kept], kept=kept))
    )
    rows = np.flatnonzero(random.random(whole.row_count) < random.random()).astype(np.int32)
    is_kept = np.isin(np.arange(whole.row_count), filled[kept])
    x, pull = random.random(whole.column_count), random.normal(size=whole.row_count)
    doses = np.zeros((2, whole.row_count))
    with Workers(1) as workers:
        whole, part = (each.on_rows(rows, workers) for each in (whole, part))
        whole.dose(x, doses[0])
        part.dose(x, doses[1])
        np.testing.assert_allclose(doses[1], doses[0] * is_kept)
        np.testing.assert_allclose(part.gradient(pull), whole.gradient(pull * is_kept))


def test_the_diagonal_is_near_each_columns_sum_of_squares(operator):
    with Workers(1) as workers:
        diagonal = operator.on_rows(operator.filled_rows, workers).diagonal(
            np.ones(operator.row_count)
        )
        for column in range(0, operator.column_count, 37):
            dose_gy = full_dose(operator, np.arange(operator.column_count) == column, workers)
            assert diagonal[column] == pytest.approx(dose_gy @ dose_gy, rel=0.15)


# The gantry and collimator angles that put a beam at the patient's left, with Y to the head.
FROM_THE_LEFT = {"HFS": (90, 0), "FFS": (270, 180), "HFP": (270, 0), "FFP": (90, 180)}
FROM_THE_LEFT |= {"HFDL": (180, 0), "HFDR": (0, 0), "FFDL": (180, 180), "FFDR": (0, 180)}


@pytest.mark.slow
def test_every_patient_position_gives_the_same_dose(tmp_path):
    doses_gy = []
    for position in POSITIONS:
        gantry_deg, collimator_deg = FROM_THE_LEFT[position]
        field = BeamChoice(gantry_deg, energy_mv=6, collimator_deg=collimator_deg + 20)
        operator = operator_of(tmp_path / position, [field], position)
        with Workers(1) as workers:
            doses_gy.append(
                full_dose(operator, np.random.default_rng(0).random(operator.column_count), workers)
            )
    assert np.ptp(doses_gy, axis=0).max() < 0.004 * np.max(doses_gy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "energies", "layers"),
    [
        ("fff_arcs", 8, {(10, False)}, 1),
        ("field_in_field", 2, {(10, True)}, 1),
        ("halcyon", 2, {(6, False)}, 2),
        ("imrt_10_fields", 9, {(10, False)}, 1),
        ("monaco_3_fraction_groups", 6, {(6, True), (15, True)}, 1),
    ],
)
def test_real_plans_are_understood_whole(name, count, energies, layers):
    warnings = []
    assert len(find_dicom(dicom_files.real_data("photon_plans"), (), warnings.append).plans) == 5
    beams = read_photon_plan(
        dicom_files.real_data("photon_plans") / f"{name}.dcm", warnings.append
    ).beams
    assert (len(beams), {each.energy for each in beams}, len(beams[0].mlcs)) == (
        count,
        energies,
        layers,
    )
    assert not warnings
