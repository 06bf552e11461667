import struct

import h5py
import numpy as np
import pytest
import scipy.io

from pipeline import InputError
from pipeline.beamlets import cache
from pipeline.beamlets.matrices import matrad, mcsquare
from tests.beamlets import test_matrix_formats as plain
from tests.beamlets.test_matrix_formats import AXES, BEAM, IN_MATRAD, NUMBERS, RAY
from tests.beamlets.test_readers import load


def write_mat(folder, dij=None, ray=None, other=3 * IN_MATRAD):
    cell = np.empty((1, 2, 2), object)
    for index in np.ndindex(cell.shape):
        cell[index] = np.empty((0, 0))
    cell[0, 0, 0], cell[0, 1, 0], cell[0, 0, 1] = IN_MATRAD, 2 * IN_MATRAD, other
    dij = {"doseGrid": AXES, "physicalDose": cell, "RBE": 1.1, **NUMBERS, **(dij or {})}
    beam = BEAM | {"gantryAngle": 0.0, "SAD": 2000.0, "ray": RAY | (ray or {})}
    scipy.io.savemat(folder / "x.mat", {"dij": dij, "stf": [beam, beam]})
    return folder


def write_mcsquare(folder):
    plain.write_mcsquare(folder)
    header = (folder / "Sparse_Dose.txt").read_text(encoding="utf-8")
    data = (folder / "Sparse_Dose.bin").read_bytes()
    for end, errors in (
        ("1-2", "SetupError = 0.3 0 0"),
        ("2-2", "RangeError = -3.5"),
        ("2-2_Phase1", "RangeError = 9"),
    ):
        stem = f"Sparse_Dose_Scenario_{end}"
        text = header.replace("Sparse_Dose", stem) + f"Scenario_Systematic{errors}\n"
        (folder / f"{stem}.txt").write_text(text, encoding="utf-8")
        (folder / f"{stem}.bin").write_bytes(data)
    return folder


def assert_scenarios(influence, factors):
    assert [scenario.name for scenario in influence.scenarios] == list(factors)
    for scenario in influence.scenarios:
        starts, columns, values = influence.matrix.arrays
        expected = starts, columns, factors[scenario.name] * values
        for ours, theirs in zip(scenario.matrix.arrays, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_filled_cells_are_scenarios_scaled_like_the_nominal(tmp_path):
    (tmp_path / "beamlets.toml").write_text("format = 1\ngy_per_value = 4\n", encoding="utf-8")
    influence = load(write_mat(tmp_path))
    assert_scenarios(influence, {"shift 2, range 1": 2, "shift 1, range 2": 3})
    assert influence.least_weights is None
    assert influence.spots.beams[0].source_xy_mm == (2000, 2000)


def test_version_7_3_has_scenarios(tmp_path):
    assert_scenarios(load(plain.write_mat73(tmp_path)), {"cell 2": 5})


def test_version_7_3_has_monitor_units_and_shifters(tmp_path):
    with h5py.File(plain.write_mat73(tmp_path), "r+") as file:
        file["dij/numParticlesPerMU"] = [2e6] * 3
        for reference in file["stf/ray"][:, 0]:
            file[reference]["minMU"] = [1.0, 2]
            file[reference]["rangeShifter/eqThickness"] = 40.0
            file[reference]["rangeShifter/sourceRashiDistance"] = 9700.0
    influence = load(tmp_path)
    assert influence.least_weights.tolist() == [2, 4, 2]
    assert [beam.shifter_mm for beam in influence.spots.beams] == [40, 40]


@pytest.mark.parametrize("other", [IN_MATRAD[:, :2], IN_MATRAD[:20]])
def test_a_cell_of_another_size_is_refused(tmp_path, other):
    with pytest.raises(InputError, match=r"x\.mat: the scenario 'shift 1, range 2' has"):
        load(write_mat(tmp_path, other=other))


@pytest.mark.parametrize(
    ("dij", "ray", "least", "per_mu"),
    [
        ({"minMU": [1.0, 2, 0], "numOfParticlesPerMU": 2e6}, {}, [2, 4, 0], [2e6] * 3),
        ({"minMU": 3.0, "numParticlesPerMU": [1e6] * 3}, {}, [3, 3, 3], None),
        ({}, {"minMU": [1.0, 2], "numParticlesPerMU": [2e6, 3e6]}, [2, 6, 2], [2e6, 3e6, 2e6]),
        ({"minMU": [0.0] * 3}, {}, None, None),
    ],
)
def test_least_weights(tmp_path, dij, ray, least, per_mu):
    influence = load(write_mat(tmp_path, dij, ray))
    np.testing.assert_equal(influence.least_weights, least)
    np.testing.assert_equal(influence.spots.particles_per_mu, per_mu)


@pytest.mark.parametrize("key", ["minMU", "numParticlesPerMU"])
@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf, [1.0, 2], "few"])
def test_bad_monitor_units_are_refused(tmp_path, key, value):
    with pytest.raises(InputError, match=key):
        load(write_mat(tmp_path, {key: value}))


