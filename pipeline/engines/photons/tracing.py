"""Where each voxel lies for one direction: across the beam, in depth, and from the source."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

from dicom_io import Grid, box_of
from pipeline.core import Beam, BeamFrame, angles_of, fast_kernel
from pipeline.engines.medium import Medium
from pipeline.engines.photons.kernel import (
    DEEPEST_MM,
    DEPTH_ROWS,
    DISTANCE_COLUMNS,
    FARTHEST,
    NEAREST,
)
from pipeline.engines.photons.lookup import FRACTION_BITS, PER_INVERSE_SQUARE
from pipeline.engines.photons.plane import FluencePlane
from pipeline.structures import to_index

_STEP_MM = 2.5
# Over the isocentre's distance. Anything nearer would be inside the machine's head.
_NEAREST_MATTER = 0.36
_BLOCK = 512
_F = np.float32


@dataclass(frozen=True)
class Direction:
    gantry_deg: float
    couch_deg: float
    collimator_deg: float
    isocentre_xyz_mm: tuple[float, float, float]
    source_mm: float
    patient_position: str

    @property
    def beam(self) -> Beam:
        angles = self.gantry_deg % 360, self.couch_deg % 360
        return Beam(*angles, self.isocentre_xyz_mm, "photons", (self.source_mm,) * 2)

    @cached_property
    def turn(self) -> NDArray[np.float64]:
        """From the gantry's X and Y to the collimator's: anticlockwise, seen from the source."""
        cos, sin = np.cos(np.radians(self.collimator_deg)), np.sin(np.radians(self.collimator_deg))
        return np.array([[cos, sin], [-sin, cos]])

    @cached_property
    def axes(self) -> NDArray[np.float64]:
        """The collimator's X and Y, and the way that the beam goes, in patient coordinates."""
        gantry = BeamFrame(self.beam, self.patient_position).axes
        return np.vstack([self.turn @ gantry[:2], -gantry[2]])

    def turned(self, rotation: NDArray[np.float64]) -> "Direction":
        """About its isocentre, by a rotation in patient coordinates."""
        axes = self.axes * [[1], [1], [-1]] @ rotation.T
        gantry_deg, couch_deg, turn = angles_of(axes, self.patient_position)
        turn_deg = float(np.degrees(np.arctan2(turn[0, 1], turn[0, 0])))
        return replace(self, gantry_deg=gantry_deg, couch_deg=couch_deg, collimator_deg=turn_deg)

    @cached_property
    def source_xyz_mm(self) -> NDArray[np.float64]:
        return self.isocentre_xyz_mm - self.source_mm * self.axes[2]

    def in_plane_mm(self, points_xyz_mm: NDArray[np.float64]) -> NDArray[np.float64]:
        """Where the rays through these points meet the isocentre plane."""
        local_mm = (points_xyz_mm - self.source_xyz_mm) @ self.axes.T
        return local_mm[:, :2] * self.source_mm / np.maximum(local_mm[:, 2:], 1)


