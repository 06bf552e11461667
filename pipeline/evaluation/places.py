"""Where to look at a dose: its hot spot, its cold spots, and where each goal is tightest."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.core import Goal
from pipeline.evaluation.score import ScoredPlan
from pipeline.structures import (
    Case,
    ContourRegion,
    Shape,
    centres_xyz_mm,
    points_at,
    role_of,
    to_index,
)

Xyz = tuple[float, float, float]
_MOST_POINTS = 2000


@dataclass(frozen=True)
class Place:
    what: str
    xyz_mm: Xyz
    structure: str = ""


@dataclass(frozen=True)
class Places:
    extremes: tuple[Place, ...] = ()
    """The hot spot, and then each target's coldest point."""
    of_goals: tuple[Place, ...] = ()
    hot_within: tuple[str, ...] = ()
    """The targets and organs that hold the hot spot, the smallest first."""


def places_of(plan: ScoredPlan, case: Case, regions: Mapping[str, ContourRegion]) -> Places:
    @cache
    def extreme(name: str, hottest: bool) -> Place:
        xyz_mm = extreme_xyz_mm(regions[name], plan.dose_gy, hottest)
        return Place(f"{'Hottest' if hottest else 'Coldest'} point of {name}", _xyz(xyz_mm), name)

    def of_goal(goal: Goal) -> Place:
        name, target = case.named[goal.structure].name, case.named[goal.subject]
        if not goal.on_own_dose:
            kind = "total" if goal.total else "LET-weighted"
            what = f"{'Highest' if goal.upper else 'Lowest'} {kind} dose in {name}"
            return Place(what, _xyz(_of_other_dose(goal, plan, case, regions[name])), name)
        if not (goal.index and goal.on_volume):
            return extreme(name, goal.upper)
        inside = regions[name].voxels[0]
        dosed = inside[plan.dose_gy.reshape(-1)[inside] >= goal.dose_gy]
        if not len(dosed):
            return extreme(name, True)
        what = f"Where {goal.dose_gy:.4g} Gy reaches furthest from {target.name}"
        return Place(what, _xyz(_furthest(dosed, plan.grid, regions[target.name])), target.name)

    hot = Place("Hot spot", _xyz(centres_xyz_mm(plan.grid, plan.dose_gy.argmax())))
    goals = [verdict.goal for verdict in plan.verdicts]
    covered = (case.named[goal.structure].name for goal in goals if not goal.upper)
    typed = (s.name for s in case.structures if s.name in regions and role_of(s) == "target")
    targets = [*case.targets_gy, *covered, *typed]
    cold = (extreme(name, False) for name in dict.fromkeys(targets))
    tissues = (s for s in case.patient.structures if role_of(s) or s.name in targets)
    within = sorted(
        (s for s in tissues if s.shape.contains(*hot.xyz_mm)), key=lambda s: s.volume_cc
    )
    return Places((hot, *cold), tuple(map(of_goal, goals)), tuple(s.name for s in within))


def _of_other_dose(
    goal: Goal, plan: ScoredPlan, case: Case, region: ContourRegion
) -> NDArray[np.float64]:
    if goal.total:
        return case.total_region(goal, plan.grid).extreme_xyz_mm(plan.dose_gy, goal.upper)
    assert plan.let is not None
    return extreme_xyz_mm(
        region, plan.let.weighted_gy(plan.dose_gy, goal.let_um_per_kev), goal.upper
    )


def extreme_xyz_mm(
    region: ContourRegion, dose_gy: NDArray[np.float32], hottest: bool
) -> NDArray[np.float64]:
    """The hottest or coldest place in a region."""
    grid, sign = region.grid, 1 if hottest else -1
    # Points outside the grid keep no position, so the shape's corners stand in for them.
    found_mm = [_corners_mm(region.shape)] if region.covered_share < 1 else []
    outline = region.outline
    if (within := outline.cells >= 0).any():
        signed_gy = np.where(within, sign * outline.read(dose_gy), -np.inf)
        found_mm.append(outline[np.array([signed_gy.argmax()])].xyz_mm(grid))
    if len(centres_gy := region.centres.read(dose_gy.reshape(grid.shape_zyx))):
        best = region.centres.points(np.array([(sign * centres_gy).argmax()]))
        found_mm.append(best[best.cells >= 0].xyz_mm(grid))
    xyz_mm = np.concatenate(found_mm)
    return xyz_mm[(sign * points_at(grid, to_index(grid, xyz_mm)).read(dose_gy)).argmax()]


def _furthest(voxels: NDArray, grid: Grid, target: ContourRegion) -> NDArray[np.float64]:
    from scipy.spatial import KDTree  # slow to import

    outside = np.setdiff1d(voxels, target.voxels[0])
    xyz_mm = centres_xyz_mm(grid, outside if len(outside) else voxels)
    corners_mm = _corners_mm(target.shape)
    away_mm = KDTree(corners_mm[:: 1 + len(corners_mm) // _MOST_POINTS]).query(xyz_mm)[0]
    return xyz_mm[away_mm.argmax()]


def _corners_mm(shape: Shape) -> NDArray[np.float64]:
    return np.concatenate(
        [
            np.insert(slab.edges_mm.reshape(-1, 2), 2, z_mm, axis=1)
            for slab in shape.slabs
            for z_mm in (slab.low_z_mm, slab.high_z_mm)
        ]
    )


def _xyz(xyz_mm: NDArray[np.float64]) -> Xyz:
    x, y, z = xyz_mm.tolist()
    return x, y, z
