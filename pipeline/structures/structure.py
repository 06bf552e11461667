"""The ROIs of a structure set as solid structures."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import CtSeries, InputError, Roi, StructureSet, Warn
from pipeline.structures.planes import SAME_PLANE_MM, distinct_planes, nearest_plane, slab_faces
from pipeline.structures.shape import Shape, Slab, outline_edges

_BODY_NAMES = ("body", "external", "patient", "outline", "outer contour")
_TARGET_KINDS = ("PTV", "CTV", "GTV")


@dataclass(frozen=True, eq=False)
class Structure:
    name: str
    """Unique: ROIs that share a name have their number added, as in "Lesion #2"."""
    roi: Roi
    shape: Shape
    why_no_volume: str = ""

    @property
    def volume_cc(self) -> float:
        return self.shape.volume_cc


def build_structures(
    structure_set: StructureSet, ct: CtSeries | None, warn: Warn
) -> tuple[Structure, ...]:
    planes_mm = {
        index: distinct_planes(np.array([contour.z_mm for contour in roi.contours]), SAME_PLANE_MM)
        for index, roi in enumerate(structure_set.rois)
        if roi.contours
    }
    faces = slab_faces(list(planes_mm.values()), ct.planes_z_mm if ct else np.empty(0))
    faces_mm = dict(zip(planes_mm, faces, strict=True)) if faces is not None else {}
    uses = Counter(roi.name for roi in structure_set.rois)
    structures = []
    for index, roi in enumerate(structure_set.rois):
        name = roi.name if uses[roi.name] == 1 else f"{roi.name} #{roi.number}"
        if index in faces_mm:
            shape = _shape(structure_set.path, roi, planes_mm[index], faces_mm[index])
            why = "it encloses no area"
        elif roi.contours:
            shape, why = Shape(()), "it has one plane, and no CT gives the slice spacing"
        else:
            shape, why = Shape(()), roi.why_no_volume or "it has no contours"
        structures.append(Structure(name, roi, shape, "" if shape.slabs else why))
        _warn_if_sparse(structures[-1], warn)
    if ct is not None:
        _warn_if_beyond(ct, structures, warn)
    return tuple(structures)


def find_body(structures: Sequence[Structure]) -> Structure | None:
    """The patient's outline, by DICOM type or else by a usual name."""
    solid = [structure for structure in structures if structure.shape.slabs]
    typed = [structure for structure in solid if structure.roi.kind == "EXTERNAL"]
    named = [structure for structure in solid if structure.roi.name.lower() in _BODY_NAMES]
    return max(typed or named, key=lambda structure: structure.volume_cc, default=None)


def _shape(
    path: Path, roi: Roi, planes_mm: NDArray[np.float64], faces_mm: NDArray[np.float64]
) -> Shape:
    polygons: list[list[NDArray[np.float64]]] = [[] for _ in planes_mm]
    planes = nearest_plane(planes_mm, np.array([contour.z_mm for contour in roi.contours]))
    for plane, contour in zip(planes, roi.contours, strict=True):
        polygons[plane].append(contour.points_xy_mm)
    slabs = [
        Slab(float(low_mm), float(high_mm), outline_edges(on_plane))
        for (low_mm, high_mm), on_plane in zip(faces_mm, polygons, strict=True)
        if on_plane
    ]
    if any(slab.is_scribble for slab in slabs):
        raise InputError(
            f"{path}: a contour of ROI '{roi.name}' runs to and fro too often to be an outline. "
            "Smooth or delete it in the planning system."
        )
    return Shape(tuple(slab for slab in slabs if len(slab.edges_mm) and slab.area_mm2 > 1e-9))


def _warn_if_sparse(structure: Structure, warn: Warn) -> None:
    slabs = structure.shape.slabs
    gaps = sum(slabs[i].low_z_mm > slabs[i - 1].high_z_mm for i in range(1, len(slabs)))
    if gaps >= 3 and 2 * gaps >= len(slabs):
        warn(
            f"{structure.name} skips image planes in {gaps} places, and these count as empty. "
            "If it is one solid, interpolate it in the planning system and export it again."
        )


def _warn_if_beyond(ct: CtSeries, structures: Sequence[Structure], warn: Warn) -> None:
    planes_mm = ct.planes_z_mm
    reach_mm = float(np.diff(planes_mm).max()) if len(planes_mm) > 1 else 1.0
    low_mm = np.array([*ct.low_xy_mm, planes_mm[0] - reach_mm]) - 0.5
    high_mm = np.array([*ct.high_xy_mm, planes_mm[-1] + reach_mm]) + 0.5
    beyond = [
        structure.name
        for structure in structures
        if structure.shape.slabs
        and (
            np.any(structure.shape.bounds_xyz_mm[0] < low_mm)
            or np.any(structure.shape.bounds_xyz_mm[1] > high_mm)
        )
    ]
    if beyond:
        warn(f"These ROIs reach beyond the CT images, and are kept whole: {', '.join(beyond)}.")


def find_targets(structures: Sequence[Structure]) -> list[Structure]:
    """The PTVs or, failing those, the CTVs or the GTVs: by DICOM type, or else by name."""
    solid = [structure for structure in structures if structure.shape.slabs]
    for kind in _TARGET_KINDS:
        if typed := [each for each in solid if each.roi.kind == kind]:
            return typed
    for kind in (*_TARGET_KINDS, "TARGET"):
        if named := [each for each in solid if kind in each.name.upper()]:
            return named
    return []