class Tracer:
    """A medium, cut down to its matter, with a rim of air so that rays need no checks."""

    def __init__(self, medium: Medium) -> None:
        matter = medium.density > 0
        spans = [np.flatnonzero(matter.any(axis=other)) for other in ((1, 2), (0, 2), (0, 1))]
        box = tuple(slice(each[0], each[-1] + 1) if len(each) else slice(0, 1) for each in spans)
        self._density = np.pad(medium.density[box], 2)
        first = np.array([each.start - 2 for each in box[::-1]])
        origin_mm = medium.grid.origin_xyz_mm + first * medium.grid.spacing_xyz_mm
        self._grid = Grid(tuple(origin_mm), medium.grid.spacing_xyz_mm, self._density.shape)

    def places(
        self, direction: Direction, plane: FluencePlane, voxels_xyz_mm: NDArray[np.float32]
    ) -> NDArray[np.uint16]:
        """A row for each voxel, as `lookup` reads them. `voxels_xyz_mm` has a row for each axis."""
        axes, source_xyz_mm, source_mm = (
            direction.axes,
            direction.source_xyz_mm,
            direction.source_mm,
        )
        corners_mm = np.array([*product(*box_of(self._grid).T)])
        along_mm = (corners_mm - source_xyz_mm) @ axes[2]
        # Whole steps from the isocentre, so that the depths do not depend on the medium's box.
        nearest_mm = max(along_mm.min(), _NEAREST_MATTER * source_mm)
        first_mm = source_mm + _STEP_MM * np.floor((nearest_mm - source_mm) / _STEP_MM)
        count = max(int((along_mm.max() - first_mm) / _STEP_MM), 0) + 2
        depths_mm = np.empty((*plane.map_shape[:2], count), np.float32)
        _trace(
            self._density,
            to_index(self._grid, source_xyz_mm),
            axes / self._grid.spacing_xyz_mm,
            plane.x.samples_mm / source_mm,
            plane.y.samples_mm / source_mm,
            first_mm,
            depths_mm,
        )
        places = np.empty((voxels_xyz_mm.shape[1], 4), np.uint16)
        frame = np.column_stack([axes, -axes @ source_xyz_mm]).astype(np.float32)
        starts_mm = np.array([plane.x.samples_mm[0], plane.y.samples_mm[0], first_mm], np.float32)
        tables = plane.x.index_by_mm, plane.y.index_by_mm
        _place(voxels_xyz_mm, frame, _F(source_mm), starts_mm, *tables, depths_mm, places)
        return places


@fast_kernel
def _trace(
    density: NDArray,
    source: NDArray,
    axes: NDArray,
    slopes_x: NDArray,
    slopes_y: NDArray,
    first_mm: float,
    depths: NDArray,
) -> None:
    """Water-equivalent depth along the ray of each sample, at even steps along the beam's axis."""
    nz, ny, nx = density.shape
    flat, count, one = density.reshape(-1), depths.shape[2], np.uint64(1)
    row, slab = np.uint64(nx), np.uint64(nx * ny)
    start, step = np.empty(3, np.float32), np.empty(3, np.float32)
    for j in range(len(slopes_y)):
        for i in range(len(slopes_x)):
            low, high = 0.0, count - 2.0
            for axis, size in enumerate((nx, ny, nz)):
                per_mm = slopes_x[i] * axes[0, axis] + slopes_y[j] * axes[1, axis] + axes[2, axis]
                start[axis] = source[axis] + per_mm * (first_mm + _STEP_MM / 2)
                step[axis] = per_mm * _STEP_MM
                if abs(step[axis]) > 1e-9:
                    a, b = (0.5 - start[axis]) / step[axis], (size - 1.5 - start[axis]) / step[axis]
                    low, high = max(low, min(a, b)), min(high, max(a, b))
                elif not 0.5 <= start[axis] <= size - 1.5:
                    high = -1.0
            begin = int(np.ceil(min(low, count - 1.0)))
            end = max(int(np.floor(max(high, -1.0))) + 1, begin)
            length = _F(_STEP_MM * np.sqrt(1 + slopes_x[i] ** 2 + slopes_y[j] ** 2))
            x0, y0, z0, dx, dy, dz = start[0], start[1], start[2], step[0], step[1], step[2]
            ray, depth = depths[j, i], _F(0)
            for k in range(begin + 1):
                ray[k] = 0
            for k in range(begin, end):
                x, y, z = x0 + _F(k) * dx, y0 + _F(k) * dy, z0 + _F(k) * dz
                ix, iy, iz = np.int32(x), np.int32(y), np.int32(z)
                u, v, w = x - _F(ix), y - _F(iy), z - _F(iz)
                at = np.uint64(ix) + np.uint64(iy) * row + np.uint64(iz) * slab
                a = flat[at] + u * (flat[at + one] - flat[at])
                b = flat[at + row] + u * (flat[at + row + one] - flat[at + row])
                at += slab
                c = flat[at] + u * (flat[at + one] - flat[at])
                d = flat[at + row] + u * (flat[at + row + one] - flat[at + row])
                near = a + v * (b - a)
                depth += length * (near + w * (c + v * (d - c) - near))
                ray[np.uint64(k + 1)] = depth
            for k in range(end + 1, count):
                ray[k] = depth


