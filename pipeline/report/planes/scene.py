"""Where the slices are taken, what they frame, and which isodose levels they show."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from dicom_io import CtVolume, box_of
from pipeline.evaluation import Findings, shared_unit
from pipeline.report.colours import ISODOSE_COLOURS
from pipeline.report.planes.cuts import AXIAL, CORONAL, SAGITTAL, cut_grid
from pipeline.structures import Shape, Structure, centres_xyz_mm

_LEVELS = dict(zip((107, 100, 95, 80, 50, 30, 10), ISODOSE_COLOURS, strict=True))
_MOST_OTHER_TARGETS, _MOST_HOT_LEVELS = 3, 3
_MARGIN_MM = 20.0


@dataclass(frozen=True)
class Level:
    dose_gy: float
    label: str
    colour: str


@dataclass(frozen=True)
class Scene:
    focus_xyz_mm: NDArray[np.float64]
    focus_name: str
    box_xyz_mm: NDArray[np.float64]
    """The lowest corner, then the highest."""
    levels: tuple[Level, ...]
    """By falling dose; none if there is neither a prescribed dose nor any dose."""
    full_dose_name: str
    difference_limit_gy: float
    """Where the colours of the difference maps end."""
    top_gy: float
    """The highest dose of any plan."""
    ct: CtVolume | None


def choose_scene(findings: Findings, ct: CtVolume | None = None) -> Scene:
    plan = findings.plans[0]
    by_name = findings.named | {each.name: each for each in findings.structures}
    targets = {by_name[name]: dose_gy for name, dose_gy in findings.targets_gy.items()}
    solid = [target for target in targets if target.shape.slabs]
    if solid:
        target = max(solid, key=lambda each: (targets[each], each.volume_cc))
        focus_mm, focus_name = _point_inside(target.shape), target.name
    elif plan.dose_gy.max() > 0:
        focus_mm = centres_xyz_mm(plan.grid, plan.dose_gy.argmax())
        focus_name = "the dose maximum"
    else:
        focus_mm, focus_name = box_of(plan.grid).mean(axis=0), "the middle of the dose grid"
    doses_gy = sorted(set(targets.values()), reverse=True) or [float(plan.dose_gy.max())]
    kind = "highest prescribed" if len(doses_gy) > 1 else "prescribed" if targets else "maximum"
    top_gy = max(float(each.dose_gy.max()) for each in findings.plans)
    return Scene(
        focus_mm,
        focus_name,
        _box_mm(findings, solid, focus_mm),
        _levels(doses_gy, bool(targets), top_gy),
        f"the {kind} dose, {doses_gy[0]:.4g} {shared_unit(findings.plans)}",
        _difference_limit_gy(findings, focus_mm),
        top_gy,
        ct,
    )


def _difference_limit_gy(findings: Findings, focus_mm: NDArray[np.float64]) -> float:
    """A round dose that covers nearly all differences in the three planes through the focus."""
    gaps_gy = [np.zeros(1)]
    for each, plane in product(findings.comparisons, (AXIAL, CORONAL, SAGITTAL)):
        centres_mm = each.reference.grid.centres_mm
        where = plane, focus_mm[plane.normal], centres_mm(plane.across), centres_mm(plane.along)
        plan_gy, reference_gy = (
            cut_grid(plan.dose_gy, plan.grid, *where, outside=np.nan)
            for plan in (each.plan, each.reference)
        )
        gaps_gy.append(np.abs(plan_gy - reference_gy)[plan_gy + reference_gy > 0])
    least_gy = 0.01 * float(findings.plans[0].dose_gy.max()) or 1.0
    limit_gy = max(float(np.percentile(np.concatenate(gaps_gy), 98)), least_gy)
    decade = 10.0 ** np.floor(np.log10(limit_gy))
    return float(next(n * decade for n in (1, 2, 3, 5, 10, 20) if n * decade >= limit_gy))


def _point_inside(shape: Shape) -> NDArray[np.float64]:
    """Near the middle. The centroid itself is outside a C-shape or a pair of lesions."""
    running_mm3 = np.cumsum([slab.area_mm2 * slab.thickness_mm for slab in shape.slabs])
    slab = shape.slabs[int(np.searchsorted(running_mm3, running_mm3[-1] / 2))]
    y_mm, height_mm, left_mm, right_mm = slab.strips(np.empty(0))
    running_mm2 = np.cumsum(height_mm * (right_mm - left_mm))
    on_line = y_mm == y_mm[np.searchsorted(running_mm2, running_mm2[-1] / 2)]
    widest = np.argmax(on_line * (right_mm - left_mm))
    x_mm = (left_mm[widest] + right_mm[widest]) / 2
    return np.array([x_mm, y_mm[widest], (slab.low_z_mm + slab.high_z_mm) / 2])


def _box_mm(
    findings: Findings, targets: list[Structure], focus_mm: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The targets and the lowest isodose. A body outline would often take in the couch."""
    corners = [focus_mm, *(each.shape.bounds_xyz_mm for each in targets)]
    for plan in findings.doses:
        dose_gy = plan.dose_gy.reshape(plan.grid.shape_zyx)
        dosed = dose_gy >= min(_LEVELS) / 100 * dose_gy.max()
        box_mm = np.empty((2, 3))
        for axis, others in enumerate([(0, 1), (0, 2), (1, 2)]):
            box_mm[:, axis] = plan.grid.centres_mm(axis)[dosed.any(axis=others)][[0, -1]]
        corners.append(box_mm)
    corners_mm = np.vstack(corners)
    return np.array([corners_mm.min(axis=0) - _MARGIN_MM, corners_mm.max(axis=0) + _MARGIN_MM])


def round_levels(top_gy: float) -> tuple[Level, ...]:
    """Evenly spaced below `top_gy`, for a dose that has no prescription of its own."""
    if top_gy <= 0:
        return ()
    least_gy = top_gy / (len(ISODOSE_COLOURS) + 1)
    decade = 10.0 ** math.floor(math.log10(least_gy))
    step_gy = next(n * decade for n in (1, 2, 5, 10) if n * decade >= least_gy)
    steps = range(math.ceil(top_gy / step_gy) - 1, 0, -1)
    pairs = zip(steps, ISODOSE_COLOURS, strict=False)
    return tuple(Level(n * step_gy, "", colour) for n, colour in pairs)


def _levels(doses_gy: list[float], prescribed: bool, top_gy: float) -> tuple[Level, ...]:
    """The highest is the last whole percent below the maximum."""
    full_gy = doses_gy[0]
    if full_gy <= 0:
        return ()
    top, hottest = math.ceil(100 * top_gy / full_gy) - 1, max(_LEVELS)
    colours = {p: colour for p, colour in _LEVELS.items() if p <= top and (prescribed or p < 100)}
    if top > 100:
        count = min(max(math.ceil((top - hottest) / 10), 1), _MOST_HOT_LEVELS)
        steps = np.linspace(top, hottest, count, endpoint=False).round().astype(int)
        colours |= dict.fromkeys(steps.tolist(), _LEVELS[hottest])
    levels = [Level(full_gy * p / 100, f"{p}%", colour) for p, colour in colours.items()]
    levels += [
        Level(dose_gy, "also prescribed", _LEVELS[100])
        for dose_gy in doses_gy[1 : 1 + _MOST_OTHER_TARGETS]
        if not any(np.isclose(dose_gy, level.dose_gy) for level in levels)
    ]
    return tuple(sorted(levels, key=lambda level: -level.dose_gy))
