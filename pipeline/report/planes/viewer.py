"""All that the page's viewer draws, within a number of bytes."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.core import CourseDose
from pipeline.evaluation import (
    HIGHEST,
    Findings,
    GammaIndex,
    ScoredPlan,
    difference_unit,
    dose_unit,
    plan_title,
)
from pipeline.report.colours import Ink
from pipeline.report.planes.maps import (
    GAMMA_SCALE,
    ColourScale,
    difference_scale,
    dose_scale,
    let_scale,
)
from pipeline.report.planes.packing import Packed, pack_ct, pack_field, pack_shapes
from pipeline.report.planes.scene import Scene
from pipeline.report.wording import pass_rate

LET_CUTOFF = 0.05
"""Of the highest dose. Where there is less, the LET is high, and of no account."""
_LET_STEP_KEV_UM = 0.01
_DOSES_SHARE, _MOST_VOXELS, _COARSEST = 0.6, 40_000_000, 16


@dataclass(frozen=True)
class Row:
    """Three planes of one dose, difference or gamma."""

    kind: str
    title: str
    unit: str
    sources: tuple[str, ...]
    scale: ColourScale
    shown: bool


@dataclass(frozen=True)
class Viewer:
    rows: list[Row]
    packed: dict[str, Packed]
    settings: dict[str, Any]
    pooled: int
    """So many CT pixels along each side are shown as their mean."""
    every: int
    """Of so many dose voxels along each axis, one is shown."""


def build_viewer(
    findings: Findings, scene: Scene, inks: Mapping[str, Ink], most_bytes: int
) -> Viewer:
    shapes = {each.name: each.shape for each in findings.structures}
    packed = {"shapes": pack_shapes([shapes[name] for name in inks])}
    most_bytes -= len(packed["shapes"].text)
    gammas = [gamma for each in findings.comparisons for gamma in each.gammas]
    lets = {n: _shown_let(plan) for n, plan in enumerate(findings.plans) if plan.let}
    voxels = sum(p.dose_gy.size for p in findings.doses) + sum(g.index.size for g in gammas)
    voxels += sum(each.size for each in lets.values())
    for every in count(math.ceil((voxels / _MOST_VOXELS) ** (1 / 3))):
        fields = {f"dose-{n}": pack_dose(plan, every) for n, plan in enumerate(findings.doses)}
        fields |= {
            f"let-{n}": pack_field(each, findings.plans[n].grid, _LET_STEP_KEV_UM, every, (0, 0, 0))
            for n, each in lets.items()
        }
        fields |= {f"gamma-{n}": _gamma(gamma, every) for n, gamma in enumerate(gammas)}
        field_bytes = sum(len(each.text) for each in fields.values())
        if field_bytes <= most_bytes * (_DOSES_SHARE if scene.ct else 1) or every >= _COARSEST:
            break
    packed, pooled = packed | fields, 1
    if scene.ct:
        corners_mm = np.vstack([scene.box_xyz_mm, *(shapes[name].bounds_xyz_mm for name in inks)])
        box_mm = np.array([corners_mm.min(axis=0) - 5, corners_mm.max(axis=0) + 5])
        packed["ct"], pooled = pack_ct(scene.ct, box_mm, most_bytes - field_bytes)
    rows, slices = _rows(findings, scene, lets), (scene.ct or findings.plans[0]).grid
    settings = {
        "packed": {name: each.about for name, each in packed.items()},
        "rows": [asdict(row) for row in rows],
        "structures": [{"name": name, "colour": ink.colour} for name, ink in inks.items()],
        "levels": [asdict(level) for level in scene.levels],
        "focus": scene.focus_xyz_mm.tolist(),
        "box": scene.box_xyz_mm.tolist(),
        "slices": {
            "origin": slices.origin_xyz_mm,
            "spacing": slices.spacing_xyz_mm,
            "size": slices.shape_zyx[::-1],
        },
    }
    return Viewer(rows, packed, settings, pooled, every)


def _shown_let(plan: ScoredPlan) -> NDArray[np.float32]:
    assert plan.let is not None
    return plan.let.kev_um * (plan.dose_gy >= LET_CUTOFF * plan.dose_gy.max())


def pack_dose(plan: CourseDose, every: int) -> Packed:
    """To four or five digits of its maximum, whose voxel is always among those kept."""
    hottest_zyx = np.unravel_index(plan.dose_gy.argmax(), plan.grid.shape_zyx)
    step_gy = 10.0 ** math.floor(math.log10((float(plan.dose_gy.max()) or 1) / 2000))
    return pack_field(plan.dose_gy, plan.grid, step_gy, every, [int(i) for i in hottest_zyx])


def _gamma(gamma: GammaIndex, every: int) -> Packed:
    """The number of its colour, from 1; a step includes its upper end."""
    steps = len(GAMMA_SCALE.colours)
    numbers, counted = np.zeros(gamma.index.shape, np.uint8), ~np.isnan(gamma.index)
    numbers[counted] = np.ceil(gamma.index[counted] * (steps / HIGHEST)).clip(1, steps)
    return pack_field(numbers, gamma.grid, 1, every, (0, 0, 0))


def _rows(findings: Findings, scene: Scene, lets: Mapping[int, NDArray]) -> list[Row]:
    scale, shown = dose_scale(scene.top_gy), 1 if findings.priors else 2
    rows = [
        Row("dose", plan_title(plan), dose_unit(plan), (f"dose-{n}",), scale, n < shown)
        for n, plan in enumerate(findings.plans)
    ]
    for n, dose in list(enumerate(findings.doses))[len(rows) :]:
        scale = dose_scale(float(findings.doses[-1].dose_gy.max()))
        rows.append(Row("sum", dose.label, dose_unit(dose), (f"dose-{n}",), scale, True))
    scale = let_scale(math.ceil(max((each.max() for each in lets.values()), default=0)))
    for n in lets:
        title = f"LETd of {findings.plans[n].label}"
        rows.append(Row("let", title, "keV/µm", (f"let-{n}",), scale, False))
    scale, numbers = difference_scale(scene.difference_limit_gy), count()
    for n, each in enumerate(findings.comparisons, 1):
        title, unit = (
            f"{each.plan.label} minus {each.reference.label}",
            difference_unit(each.plan, each.reference),
        )
        rows.append(Row("difference", title, unit, ("dose-0", f"dose-{n}"), scale, n + 1 == shown))
    for each in findings.comparisons:
        against = f" against {each.reference.label}" if findings.comparisons[1:] else ""
        for gamma in each.gammas:
            title = f"Gamma {gamma.criteria}{against}: {pass_rate(gamma)}"
            rows.append(Row("gamma", title, "", (f"gamma-{next(numbers)}",), GAMMA_SCALE, False))
    return rows
