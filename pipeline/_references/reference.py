"""A dose to compare with."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid


@dataclass(frozen=True)
class Reference:
    label: str
    """Unique within a run."""
    paths: tuple[Path, ...]
    grid: Grid
    dose_gy: NDArray[np.float32]
    effective: bool | None
    """Whether it is RBE-weighted; None if its format does not say."""
    notes: tuple[str, ...] = ()
    """What was summed or scaled, as full sentences."""
    stored: dict[str, dict[str, float | None]] = field(default_factory=dict)
    """The planning system's own figures by structure name, with the keys of `statistics`."""
    fractions: int | None = None
    uids: tuple[str, ...] = ()
