"""Where the photon engine's two algorithms disagree about a target."""

import numpy as np

from pipeline.core import ALGORITHMS, CONE, PENCIL, PhotonAlgorithm
from pipeline.evaluation.assessment import Assessor
from pipeline.evaluation.findings import Disagreement
from pipeline.evaluation.measure import dvh_of
from pipeline.evaluation.score import ScoredPlan
from pipeline.evaluation.verdict import statistics
from pipeline.structures import find_targets

DISAGREEING = 0.03
_METRICS = "D95%", "Dmean", "D2%"
# A share of a dose this far under the target's mean says nothing, as where it leaves the body.
_LEAST_OF_MEAN = 0.3


def disagreements_of(
    plan: ScoredPlan, algorithm: PhotonAlgorithm, assessor: Assessor
) -> tuple[Disagreement, ...]:
    """All three figures of each target in which one differs by over 3%."""
    case, regions = assessor.case, assessor.regions(plan.grid)
    names = [*case.targets_gy] or [each.name for each in find_targets(case.structures)]
    targets = {name: regions[name] for name in names if len(regions[name].rows_read)}
    if not targets:
        return ()
    voxels = np.unique(np.concatenate([each.rows_read for each in targets.values()]))
    other_gy, found = algorithm.other_gy(voxels, assessor.workers), []
    for name, region in targets.items():
        both = statistics(plan.dvhs[name]), statistics(dvh_of(region, other_gy))
        cone, pencil = both if algorithm.name == CONE else both[::-1]
        own = [Disagreement(name, m, cone[m] or 0.0, pencil[m] or 0.0) for m in _METRICS]
        telling = (each for each in own if each.cone_gy > _LEAST_OF_MEAN * own[1].cone_gy)
        if (worst := max(telling, key=_size, default=None)) and _size(worst) > DISAGREEING:
            found += own
            if algorithm.name == PENCIL:
                assessor.warn(
                    f"The {ALGORITHMS[PENCIL]} gives {name} a {worst.metric} of "
                    f"{worst.pencil_gy:.1f} Gy, but the {ALGORITHMS[CONE]}, which is more accurate "
                    f"in and beside lung, air and bone, gives {worst.cone_gy:.1f} Gy. Use "
                    f"--algorithm {CONE}."
                )
    return tuple(found)


def _size(each: Disagreement) -> float:
    return abs(each.pencil_gy / each.cone_gy - 1)
