"""All that the viewer draws, within a number of bytes. The report and the live page share it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import CtVolume, Grid
from pipeline.evaluation import (
    HIGHEST,
    Findings,
    GammaIndex,
    ScoredPlan,
    difference_unit,
    dose_unit,
    plan_title,
    shared_unit,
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
from pipeline.report.planes.scene import Scene, round_levels
from pipeline.report.wording import pass_rate
from pipeline.structures import Structure

LET_CUTOFF = 0.05
"""Of the highest dose. Where there is less, the LET is high, and of no account."""
_LET_STEP_KEV_UM = 0.01
_GAMMA_STEP = 0.02  # viewer_drawing.js has it too
_DOSES_SHARE, _MOST_VOXELS, _COARSEST = 0.6, 40_000_000, 16

Data = dict[str, Any]
"""For viewer.js, as JSON."""


@dataclass(frozen=True)
class Row:
    """Three planes of one dose, sum of doses, LET, difference or gamma."""

    kind: str
    title: str
    unit: str
    sources: tuple[str, ...]
    scale: ColourScale
    shown: bool
    remark: str = ""
    """It follows the title above the images."""


def build_viewer(
    findings: Findings, scene: Scene, inks: Mapping[str, Ink], most_bytes: int
) -> Data:
    structures = [each for each in findings.structures if each.name in inks]
    most_bytes -= _bytes({"": pack_shapes([each.shape for each in structures])})
    doses = doses_data(findings, scene, most_bytes * (_DOSES_SHARE if scene.ct else 1))
    anatomy = anatomy_data(
        structures,
        inks,
        scene.ct,
        findings.plans[0].grid,
        scene.box_xyz_mm,
        most_bytes - _bytes(doses["packed"]),
    )
    return {"anatomy": anatomy, "doses": doses}


def anatomy_data(
    structures: Sequence[Structure],
    inks: Mapping[str, Ink],
    ct: CtVolume | None,
    grid: Grid,
    box_xyz_mm: NDArray[np.float64],
    most_ct_bytes: int,
) -> Data:
    """With no CT, the slices are those of `grid`. A CT is never cut to less than the box."""
    packed, notes = {"shapes": pack_shapes([each.shape for each in structures])}, []
    if ct:
        corners_mm = np.vstack([box_xyz_mm, *(each.shape.bounds_xyz_mm for each in structures)])
        box_mm = np.array([corners_mm.min(axis=0) - 5, corners_mm.max(axis=0) + 5])
        packed["ct"], side = pack_ct(ct, box_mm, most_ct_bytes)
        pooled = f"To fit the page, each HU is the mean of {side} × {side} pixels of its slice."
        notes, grid = [pooled] * (side > 1), ct.grid
    return {
        "packed": packed,
        "notes": notes if ct else ["There is no CT to show."],
        "structures": [
            {"name": each.name, "colour": inks[each.name].colour} for each in structures
        ],
        "slices": {
            "origin": grid.origin_xyz_mm,
            "spacing": grid.spacing_xyz_mm,
            "size": grid.shape_zyx[::-1],
        },
    }


def doses_data(findings: Findings, scene: Scene, most_bytes: float) -> Data:
    gammas = [gamma for each in findings.comparisons for gamma in each.gammas]
    lets = {n: _shown_let(plan) for n, plan in enumerate(findings.plans) if plan.let}
    voxels = sum(p.dose_gy.size for p in findings.doses) + sum(g.index.size for g in gammas)
    voxels += sum(each.size for each in lets.values())
    for every in count(math.ceil((voxels / _MOST_VOXELS) ** (1 / 3))):
        doses = enumerate(findings.doses)
        packed = {f"dose-{n}": pack_dose(each.dose_gy, each.grid, every) for n, each in doses}
        packed |= {f"gamma-{n}": _gamma(gamma, every) for n, gamma in enumerate(gammas)}
        packed |= {
            f"let-{n}": pack_field(each, findings.plans[n].grid, _LET_STEP_KEV_UM, every, (0, 0, 0))
            for n, each in lets.items()
        }
        if _bytes(packed) <= most_bytes or every >= _COARSEST:
            break
    unit = shared_unit(findings.plans)
    # The new course's isodoses would stop far below a total.
    of_sums = round_levels(float(findings.priors.total.dose_gy.max())) if findings.priors else ()
    return {
        "packed": packed,
        "rows": [asdict(row) for row in _rows(findings, scene, lets)],
        "levels": [
            asdict(each) | {"text": f"{each.dose_gy:.4g} {unit} ({each.label})"}
            for each in scene.levels
        ],
        "sumLevels": [asdict(each) | {"text": f"{each.dose_gy:.4g} {unit}"} for each in of_sums],
        "places": [asdict(each) for each in findings.places.extremes],
        "notes": _notes(findings, scene, every),
        "focus": scene.focus_xyz_mm.tolist(),
        "box": scene.box_xyz_mm.tolist(),
    }


def pack_dose(dose_gy: NDArray[np.float32], grid: Grid, every: int = 1) -> Packed:
    """To four or five digits of its maximum, whose voxel is always among those kept."""
    hottest_zyx = np.unravel_index(dose_gy.argmax(), grid.shape_zyx)
    step_gy = 10.0 ** math.floor(math.log10((float(dose_gy.max()) or 1) / 2000))
    return pack_field(dose_gy, grid, step_gy, every, [int(i) for i in hottest_zyx])


def _bytes(packed: Mapping[str, Packed]) -> int:
    return sum(len(each["text"]) for each in packed.values())


def _notes(findings: Findings, scene: Scene, every: int) -> list[str]:
    notes = [f"Thin, pale lines are isodoses, relative to {scene.full_dose_name}."]
    notes *= bool(scene.levels)
    if findings.priors:
        notes.append("The prior and the total dose have isodoses of their own, at round doses.")
    if findings.comparisons:
        notes.append("Larger differences take the colours at the ends of the scale.")
    if any(each.gammas for each in findings.comparisons):
        notes.append("Gamma is hatched where it fails.")
    if every > 1:
        notes.append(
            f"To fit the page, the images and their values are from one dose voxel in {every} "
            "along each axis. The hot spot's value and all tables are exact."
        )
    return notes


def _shown_let(plan: ScoredPlan) -> NDArray[np.float32]:
    assert plan.let is not None
    return plan.let.kev_um * (plan.dose_gy >= LET_CUTOFF * plan.dose_gy.max())


def _gamma(gamma: GammaIndex, every: int) -> Packed:
    """Rounded up, so that no failure passes; and a step higher, so that 0 can mean not counted."""
    stored, counted = np.zeros(gamma.index.shape, np.float32), ~np.isnan(gamma.index)
    steps = np.ceil(np.minimum(gamma.index[counted], HIGHEST) * round(1 / _GAMMA_STEP))
    stored[counted] = _GAMMA_STEP * (steps + 1)
    return pack_field(stored, gamma.grid, _GAMMA_STEP, every, (0, 0, 0))


def _rows(findings: Findings, scene: Scene, lets: Mapping[int, NDArray]) -> list[Row]:
    scale, shown, rows = dose_scale(scene.top_gy), 1 if findings.priors else 2, []
    for n, plan in enumerate(findings.plans):
        remark = "" if plan.dose_gy.any() else ": the dose is zero everywhere"
        rows.append(
            Row("dose", plan_title(plan), dose_unit(plan), (f"dose-{n}",), scale, n < shown, remark)
        )
    for n, dose in list(enumerate(findings.doses))[len(rows) :]:
        scale = dose_scale(float(findings.doses[-1].dose_gy.max()))
        rows.append(Row("sum", dose.label, dose_unit(dose), (f"dose-{n}",), scale, True))
    scale = let_scale(math.ceil(max((each.max() for each in lets.values()), default=0)))
    for n in lets:
        title = f"LETd of {findings.plans[n].label}"
        rows.append(Row("let", title, "keV/µm", (f"let-{n}",), scale, False))
    scale, numbers = difference_scale(scene.difference_limit_gy), count()
    for n, each in enumerate(findings.comparisons, 1):
        title = f"{each.plan.label} minus {each.reference.label}"
        unit = difference_unit(each.plan, each.reference)
        rows.append(Row("difference", title, unit, ("dose-0", f"dose-{n}"), scale, n + 1 == shown))
    for each in findings.comparisons:
        against = f" against {each.reference.label}" if findings.comparisons[1:] else ""
        for gamma in each.gammas:
            title, sources = f"Gamma {gamma.criteria}{against}", (f"gamma-{next(numbers)}",)
            rows.append(
                Row("gamma", title, "", sources, GAMMA_SCALE, False, f": {pass_rate(gamma)}")
            )
    return rows
