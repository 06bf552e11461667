from types import SimpleNamespace

import numpy as np
import pytest

from pipeline.core import CourseDose, Workers
from pipeline.evaluation import Assessor
from pipeline.evaluation.gains import gains_of
from pipeline.prescription import prescription_from
from pipeline.structures import Case
from tests.solids import GRID, circle, prism, structures


@pytest.mark.parametrize("rise_gy", [-1.0, 0.0, 2.0])
def test_all_that_moved_is_listed_with_the_tissue_that_no_contour_names(rise_gy):
    planes = range(-6, 7, 2)
    rois = {"Body": prism([circle(60)], planes), "PTV": prism([circle(10)], planes)}
    body, target = structures(rois)
    goals = prescription_from({"goals": {"PTV": ["D95% >= 60 Gy"]}}, "test")
    case = Case(SimpleNamespace(structures=(body, target)), goals, {"PTV": target})
    before_gy = np.full(GRID.shape_zyx, 60, np.float32)
    with Workers(1) as workers:
        assessor = Assessor(case, workers, print)
        after = assessor.score(CourseDose("DVSF", GRID, before_gy + rise_gy, False))
        gains = gains_of(before_gy, after, assessor)
    far = {f"Tissue over {mm} mm from the targets" for mm in (20, 40)}
    assert {gain.structure for gain in gains} == ({"PTV", "Body", *far} if rise_gy else set())
    assert all(g.after_gy - g.before_gy == pytest.approx(rise_gy, abs=0.02) for g in gains)
