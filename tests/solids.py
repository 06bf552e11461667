"""Structures and doses with known answers, built without any file."""

from pathlib import Path

import numpy as np

from dicom_io import Contour, CtSeries, Grid, Roi, StructureSet, Study
from dicom_io.objects import CtSlice
from pipeline.structures.structure import build_structures

GRID = Grid((-63, -63, -20), (2, 2, 2), (21, 64, 64))
CT_Z_MM = range(-20, 21, 2)


def rectangle(x0, x1, y0, y1):
    return np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], float)


def circle(radius, centre=(0, 0), corners=180):
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def prism(polygons, planes_z=(0, 2, 4, 6, 8)):
    return [(z, polygon) for z in planes_z for polygon in polygons]


def structures(rois, ct_z=CT_Z_MM, warn=lambda _: None):
    study = Study("1.2")
    listed = tuple(
        Roi(number, name, tuple(Contour(z, xy) for z, xy in contours))
        for number, (name, contours) in enumerate(rois.items(), 1)
    )
    slices = tuple(CtSlice(Path(), "", z) for z in ct_z)
    ct = CtSeries("1.3", study, slices, "HFS", (-64, -64), (64, 64), (1, 1)) if slices else None
    return build_structures(StructureSet(Path(), "1.4", study, listed), ct, warn)


def shape(contours, ct_z=CT_Z_MM):
    return structures({"roi": contours}, ct_z)[0].shape


def dose_from(formula, grid=GRID):
    z, y, x = np.meshgrid(*(grid.centres_mm(axis) for axis in (2, 1, 0)), indexing="ij")
    return np.asarray(formula(x, y, z), np.float32)