@fast_kernel
def _place(
    voxels: NDArray,
    frame: NDArray,
    source_mm: np.float32,
    starts: NDArray,
    by_x: NDArray,
    by_y: NDArray,
    depths: NDArray,
    places: NDArray,
) -> None:
    """A block at a time, so that the arithmetic is vectorised apart from the look-ups."""
    flat, one = depths.reshape(-1), np.uint64(1)
    ray, row = np.uint64(depths.shape[2]), np.uint64(depths.shape[1] * depths.shape[2])
    last_x, last_y, last_t = _F(len(by_x) - 2), _F(len(by_y) - 2), _F(depths.shape[2] - 1.001)
    xs, ys, ts = np.empty(_BLOCK, _F), np.empty(_BLOCK, _F), np.empty(_BLOCK, _F)
    distances, found = np.empty(_BLOCK, _F), np.empty(_BLOCK, _F)
    us, vs, cells = np.empty(_BLOCK, _F), np.empty(_BLOCK, _F), np.empty(_BLOCK, np.uint32)
    # As plain numbers, which the compiler can keep in registers.
    (xx, xy, xz, x0), (yx, yy, yz, y0), (tx, ty, tz, t0) = frame[0], frame[1], frame[2]
    (first_x, first_y, first_t), per_source = starts, _F(1) / source_mm
    for begin in range(0, len(places), _BLOCK):
        count = min(_BLOCK, len(places) - begin)
        px, py, pz = voxels[0, begin:], voxels[1, begin:], voxels[2, begin:]
        for i in range(count):
            t = tx * px[i] + ty * py[i] + tz * pz[i] + t0
            distances[i] = max(t * per_source, _F(_NEAREST_MATTER))
            ts[i] = min(max((t - first_t) / _F(_STEP_MM), _F(0)), last_t)
        for i in range(count):
            x = (xx * px[i] + xy * py[i] + xz * pz[i] + x0) / distances[i]
            y = (yx * px[i] + yy * py[i] + yz * pz[i] + y0) / distances[i]
            xs[i], ys[i] = (
                min(max(x - first_x, _F(0)), last_x),
                min(max(y - first_y, _F(0)), last_y),
            )
        for i in range(count):
            ix, iy = np.int32(xs[i]), np.int32(ys[i])
            kx, ky = np.uint64(ix), np.uint64(iy)
            xs[i] = by_x[kx] + (xs[i] - _F(ix)) * (by_x[kx + one] - by_x[kx])
            ys[i] = by_y[ky] + (ys[i] - _F(iy)) * (by_y[ky + one] - by_y[ky])
        for i in range(count):
            ix, iy, it = np.int32(xs[i]), np.int32(ys[i]), np.int32(ts[i])
            us[i], vs[i], ts[i] = xs[i] - _F(ix), ys[i] - _F(iy), ts[i] - _F(it)
            cells[i] = it + ix * depths.shape[2] + iy * depths.shape[1] * depths.shape[2]
        for i in range(count):
            at, u, v, w = np.uint64(cells[i]), us[i], vs[i], ts[i]
            a = flat[at] + w * (flat[at + one] - flat[at])
            b = flat[at + ray] + w * (flat[at + ray + one] - flat[at + ray])
            at += row
            c = flat[at] + w * (flat[at + one] - flat[at])
            d = flat[at + ray] + w * (flat[at + ray + one] - flat[at + ray])
            near = a + u * (b - a)
            found[i] = near + v * (c + u * (d - c) - near)
        own, half = places.reshape(-1)[4 * begin :], _F(0.5)
        for i in range(count):
            deep = np.sqrt(min(max(found[i] / _F(DEEPEST_MM), _F(0)), _F(1))) * _F(DEPTH_ROWS - 1)
            far = min(max((distances[i] - _F(NEAREST)) / _F(FARTHEST - NEAREST), _F(0)), _F(1))
            column = np.int32(far * _F(DISTANCE_COLUMNS - 1) + half)
            own[4 * i] = np.int32(xs[i] * _F(2**FRACTION_BITS) + half)
            own[4 * i + 1] = np.int32(ys[i] * _F(2**FRACTION_BITS) + half)
            own[4 * i + 2] = np.int32(deep + half) + column * DEPTH_ROWS
            own[4 * i + 3] = np.int32(_F(PER_INVERSE_SQUARE) / (distances[i] * distances[i]) + half)
