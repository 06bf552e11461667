"""A patient's structures on a dose grid."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, Patient, python_warnings
from pipeline.evaluation import uncovered_warning
from pipeline.structures import (
    Anatomy,
    ContourRegion,
    Structure,
    find_structure,
    occupancy,
    structure_rows,
)


@dataclass(frozen=True, eq=False)
class Region:
    """A structure on a grid, from `rasterize`."""

    name: str
    volume_cc: float
    grid: Grid
    _patient: Anatomy = field(repr=False)
    _structure: Structure = field(repr=False)
    _laid: ContourRegion = field(repr=False)

    @property
    def rows(self) -> NDArray[np.int32]:
        """The voxels at least half inside or, if there are none, those most inside."""
        return structure_rows(self._laid)

    @property
    def occupancy(self) -> NDArray[np.float32]:
        """The share of each voxel that is inside, indexed [z, y, x]."""
        return occupancy(self._structure.shape, self.grid)


def rasterize(
    patient: Patient, grid: Grid, names: Iterable[str] | None = None
) -> dict[str, Region]:
    """Every ROI that has a volume, or those named. A name can be such as "BODY - (CTV + 5mm)"."""
    with python_warnings() as warn:
        anatomy = Anatomy.of(patient, warn)
        known, source = anatomy.structures, str(patient.structure_set.path)
        chosen = {each.name: each for each in known if each.shape.slabs}
        if names is not None:
            names = [names] if isinstance(names, str) else names
            chosen = {name: find_structure(name, known, source) for name in names}
        regions = {}
        for name, structure in chosen.items():
            laid = ContourRegion(structure.shape, grid)
            if warning := uncovered_warning(name, laid, "the grid"):
                warn(warning)
            regions[name] = Region(name, structure.volume_cc, grid, anatomy, structure, laid)
    return regions
