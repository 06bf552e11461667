"""What tightening changed."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pipeline.core import Goal, Metric
from pipeline.evaluation.assessment import Assessor
from pipeline.evaluation.findings import Gain
from pipeline.evaluation.score import ScoredPlan
from pipeline.evaluation.verdict import judge
from pipeline.prescription import parse_metric, word_goal
from pipeline.structures import role_of, surroundings_of

_OF_TARGETS = "Dmin", "D99.9%", "D98%", "D95%", "Dmean", "D2%", "Dmax"
_OF_OTHERS = "Dmean", "Dmax"
_SHOWN_GY = 0.005


def gains_of(
    before_gy: NDArray[np.float32], after: ScoredPlan, assessor: Assessor
) -> tuple[Gain, ...]:
    """Every figure that moved, in any structure. The organs that have goals come first."""
    case, before = assessor.case, assessor.dvhs(replace(after, dose_gy=before_gy))
    goals: dict[str, list[Goal]] = {}
    for goal in case.prescription.goals:
        goals.setdefault(case.named[goal.structure].name, []).append(goal)
    targets = {name for name, own in goals.items() if not all(goal.upper for goal in own)}
    targets |= {s.name for s in case.structures if s.name not in goals and role_of(s) == "target"}
    gains = {}
    for name in dict.fromkeys([*sorted(goals, key=targets.__contains__), *after.dvhs]):
        usual = (parse_metric(name, m) for m in (_OF_TARGETS if name in targets else _OF_OTHERS))
        stated = (g for g in goals.get(name, ()) if g.on_own_dose and not (g.index or g.ntcp))
        for goal in (*usual, *stated):
            kind = Metric.DOSE_AT_VOLUME if goal.on_volume else goal.metric
            as_dose = replace(goal, metric=kind, scale=None)
            metric = word_goal(as_dose).split()[0]
            old_gy, new_gy = (judge(as_dose, dvhs[name]).achieved for dvhs in (before, after.dvhs))
            if abs(new_gy - old_gy) >= _SHOWN_GY:
                gains[name, metric] = Gain(name, metric, old_gy, new_gy)
    for name, region in surroundings_of(case, assessor.regions(after.grid), after.grid).items():
        old_gy, new_gy = (
            float(each.reshape(-1)[region.rows_read].max()) for each in (before_gy, after.dose_gy)
        )
        if abs(new_gy - old_gy) >= _SHOWN_GY:
            gains[name, "Dmax"] = Gain(name, "Dmax", old_gy, new_gy)
    return tuple(gains.values())