@pytest.mark.parametrize(("second_mm", "expected_mm"), [(40.0, (40, 300)), (0.0, (0, 0))])
def test_each_spot_keeps_its_range_shifter(tmp_path, second_mm, expected_mm):
    shifters = [{"eqThickness": mm, "sourceRashiDistance": 1700.0} for mm in (40.0, second_mm)]
    spots = load(write_mat(tmp_path, ray={"rangeShifter": shifters})).spots
    beams = [spots.beams[index] for index in spots.beam_index]
    found_mm = [(beam.shifter_mm, beam.shifter_distance_mm) for beam in beams]
    assert found_mm == [(40, 300), expected_mm, (40, 300)]


def test_mcsquare_scenarios_are_named_by_their_errors(tmp_path):
    """Its range error of -3.5 multiplies the densities by 0.965, so the range is longer."""
    assert_scenarios(load(write_mcsquare(tmp_path)), {"x +3 mm": 1, "range +3.5%": 1})


@pytest.mark.parametrize(
    ("suffix", "old", "new"),
    [
        ("txt", b"NbrSpots = 3", b"NbrSpots = 2"),
        ("txt", b"5 3 2", b"3 5 2"),
        ("txt", b"2 3 4", b"2 3 5"),
        ("bin", struct.pack("<3If", 2, 1, 1, 0), struct.pack("<3If", 2, 1, 1, 5)),
    ],
)
def test_mcsquare_scenarios_of_other_beamlets_are_refused(tmp_path, suffix, old, new):
    file = write_mcsquare(tmp_path) / f"Sparse_Dose_Scenario_2-2.{suffix}"
    file.write_bytes(file.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=r"2-2\.txt: this scenario's beamlets differ"):
        load(tmp_path)


@pytest.mark.parametrize("name", ["Sparse_LET.txt", "Sparse_Dose_Scenario_1-2.bin"])
def test_naming_what_is_not_the_nominal_dose_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="not the nominal dose"):
        load(write_mcsquare(tmp_path) / name)


@pytest.mark.parametrize(("reader", "write"), [(matrad, write_mat), (mcsquare, write_mcsquare)])
def test_memory_is_checked_for_all_scenarios_together(tmp_path, monkeypatch, reader, write):
    sources = []
    monkeypatch.setattr(reader, "require_memory", lambda source, _: sources.append(str(source)))
    load(write(tmp_path))
    assert "with its 3 scenarios" in sources[0]


def test_the_cache_keeps_scenarios_and_monitor_units(tmp_path, monkeypatch):
    monkeypatch.setenv("DVSF_CACHE_DIR", str(tmp_path / "cache"))
    (folder := tmp_path / "in").mkdir()
    influence = load(write_mat(folder, {"minMU": 1.0, "numParticlesPerMU": 2e6}))
    cache.store("a" * 64, influence, [], folder)
    kept, _ = cache.fetch("a" * 64)
    assert_scenarios(kept, {"shift 2, range 1": 2, "shift 1, range 2": 3})
    assert kept.least_weights.tolist() == [2] * 3
    assert kept.spots.particles_per_mu.tolist() == [2e6] * 3
