"""The patient as a beam sees it: the CT, the outline, and what is assigned to ROIs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes

from dicom_io import Grid, InputError, Warn, box_of, require_memory
from pipeline.core import Tissue, fast_kernel
from pipeline.structures import (
    Anatomy,
    Structure,
    find_body,
    find_structure,
    grid_over,
    occupancy,
    to_index,
)

_IN_THE_BEAM = ("SUPPORT", "BOLUS", "FIXATION")
_WATER_VOXEL_MM = 1.0
_LEAST_TISSUE = 0.1
_DENSEST = 25.0
WATER_Z_OVER_A = 0.55509


@dataclass(frozen=True)
class Calibration:
    """How one kind of radiation sees matter."""

    quantity: str
    curve: tuple[NDArray[np.float64], NDArray[np.float64]]
    """CT numbers, and the quantity at each."""
    of_material: Callable[[Mapping[str, float]], float | None]
    """From an ROI's physical properties, if they say enough."""
    by_name: Mapping[str, float]
    """The user's overrides. Where ROIs overlap, the later wins."""
    setting: str
    """How the user gives one."""
    voxel_mm: float | None = None
    """For radiation that fine detail matters little to: about how coarse the medium may be."""


@dataclass(frozen=True)
class Medium:
    grid: Grid
    density: NDArray[np.float32]
    """Relative to water: stopping power for protons, electron density for photons."""
    inside: NDArray[np.bool_]
    """Where dose is wanted."""
    notes: tuple[str, ...] = ()
    from_ct: bool = True

    def contains(self, points_xyz_mm: NDArray[np.float64]) -> NDArray[np.bool_]:
        index = np.rint(to_index(self.grid, points_xyz_mm)).astype(np.int64)[:, ::-1]
        within = np.all((index >= 0) & (index < self.grid.shape_zyx), axis=1)
        within[within] = self.inside[tuple(index[within].T)]
        return within

    def on_grid(self, values: NDArray, grid: Grid) -> NDArray:
        """The nearest of an array on the medium's grid to each voxel of another; 0 beyond it."""
        for axis in range(3):
            place = (
                grid.centres_mm(axis) - self.grid.origin_xyz_mm[axis]
            ) / self.grid.spacing_xyz_mm[axis]
            nearest = np.rint(place).astype(np.intp)
            values = values.take(nearest, 2 - axis, mode="clip")
            np.moveaxis(values, 2 - axis, 0)[
                (nearest < 0) | (nearest >= self.grid.shape_zyx[2 - axis])
            ] = 0
        return values

    @property
    def bounds_xyz_mm(self) -> NDArray[np.float64]:
        """The lowest and the highest corner of what is inside."""
        return self.bounds_of(self.inside)

    def bounds_of(self, mask: NDArray[np.bool_]) -> NDArray[np.float64]:
        """The lowest and the highest corner of these voxels, of which there must be some."""
        ends = [np.flatnonzero(mask.any(axis=other))[[0, -1]] for other in ((0, 1), (0, 2), (1, 2))]
        return (
            np.transpose(ends) + np.array([[-0.5], [0.5]])
        ) * self.grid.spacing_xyz_mm + self.grid.origin_xyz_mm


def electron_density_of(material: Mapping[str, float]) -> float | None:
    """Relative to water, from DICOM's ROI Physical Properties."""
    if "REL_ELEC_DENSITY" in material:
        return material["REL_ELEC_DENSITY"]
    if "REL_MASS_DENSITY" in material:
        z_over_a = material.get("EFF_Z_PER_A") or WATER_Z_OVER_A
        return material["REL_MASS_DENSITY"] * z_over_a / WATER_Z_OVER_A
    return material.get("REL_STOP_RATIO")


