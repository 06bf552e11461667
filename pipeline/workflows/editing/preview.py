"""The dose and DVHs of a plan that is still being solved, often enough to watch them move."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid
from pipeline.core import Influence, full_dose
from pipeline.evaluation import CumulativeDvh, Findings, ScoredPlan
from pipeline.structures import Case, ContourRegion, Points
from pipeline.workflows.editing.planner import MadePlan, Planner

_POINTS, _KNOTS = 12_000, 120
# Between two previews: at least this long, and this many times what one takes.
_LEAST_PAUSE_S, _PAUSES = 0.12, 5
_SAMPLES: WeakKeyDictionary[ContourRegion, Points] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Preview:
    grid: Grid
    dose_gy: NDArray[np.float32]
    dvhs: dict[str, CumulativeDvh]
    """From a few points in each structure, so no verdict comes from them."""

    def findings(self, case: Case) -> Findings:
        """Enough to draw it, before there is any finished plan."""
        plan = ScoredPlan("", self.grid, self.dose_gy, None, dvhs=self.dvhs, verdicts=())
        known = case.patient.study, case.structures, case.named, case.targets_gy
        return Findings(*known, case.prescription.fractions, (plan,), None, {})


class Previews:
    """A `Watch` for one solve, which goes on from `earlier`."""

    def __init__(
        self,
        planner: Planner,
        case: Case,
        earlier: MadePlan | None,
        show: Callable[[Preview], None],
    ) -> None:
        self._planner, self._case, self._earlier, self._show = planner, case, earlier, show
        self._next_s = 0.0
        self._background_gy: NDArray[np.float32] | None = None

    def __call__(self, beamlets: Influence, weights: NDArray[np.float64]) -> None:
        machine, start_s = beamlets.machine, time.perf_counter()
        if start_s < self._next_s or (machine and len(weights) != len(machine.bounds(True)[0])):
            return  # a machine's first cycles draft a fluence, which is not its variables
        dose_gy = (self._modelled_gy(beamlets, weights) + self._background(beamlets)).clip(0)
        regions = self._planner.regions(self._case, beamlets.grid)
        dvhs = {name: _rough_dvh(region, dose_gy) for name, region in regions.items()}
        self._show(Preview(beamlets.grid, dose_gy.reshape(beamlets.grid.shape_zyx), dvhs))
        end_s = time.perf_counter()
        self._next_s = end_s + max(_LEAST_PAUSE_S, _PAUSES * (end_s - start_s))

    def _modelled_gy(self, beamlets: Influence, weights: NDArray) -> NDArray[np.float32]:
        own = beamlets.machine.weights(weights) if beamlets.machine else weights
        return full_dose(beamlets.operator, own, self._planner.workers)

    def _background(self, beamlets: Influence) -> NDArray[np.float32]:
        """What A x left out of the earlier plan's dose, or each edit would start with a jump."""
        if self._background_gy is None:
            self._background_gy, earlier = np.zeros(1, np.float32), self._earlier
            if earlier and earlier.beamlets is beamlets and beamlets.full_calculation:
                modelled_gy = self._modelled_gy(beamlets, earlier.solved.saved.start.weights)
                self._background_gy = earlier.solved.findings.plans[0].dose_gy.ravel() - modelled_gy
        return self._background_gy


def _rough_dvh(region: ContourRegion, dose_gy: NDArray[np.float32]) -> CumulativeDvh:
    if region not in _SAMPLES:
        count = len(lattice := region.lattice)
        numbers = np.sort(np.random.default_rng(0).integers(count, size=_POINTS if count else 0))
        _SAMPLES[region] = lattice.points(numbers) if count else region.outline
    rising_gy = np.sort(_SAMPLES[region].read(dose_gy)).astype(np.float64)
    shares = (1 - np.cos(np.linspace(0, np.pi, _KNOTS))) / 2  # densest at the two ends
    knots_gy = rising_gy[np.rint(shares * (len(rising_gy) - 1)).astype(int)]
    return CumulativeDvh(knots_gy, region.volume_cc * (1 - shares), float(rising_gy.mean()))
