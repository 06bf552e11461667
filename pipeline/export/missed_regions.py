"""An RTSTRUCT that shows, in any viewer, where the goals are missed."""

from collections.abc import Callable
from dataclasses import replace
from itertools import cycle, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import Contour, Roi, Warn, fitted_text, new_uid, write_structure_set
from pipeline.core import Goal, Metric
from pipeline.evaluation import Findings, ScoredPlan, extreme_xyz_mm
from pipeline.export.dose_masks import Mask, mask_beyond
from pipeline.structures import Anatomy, ContourRegion, Shape, Structure

RTSTRUCT = "rtstruct.dcm"

_Trace = Callable[[NDArray, NDArray, NDArray], list[NDArray[np.float64]]]
_KIND = "DOSE_REGION"
_HOT_RGB = (255, 0, 0), (255, 140, 0), (255, 0, 255)
_COLD_RGB = (0, 110, 255), (0, 230, 230), (150, 130, 255)
_ISODOSE_RGB = (0, 230, 0), (255, 255, 0), (170, 255, 170)
_SMALLEST_VISIBLE_MM2 = 1.0
_MARKER_XY_MM = np.array([(-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0)])
# A dose exactly on a level counts as reaching it, in spite of float32's rounding.
_JUST_UNDER = 1 - 2e-7


def write_missed_regions(folder: Path, patient: Anatomy, findings: Findings, warn: Warn) -> None:
    """An ROI per goal that the first plan misses, and its prescription isodoses; else nothing."""
    plan = findings.plans[0]
    missed = [(at, verdict.goal) for at, verdict in enumerate(plan.verdicts) if not verdict.met]
    if not missed:
        return
    try:
        from pipeline.export.tracing import trace
    except (ImportError, OSError) as error:
        warn(
            f"{RTSTRUCT}, which shows where goals are missed, was not written: rt-utils or its "
            f"OpenCV cannot load ({error}). On Debian or Ubuntu, run `apt install libgl1 "
            "libglib2.0-0`. Or run `pip uninstall opencv-python`, then `pip install "
            "opencv-python-headless`."
        )
        return
    rois: list[Roi] = []
    planes_mm = _image_planes_mm(patient, plan)
    colours = {True: cycle(_HOT_RGB), False: cycle(_COLD_RGB)}
    for number, (at, goal) in enumerate(missed, 1):
        structure = _drawn(findings.named[goal.structure], planes_mm)
        contours, word = _offending(plan, goal, structure, trace), "Miss"
        if not any(_area_mm2(contour) >= _SMALLEST_VISIBLE_MM2 for contour in contours):
            contours, word = _marker(_worst_mm(findings, at, structure), structure), "Mark"
        # The number leads, so that names stay unique where an importer cuts them short.
        name = f"{word}{number} {fitted_text(goal.subject, 28)} {''.join(goal.text.split())}"
        rois.append(Roi(number, name, contours, _KIND, next(colours[goal.upper])))
    levels_gy = {f"{dose_gy:g}": dose_gy for dose_gy in sorted(findings.targets_gy.values())}
    for (label, level_gy), colour in zip(levels_gy.items(), cycle(_ISODOSE_RGB)):
        masks = ((z, mask_beyond(plan, level_gy * _JUST_UNDER, True, z)) for z in planes_mm)
        contours = tuple(each for z_mm, mask in masks for each in _contours(mask, z_mm, trace))
        if contours:
            rois.append(Roi(len(rois) + 1, f"Iso {label}Gy", contours, _KIND, colour))
        else:
            warn(f"{RTSTRUCT} has no {label} Gy isodose, as no image plane reaches that dose.")
    write_structure_set(
        folder / RTSTRUCT,
        uid=new_uid(),
        study=patient.study,
        ct=patient.ct,
        rois=rois,
        label="DVSF missed",
    )


