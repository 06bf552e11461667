"""What a solver is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from pipeline._evaluation.region import Region
from pipeline._prescription.model import Prescription
from pipeline._solver.matrix import Matrix

OnCycle = Callable[[int, str], None]
"""Told the number of cycles done, and a few words on how the goals stand."""


@dataclass(frozen=True)
class Problem:
    matrix: Matrix
    prescription: Prescription
    regions: Mapping[str, Region]
    """By the names in the prescription."""