def build_medium(
    patient: Anatomy, calibration: Calibration, warn: Warn, boluses: frozenset[int] | None = None
) -> Medium:
    """`boluses` are the ROI numbers of those in the beam; by default, all are."""
    source, body = str(patient.structure_set.path), find_body(patient.structures)
    devices, unused = _devices(patient, boluses)
    overrides, notes = _overrides(patient, calibration, unused, warn)
    coarse = calibration.voxel_mm is not None
    from_ct = patient.ct is not None and not (coarse and body and len(patient.ct.slices) == 1)
    if from_ct:
        grid, density = _from_ct(patient, calibration, body, warn)
    elif body is not None:
        lack = "The CT has only one slice" if patient.ct else "There is no CT"
        warn(f"{lack}, so {body.name} was filled with water.")
        corners_mm = np.concatenate([s.shape.bounds_xyz_mm for s in (body, *devices, *overrides)])
        grid = grid_over(
            np.array([corners_mm.min(0), corners_mm.max(0)]),
            (calibration.voxel_mm or _WATER_VOXEL_MM,) * 3,
        )
        require_memory(source, 16 * grid.voxel_count)
        density = np.ones(grid.shape_zyx, np.float32)
    else:
        raise InputError(f"{source}: there is neither a CT nor a body outline. Export the CT too.")
    if body is None:
        warn("There is no body outline, so everything in the CT is in the beam, couch included.")
        inside = np.array([binary_fill_holes(image > _LEAST_TISSUE) for image in density])
    else:
        kept = occupancy(body.shape, grid)
        inside = kept > 0
        for device in devices:
            np.maximum(kept, occupancy(device.shape, grid), out=kept)
            is_bolus = device.roi.kind == "BOLUS" or device.roi.number in (boluses or ())
            if coarse and is_bolus and device not in overrides:  # most are drawn, and not scanned
                overrides = {device: 1.0} | overrides
                warn(
                    f"{device.name} has no material, so it was taken as water. Give another with "
                    f"{calibration.setting}."
                )
            elif device not in overrides:
                warn(
                    f"{device.name} is in the beam with the image's values. If the planning system "
                    f"assigns it a material, give that with {calibration.setting}."
                )
        # A coarse voxel at the skin is part air already, and must not be thinned again.
        density = np.minimum(density, kept * np.maximum(density, 1)) if coarse else density * kept
    if not inside.any():
        raise InputError(
            f"{source}: the body is not within the CT. Export the CT that it was drawn on."
        )
    taken = [Tissue.IMAGE if from_ct else Tissue.WATER, *[Tissue.ROI_OVERRIDE] * bool(overrides)]
    notes = (*(each.value for each in taken), *notes)
    medium = _widened(Medium(grid, density, inside, notes, from_ct), [*overrides], source)
    for structure, value in overrides.items():
        shares = occupancy(structure.shape, medium.grid)
        medium.density[...] += shares * (np.float32(value) - medium.density)
    return medium


def _devices(
    patient: Anatomy, boluses: frozenset[int] | None
) -> tuple[list[Structure], list[Structure]]:
    """What is in the beam outside the body, and the boluses that are not."""
    solid = {each.roi.number: each for each in patient.structures if each.shape.slabs}
    if missing := (boluses or frozenset()) - solid.keys():
        raise InputError(
            f"{patient.structure_set.path}: the plan has a bolus, ROI number {min(missing)}, which "
            "has no volume here. Export the structure set together with the plan."
        )
    unused = [
        each
        for number, each in solid.items()
        if each.roi.kind == "BOLUS" and boluses is not None and number not in boluses
    ]
    return [
        each
        for number, each in solid.items()
        if (each.roi.kind in _IN_THE_BEAM and each not in unused) or number in (boluses or ())
    ], unused