def _drawn(structure: Structure, planes_mm: NDArray[np.float64]) -> Structure:
    """A structure made from others has no planes of its own, so it is taken on the images'."""
    if structure.roi.contours:
        return structure
    slabs = structure.shape.slabs
    crossed = {
        float(z): slab for z in planes_mm for slab in slabs if slab.low_z_mm <= z < slab.high_z_mm
    }
    crossed = crossed or {(slabs[0].low_z_mm + slabs[0].high_z_mm) / 2: slabs[0]}
    roi = replace(structure.roi, contours=tuple(Contour(z, np.empty((0, 2))) for z in crossed))
    thin = (replace(slab, low_z_mm=z - 0.01, high_z_mm=z + 0.01) for z, slab in crossed.items())
    return Structure(structure.name, roi, Shape(tuple(thin)))


def _contours(mask: Mask | None, z_mm: float, trace: _Trace) -> list[Contour]:
    polygons = trace(mask.inside, mask.corner_xy_mm, mask.pixel_xy_mm) if mask else []
    return [Contour(float(z_mm), polygon) for polygon in polygons]


def _offending(
    plan: ScoredPlan, goal: Goal, structure: Structure, trace: _Trace
) -> tuple[Contour, ...]:
    reaching_is_enough = not goal.upper or goal.metric is Metric.VOLUME_AT_DOSE
    if goal.stands_in or not goal.on_own_dose:  # no one isodose decides it, so it gets a marker
        return ()
    level_gy = goal.dose_gy * (_JUST_UNDER if reaching_is_enough else 1)
    contours = []
    for slab, z_mm in zip(structure.shape.slabs, _own_planes_mm(structure), strict=True):
        contours += _contours(mask_beyond(plan, level_gy, goal.upper, z_mm, slab), z_mm, trace)
    return tuple(contours)


def _area_mm2(contour: Contour) -> float:
    x_mm, y_mm = contour.points_xy_mm.T
    return float(abs(x_mm @ np.roll(y_mm, 1) - y_mm @ np.roll(x_mm, 1)) / 2)


def _worst_mm(findings: Findings, at: int, structure: Structure) -> NDArray[np.float64]:
    """For the first plan's goal at that place."""
    plan = findings.plans[0]
    if not (goal := plan.verdicts[at].goal).on_own_dose:
        return np.array(findings.places.of_goals[at].xyz_mm)
    return extreme_xyz_mm(ContourRegion(structure.shape, plan.grid), plan.dose_gy, goal.upper)


def _marker(worst_mm: NDArray[np.float64], structure: Structure) -> tuple[Contour, ...]:
    """A square round the worst point, for a region that is too small or lies between planes."""
    planes_mm = _own_planes_mm(structure)
    z_mm = planes_mm[np.abs(planes_mm - worst_mm[2]).argmin()]
    return (Contour(float(z_mm), worst_mm[:2] + _MARKER_XY_MM),)


def _own_planes_mm(structure: Structure) -> NDArray[np.float64]:
    """The plane that each slab was drawn on."""
    drawn_mm = np.unique([contour.z_mm for contour in structure.roi.contours])
    planes_mm = []
    for slab in structure.shape.slabs:
        away_mm = np.abs(drawn_mm - (slab.low_z_mm + slab.high_z_mm) / 2)
        planes_mm.append(drawn_mm[away_mm.argmin()])
    return np.array(planes_mm)


def _image_planes_mm(patient: Anatomy, plan: ScoredPlan) -> NDArray[np.float64]:
    """The CT's planes, or else those of the longest structure, continued through the dose."""
    if patient.ct:
        return patient.ct.planes_z_mm
    longest = max(patient.structures, key=lambda structure: len(structure.shape.slabs))
    own_mm = _own_planes_mm(longest)
    step_mm = float(np.median([slab.thickness_mm for slab in longest.shape.slabs]))
    dose_mm, reach_mm = plan.grid.centres_mm(2), plan.grid.spacing_xyz_mm[2]
    below_mm = np.arange(own_mm[0] - step_mm, dose_mm[0] - reach_mm, -step_mm)[::-1]
    known_mm = np.append(own_mm, max(dose_mm[-1] + reach_mm, own_mm[-1]) + step_mm)
    # Gaps in the structure are filled too.
    onward_mm = [
        np.arange(low_mm, high_mm - step_mm / 4, step_mm) for low_mm, high_mm in pairwise(known_mm)
    ]
    return np.concatenate([below_mm, *onward_mm])
