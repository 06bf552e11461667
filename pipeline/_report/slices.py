"""One slice as layers for an SVG whose unit is the millimetre: CT, outlines and isodose lines."""

import base64
import io
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from contourpy import contour_generator
from numpy.typing import NDArray
from PIL import Image

from dicom_io._objects import CtVolume
from pipeline._evaluation.score import ScoredPlan
from pipeline._findings import Findings
from pipeline._report.cuts import Plane, cut_grid, cut_shape
from pipeline._report.scene import Level, Scene

WINDOW_HU = (-200, 300)
_CT_PIXELS, _DOSE_POINTS = 720, 300


@dataclass(frozen=True)
class Slice:
    plane: Plane
    at_mm: float
    view_mm: tuple[float, float, float, float]
    """Left, top, width and height, with y running down the page."""
    focus_mm: tuple[float, float]
    ct_uri: str
    outlines: dict[str, str]
    """An SVG path by structure name."""
    isodoses: tuple[dict[Level, str], ...]
    """For each plan, an SVG path by level."""

    @property
    def scale_bar_mm(self) -> int:
        return max(size for size in (1, 5, 10, 20, 50, 100) if size <= self.view_mm[2] / 4)


def take_slice(findings: Findings, scene: Scene, plane: Plane, at_mm: float) -> Slice:
    left_mm, right_mm = scene.box_xyz_mm[:, plane.across]
    top_mm, bottom_mm = np.sort(plane.down_sign * scene.box_xyz_mm[:, plane.along])
    view_mm = left_mm, top_mm, right_mm - left_mm, bottom_mm - top_mm
    outlines = {
        structure.name: _path(_chains(segments_mm), plane)
        for structure in findings.structures
        if len(segments_mm := cut_shape(structure.shape, plane, at_mm))
    }
    return Slice(
        plane,
        at_mm,
        view_mm,
        (scene.focus_xyz_mm[plane.across], plane.down_sign * scene.focus_xyz_mm[plane.along]),
        _ct_uri(findings.ct, plane, at_mm, view_mm) if findings.ct else "",
        outlines,
        tuple(_isodoses(plan, scene, plane, at_mm, view_mm) for plan in findings.plans),
    )


def _pixel_centres_mm(
    plane: Plane, view_mm: tuple[float, ...], most: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Patient coordinates of the columns from the left and the rows from the top."""
    centres_mm = []
    for start_mm, size_mm in zip(view_mm[:2], view_mm[2:], strict=True):
        count = max(round(most * size_mm / max(view_mm[2:])), 2)
        centres_mm.append(start_mm + (np.arange(count) + 0.5) * size_mm / count)
    return centres_mm[0], plane.down_sign * centres_mm[1]


def _ct_uri(ct: CtVolume, plane: Plane, at_mm: float, view_mm: tuple[float, ...]) -> str:
    centres_mm = _pixel_centres_mm(plane, view_mm, _CT_PIXELS)
    hounsfield = cut_grid(ct.hounsfield, ct.grid, plane, at_mm, *centres_mm, outside=-1000)
    grey = np.interp(hounsfield, WINDOW_HU, (0, 215))  # short of white, so lines show on bone
    buffer = io.BytesIO()
    Image.fromarray(grey.astype(np.uint8)).save(buffer, "JPEG", quality=88)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()


def _isodoses(
    plan: ScoredPlan, scene: Scene, plane: Plane, at_mm: float, view_mm: tuple[float, ...]
) -> dict[Level, str]:
    centres_mm = _pixel_centres_mm(plane, view_mm, _DOSE_POINTS)
    dose_gy = cut_grid(plan.dose_gy, plan.grid, plane, at_mm, *centres_mm, outside=0)
    tracer = contour_generator(*centres_mm, dose_gy, line_type="Separate")
    # A shade lower, so that a plateau exactly on a level is inside its line.
    lines = {level: tracer.lines(level.dose_gy * (1 - 1e-6)) for level in scene.levels}
    return {level: _path(map(np.asarray, each), plane) for level, each in lines.items() if each}


def _chains(segments_mm: NDArray[np.float64]) -> list[NDArray[np.float64]]:
    """Join loose segments into lines, which halves the path and closes its corners."""
    neighbours: dict[tuple[float, float], list[tuple[float, float]]] = {}
    for x0, y0, x1, y1 in segments_mm.round(2).tolist():
        neighbours.setdefault((x0, y0), []).append((x1, y1))
        neighbours.setdefault((x1, y1), []).append((x0, y0))
    chains = []
    for start, unvisited in neighbours.items():
        while unvisited:
            chain = [start]
            while neighbours[chain[-1]]:
                chain.append(neighbours[chain[-1]].pop())
                neighbours[chain[-1]].remove(chain[-2])
            chains.append(np.array(chain))
    return chains


def _path(lines_mm: Iterable[NDArray[np.float64]], plane: Plane) -> str:
    return "".join(
        "M" + " ".join(f"{x:.1f},{plane.down_sign * y:.1f}" for x, y in line_mm.tolist())
        for line_mm in lines_mm
    )
