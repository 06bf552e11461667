"""The projection onto a dose-volume set."""

import numpy as np
from numpy.typing import NDArray

from pipeline.core import kernel


@kernel
def project_dose_volume(
    doses_gy: NDArray[np.float64], level_gy: float, allowed: int, upper: bool
) -> NDArray[np.float64]:
    """The nearest vector with at most `allowed` entries above (`upper`) or below the level.

    The worst offenders stay, since they would cost the most to move. Of equals, the last stay.
    """
    excess_gy = doses_gy - level_gy if upper else level_gy - doses_gy
    offenders = np.flatnonzero(excess_gy > 0)
    projected_gy = doses_gy.copy()
    if len(offenders) > allowed:
        mildest_first = np.argsort(excess_gy[offenders], kind="mergesort")
        for rank in range(len(offenders) - allowed):
            projected_gy[offenders[mildest_first[rank]]] = level_gy
    return projected_gy
