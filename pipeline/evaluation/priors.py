"""The prior courses, alone and with a plan, as the report shows them."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, box_of
from pipeline.core import CourseDose, Goal, PriorCourse
from pipeline.evaluation.dvh import CumulativeDvh
from pipeline.evaluation.measure import Tails, total_dvh_of
from pipeline.evaluation.score import ScoredPlan
from pipeline.evaluation.verdict import Verdict, judge
from pipeline.structures import Case, PriorSum, Structure, TotalRegion, fill

PRIOR, TOTAL = "Prior courses", "Total"
_COVERAGE_POINTS = 40_000
_NO_GRID = Grid((0, 0, 0), (1, 1, 1), (1, 1, 1))
# Of its maximum. Where a prior course gives less, the total's grid need not follow it.
_LEAST_SHARE = 0.01
_MOST_VOXELS = 30_000_000
_PRIOR_DVHS: WeakKeyDictionary[TotalRegion, CumulativeDvh] = WeakKeyDictionary()


@dataclass(frozen=True)
class CourseFacts:
    course: PriorCourse
    uncovered: dict[str, float]
    """By structure: the share of its volume that is outside the course's dose grid."""


@dataclass(frozen=True)
class WithPriors:
    """Both doses are plain sums, with no recovery and no EQD2."""

    courses: tuple[CourseFacts, ...]
    prior: ScoredPlan
    """Its verdicts are those of the total goals, with no new dose."""
    total: ScoredPlan
    """With the first plan. Its verdicts are that plan's, on the total goals."""


def prior_verdict(goal: Goal, case: Case, grid: Grid = _NO_GRID) -> Verdict:
    """Of a total goal, with no new dose. Any `grid` will do, but the plan's saves work."""
    total = case.total_region(goal, grid)
    if total not in _PRIOR_DVHS:
        _PRIOR_DVHS[total] = total_dvh_of(total, None)
    return judge(goal, _PRIOR_DVHS[total])


def prior_breach(goal: Goal, case: Case, grid: Grid) -> str:
    """Why no new dose on that grid could meet this upper, total goal; else nothing."""
    if (verdict := prior_verdict(goal, case, grid)).met:
        return ""
    x, y, z = case.total_region(goal, grid).extreme_xyz_mm(None, hottest=True)
    return (
        f"the prior dose alone gives {verdict.achieved:.4g}{' ' * (goal.unit != '%')}{goal.unit}, "
        f"and is highest at x {x:z.1f}, y {y:z.1f}, z {z:z.1f} mm"
    )


def uncovered_shares(course: PriorCourse, structures: tuple[Structure, ...]) -> dict[str, float]:
    back, (low_mm, high_mm), found = course.rigid.inverse, box_of(course.dose.grid), {}
    for each in (each for each in structures if each.shape.slabs):
        lattice = fill(each.shape, _NO_GRID, each.volume_cc / _COVERAGE_POINTS)
        xyz_mm = back.moved(lattice.indices_xyz())
        outside = ((xyz_mm < low_mm - 1e-6) | (xyz_mm > high_mm + 1e-6)).any(axis=1)
        found[each.name] = float(outside.mean()) if len(outside) else 0.0
    return found


def summed_doses(plan: CourseDose, case: Case) -> tuple[CourseDose, CourseDose]:
    """The prior courses' dose and the total, on the plan's grid or one that goes on beyond it."""
    before, after = _padding_zyx(plan.grid, case)
    new_gy = np.pad(plan.dose_gy.reshape(plan.grid.shape_zyx), np.transpose([before, after]))
    origin_mm = plan.grid.origin_xyz_mm - before[::-1] * np.array(plan.grid.spacing_xyz_mm)
    grid = replace(plan.grid, origin_xyz_mm=tuple(origin_mm), shape_zyx=new_gy.shape)
    prior_gy = _plain_sum(case).on_grid(grid).reshape(new_gy.shape)
    weighted = any(each.dose.effective for each in case.priors)
    return (
        CourseDose(PRIOR, grid, prior_gy, weighted),
        CourseDose(TOTAL, grid, new_gy + prior_gy, weighted or bool(plan.effective)),
    )


def summed_dvhs(
    structure: Structure, plan: CourseDose, case: Case
) -> tuple[CumulativeDvh, CumulativeDvh]:
    """Of the prior courses and of the total. The grid of `summed_doses` would blur their peaks."""
    total = TotalRegion(structure.shape, plan.grid, _plain_sum(case))
    return total_dvh_of(total, None, Tails.HOT), total_dvh_of(total, plan.dose_gy, Tails.HOT)


def _plain_sum(case: Case) -> PriorSum:
    return PriorSum(case.priors, (1.0,) * len(case.priors))


def _padding_zyx(grid: Grid, case: Case) -> NDArray[np.int64]:
    """The voxels to add before and after, to take in the prior dose within the structures."""
    corners_mm = np.concatenate([_dosed_corners_mm(each) for each in case.priors])
    solid_mm = np.concatenate([e.shape.bounds_xyz_mm for e in case.structures if e.shape.slabs])
    corners_mm = corners_mm.clip(solid_mm.min(axis=0), solid_mm.max(axis=0))
    low_mm, high_mm = box_of(grid)
    beyond_mm = np.array([low_mm - corners_mm.min(axis=0), corners_mm.max(axis=0) - high_mm])
    padding = np.ceil(beyond_mm.clip(0) / grid.spacing_xyz_mm).astype(np.int64)[:, ::-1]
    while padding.any() and np.prod(padding.sum(axis=0) + grid.shape_zyx) > _MOST_VOXELS:
        padding = padding * 3 // 4
    return padding


def _dosed_corners_mm(course: PriorCourse) -> NDArray[np.float64]:
    dose = course.dose
    dosed = dose.dose_gy >= _LEAST_SHARE * dose.dose_gy.max()
    ends_mm = [
        dose.grid.centres_mm(axis)[dosed.any(axis=others)][[0, -1]]
        for axis, others in enumerate([(0, 1), (0, 2), (1, 2)])
    ]
    return course.rigid.moved(np.stack(np.meshgrid(*ends_mm), axis=-1).reshape(-1, 3))
