import numpy as np
import pytest
import scipy.io
import scipy.sparse
import SimpleITK as sitk

from dicom_io import same_grid
from pipeline import InputError
from pipeline.beamlets import load_beamlets
from pipeline.core import Reading, Workers
from tests import dicom_files, phantom
from tests.phantom import GRID


def load(path):
    with Workers(2) as workers:
        return load_beamlets(path, Reading(workers, lambda _: None, lambda *_: None))


def dense(influence):
    starts, columns, values = influence.matrix.arrays
    shape = influence.grid.voxel_count, influence.matrix.column_count
    by_beamlet = scipy.sparse.csr_array((values, columns, starts), shape=shape).toarray().T
    return by_beamlet.reshape(-1, *influence.grid.shape_zyx)


def write_grid(path, dose_gy, origin_xyz_mm=GRID.origin_xyz_mm):
    if path.suffix == ".dcm":
        dicom_files.write_dose(path, dose_gy, origin_xyz_mm, GRID.spacing_xyz_mm, position="FFP")
        return
    image = sitk.GetImageFromArray(dose_gy)
    image.SetOrigin(origin_xyz_mm)
    image.SetSpacing(GRID.spacing_xyz_mm)
    sitk.WriteImage(sitk.DICOMOrient(image, "ARS"), path)  # stored turned and mirrored


@pytest.mark.parametrize("suffix", [".dcm", ".mha", ".mhd", ".nrrd", ".nii", ".nii.gz"])
def test_grid_files_load_in_natural_order(tmp_path, suffix):
    grids = phantom.blobs()[:12]
    for number, dose_gy in enumerate(grids, 1):
        write_grid(tmp_path / f"spot{number}{suffix}", dose_gy)
    influence = load(tmp_path)
    assert same_grid(influence.grid, GRID)
    np.testing.assert_allclose(dense(influence), grids, atol=1e-6)


def test_beamlets_on_differing_grids_are_refused(tmp_path):
    write_grid(tmp_path / "a.mha", phantom.blobs()[0])
    write_grid(tmp_path / "b.mha", phantom.blobs()[0], (-32, -27, -12))
    with pytest.raises(InputError, match=r"b\.mha: .*same grid"):
        load(tmp_path)


def test_a_damaged_beamlet_is_not_skipped(tmp_path):
    write_grid(tmp_path / "a.dcm", phantom.blobs()[0])
    (tmp_path / "b.dcm").write_bytes(b"")
    with pytest.raises(InputError, match=r"b\.dcm"):
        load(tmp_path)


def test_matrad_rows_land_in_place_and_rbe_is_applied(tmp_path):
    influence = load(phantom.write_matrad(tmp_path / "x.mat", phantom.blobs(), RBE=1.1))
    assert influence.grid == GRID
    np.testing.assert_allclose(dense(influence), 1.1 * phantom.blobs(), atol=1e-6)


def test_pyradplan_rows_are_unscrambled(tmp_path):
    # On a 4 x 3 slice, its file rows hold these x-fastest voxels.
    voxels = np.array([0, 3, 6, 9, 1, 4, 7, 10, 2, 5, 8, 11], float)
    axes = {"x": np.arange(4), "y": np.arange(3), "z": np.arange(2)}
    column = scipy.sparse.csc_array(np.concatenate([voxels, voxels + 12])[:, None])
    dij = {"doseGrid": axes, "physicalDose": column, "quantities": "physical_dose"}
    scipy.io.savemat(tmp_path / "x.mat", {"dij": dij})
    assert dense(load(tmp_path)).ravel().tolist() == list(range(24))


@pytest.mark.parametrize("tool", ["matrad", "pyradplan"])
@pytest.mark.parametrize("radiation", ["protons", "photons"])
def test_real_mat_files_give_their_own_total_dose(tool, radiation):
    path = dicom_files.real_data("beamlet_formats") / tool / f"{radiation}_testData.mat"
    result = scipy.io.loadmat(path, simplify_cells=True)["resultGUI"]
    influence = load(path)
    total_gy = np.tensordot(result["w"], dense(influence), 1)
    np.testing.assert_allclose(total_gy, result["physicalDose"].transpose(2, 0, 1), atol=1e-5)
    assert [beam.radiation for beam in influence.spots.beams] == [radiation] * 2