def _overrides(
    patient: Anatomy, calibration: Calibration, unused: list[Structure], warn: Warn
) -> tuple[dict[Structure, float], tuple[str, ...]]:
    """In the order of painting: the structure set's from large to small, and then the user's."""
    source, quantity = str(patient.structure_set.path), calibration.quantity
    own = {
        find_structure(name, patient.structures, source): value
        for name, value in calibration.by_name.items()
    }
    stored = {}
    for each in sorted(patient.structures, key=lambda each: -each.volume_cc):
        if not (each.roi.material and each.shape.slabs) or each in own or each in unused:
            continue
        value = calibration.of_material(each.roi.material)
        if value is None or not -0.1 < value <= _DENSEST:
            given = ", ".join(f"{key} {number:g}" for key, number in each.roi.material.items())
            warn(
                f"{each.name} is assigned a material ({given}) that gives no usable {quantity}, so "
                f"it keeps the image's values. Give one with {calibration.setting}."
            )
        else:
            stored[each] = max(value, 0.0)
    notes = [
        f"{s.name} has the {quantity} {v:.4g}, from the structure set." for s, v in stored.items()
    ]
    notes += [
        f"{name} has the {quantity} {value:g}." for name, value in calibration.by_name.items()
    ]
    return stored | own, tuple(notes)


def _from_ct(
    patient: Anatomy, calibration: Calibration, body: Structure | None, warn: Warn
) -> tuple[Grid, NDArray[np.float32]]:
    assert patient.ct is not None
    if len(patient.ct.slices) < 2:
        raise InputError(
            f"{patient.ct.slices[0].path}: the CT has one slice, and the beams need all of it. "
            "Export the whole series, or remove this file to fill the body with water."
        )
    ct = patient.ct_volume(warn)
    if body is not None and np.any(_overhang(ct.grid, [body]) > 1):
        warn(f"{body.name} reaches beyond the CT. That part counts as air, and gets no dose.")
    by_number = np.interp(np.arange(2**16).astype(np.int16), *calibration.curve).astype(np.float32)
    if calibration.voxel_mm is None:
        return ct.grid, by_number[ct.hounsfield.view(np.uint16)]
    spacing_mm = np.array(ct.grid.spacing_xyz_mm)
    factors = np.maximum(np.rint(calibration.voxel_mm / spacing_mm), 1).astype(np.int64)
    density = np.zeros(-(-np.array(ct.grid.shape_zyx) // factors[::-1]), np.float32)
    _add_blocks(
        ct.hounsfield.view(np.uint16), by_number / np.float32(factors.prod()), factors, density
    )
    origin_mm = ct.grid.origin_xyz_mm + (factors - 1) / 2 * spacing_mm
    return Grid(tuple(origin_mm), tuple(factors * spacing_mm), density.shape), density


@fast_kernel
def _add_blocks(numbers: NDArray, by_number: NDArray, factors: NDArray, into: NDArray) -> None:
    (nz, ny, nx), (fx, fy, fz) = numbers.shape, factors
    for z in range(nz):
        for y in range(ny):
            line, sums = numbers[z, y], into[z // fz, y // fy]
            for first in range(fx):
                for block in range((nx - first + fx - 1) // fx):
                    sums[block] += by_number[line[np.uint64(first + fx * block)]]


def _overhang(grid: Grid, structures: list[Structure]) -> NDArray[np.int64]:
    """Voxels by which they pass the grid: a row for the low ends of x, y and z, then the high."""
    box_mm = box_of(grid)
    corners_mm = np.concatenate([box_mm, *(each.shape.bounds_xyz_mm for each in structures)])
    beyond_mm = np.abs([corners_mm.min(0), corners_mm.max(0)] - box_mm)
    return np.ceil(beyond_mm / grid.spacing_xyz_mm - 1e-6).astype(np.int64)


def _widened(medium: Medium, structures: list[Structure], source: str) -> Medium:
    """With air added round the CT, to hold a couch or the like that lies beyond it."""
    grid, more = medium.grid, _overhang(medium.grid, structures)
    if not more.any():
        return medium
    nx, ny, nz = more.sum(axis=0) + grid.shape_zyx[::-1]
    require_memory(source, 17 * int(nx) * int(ny) * int(nz))
    origin_mm = np.subtract(grid.origin_xyz_mm, more[0] * grid.spacing_xyz_mm)
    density, inside = np.pad(medium.density, more.T[::-1]), np.pad(medium.inside, more.T[::-1])
    wider = Grid(tuple(origin_mm), grid.spacing_xyz_mm, (nz, ny, nx))
    return replace(medium, grid=wider, density=density, inside=inside)
