"""The ROIs of a structure set as solid structures."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dicom_io import Contour, CtSeries, InputError, Roi, StructureSet, Warn
from pipeline.structures.overlaps import without_repeats
from pipeline.structures.planes import Images, shared_planes, slab_faces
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
    images = _images(structure_set.rois, ct)
    uses = Counter(roi.name for roi in structure_set.rois)
    structures = []
    for roi in structure_set.rois:
        name = roi.name if uses[roi.name] == 1 else f"{roi.name} #{roi.number}"
        if roi.contours and (faces_mm := slab_faces(_z_mm(roi), images)) is not None:
            shape = _shape(structure_set.path, roi, faces_mm, warn)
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


def _images(rois: Sequence[Roi], ct: CtSeries | None) -> Images | None:
    if ct is not None and len(ct.slices) > 1:
        return Images(ct.planes_z_mm)
    drawn = [roi for roi in rois if roi.contours]
    outlines = [i for i, roi in enumerate(drawn) if roi.kind == "EXTERNAL"]
    outlines += [i for i, roi in enumerate(drawn) if roi.name.lower() in _BODY_NAMES]
    return shared_planes([_z_mm(roi) for roi in drawn], outlines[0] if outlines else None)


def _z_mm(roi: Roi) -> NDArray[np.float64]:
    return np.array([contour.z_mm for contour in roi.contours])


def _shape(path: Path, roi: Roi, faces_mm: NDArray[np.float64], warn: Warn) -> Shape:
    planes: dict[tuple[float, float], list[Contour]] = {}
    for (low_mm, high_mm), contour in zip(faces_mm.tolist(), roi.contours, strict=True):
        planes.setdefault((low_mm, high_mm), []).append(contour)
    slabs, repeated_mm, crossed_mm = [], [], []
    for faces, contours in sorted(planes.items()):
        polygons = [contour.points_xy_mm for contour in contours]
        slab = Slab(*faces, outline_edges(polygons))
        kept, crossing = (polygons, False) if slab.is_scribble else without_repeats(polygons)
        if len(kept) < len(polygons):
            slab = Slab(*faces, outline_edges(kept))
            repeated_mm.append(contours[0].z_mm)
        crossed_mm += [contours[0].z_mm] * crossing
        slabs.append(slab)
    if repeated_mm:
        warn(f"{roi.name} has a contour twice {_places(repeated_mm)}. It counts once.")
    if crossed_mm:
        warn(
            f"{roi.name} has contours that cross each other {_places(crossed_mm)}, and their "
            "overlap counts as a hole. If it is none, join them in the planning system."
        )
    if any(slab.is_scribble for slab in slabs):
        raise InputError(
            f"{path}: a contour of ROI '{roi.name}' runs to and fro too often to be an outline. "
            "Smooth or delete it in the planning system."
        )
    return Shape(tuple(slab for slab in slabs if len(slab.edges_mm) and slab.area_mm2 > 1e-9))


def _places(z_mm: Sequence[float]) -> str:
    more = f" and on {len(z_mm) - 1} more plane{'s' * (len(z_mm) > 2)}" if len(z_mm) > 1 else ""
    return f"at z = {z_mm[0]:g} mm{more}"


def _warn_if_sparse(structure: Structure, warn: Warn) -> None:
    """A wide gap between thick parts is left unsaid: those are two lesions."""
    slabs = structure.shape.slabs
    gaps = [(a, b) for a, b in pairwise(slabs) if b.low_z_mm > a.high_z_mm]
    narrow = [(a, b) for a, b in gaps if b.low_z_mm - a.high_z_mm < 1.5 * a.thickness_mm]
    if narrow or (gaps and 2 * len(gaps) >= len(slabs)):
        below, above = (narrow or gaps)[0]
        warn(
            f"{structure.name} skips image planes in {len(gaps)} place{'s' * (len(gaps) > 1)}, as "
            f"at z = {(below.high_z_mm + above.low_z_mm) / 2:.5g} mm, and these count as empty. "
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


def role_of(structure: Structure) -> Literal["target", "organ"] | None:
    """None for couches, markers and other aids. The body counts as an organ."""
    kind, name = structure.roi.kind, structure.name.upper()
    if kind in _TARGET_KINDS or (not kind and any(k in name for k in (*_TARGET_KINDS, "TARGET"))):
        return "target"
    return "organ" if kind in ("ORGAN", "OAR", "AVOIDANCE", "EXTERNAL", "") else None
