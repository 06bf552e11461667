"""A small synthetic patient whose beamlets are Gaussian blobs, on a grid with nx != ny."""

import csv
import json

import numpy as np
import scipy.io
import scipy.sparse

from dicom_io import Grid
from tests import dicom_files
from tests.solids import circle, dose_from, prism, rectangle

GRID = Grid((-33, -27, -12), (3, 3, 4), (7, 19, 23))
ROIS = {
    "Body": prism([rectangle(-32, 32, -26, 26)], range(-10, 11, 2)),
    "Target": prism([circle(10, (6, -3), 40)], range(-4, 5, 2)),
    "Organ": prism([circle(5, (-14, 2), 30)], range(-6, 7, 2)),
}
PRESCRIPTION = """
fractions = 5
[goals]
Target = ["D95% >= 50 Gy", "D2% <= 57 Gy"]
Organ = ["V20Gy <= 10%", "Dmean <= 10 Gy"]
"""


def blobs():
    """A dose grid per beamlet."""
    centres = [
        (a, b, c) for a in range(-6, 19, 6) for b in range(-15, 10, 6) for c in (-8, -4, 0, 4, 8)
    ]
    grids = np.array(
        [
            dose_from(
                lambda x, y, z, a=a, b=b, c=c: np.exp(
                    -((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 40
                ),
                GRID,
            )
            for a, b, c in centres
        ]
    )
    return np.where(grids > 1e-3, grids, 0)


def matrix():
    grids = blobs()
    return scipy.sparse.csc_array(grids.reshape(len(grids), -1).T)


def write_matrad(path, grids, **extra):
    """Rows run along y, then x, then z."""
    sparse = scipy.sparse.csc_array(grids.transpose(0, 1, 3, 2).reshape(len(grids), -1).T)
    axes = {name: GRID.centres_mm(axis) for axis, name in enumerate("xyz")}
    path.parent.mkdir(exist_ok=True)
    dij = {"doseGrid": axes, "physicalDose": sparse.astype(float), **extra}
    scipy.io.savemat(path, {"dij": dij})
    return path


def write_patient(folder):
    ct = dicom_files.write_ct(folder / "ct")
    kinds = {"Body": "EXTERNAL", "Target": "PTV", "Organ": "ORGAN"}
    dicom_files.write_structure_set(folder / "rs.dcm", ROIS, ct=ct, kinds=kinds)
    write_matrad(folder / "beamlets" / "dij.mat", blobs())
    (folder / "prescription.toml").write_text(PRESCRIPTION, encoding="utf-8")
    return folder


def record(out):
    return json.loads((out / "result.json").read_text(encoding="utf-8"))


def weights(out):
    with (out / "weights.csv").open(encoding="utf-8") as file:
        return np.array([float(row["weight"]) for row in csv.DictReader(file)])


def snapshot(folder):
    return {path: path.is_dir() or path.read_bytes() for path in folder.rglob("*")}
