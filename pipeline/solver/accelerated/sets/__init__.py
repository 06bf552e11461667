"""The sets of doses that meet a goal, one class for each kind of goal."""

from pipeline.solver.accelerated.sets.base import (
    Derivative,
    Doses,
    DoseSet,
    Multiplier,
    Parameters,
    Shifted,
    Sums,
    Vector,
)
from pipeline.solver.accelerated.sets.hull import HullSet
from pipeline.solver.accelerated.sets.indices import HomogeneitySet, IsodoseSet
from pipeline.solver.accelerated.sets.means import CurvedMeanSet, MeanSet
from pipeline.solver.accelerated.sets.ntcp import NtcpSet
from pipeline.solver.accelerated.sets.points import (
    DoseVolumeSet,
    EveryPointSet,
    PointSet,
    exempt_volume_cc,
)
