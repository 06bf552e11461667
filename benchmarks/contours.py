"""Ten times the contour points must cost at most twelve times the time.

Run as `python -m benchmarks.contours`. It times reading an RTSTRUCT, laying it on a dose grid
and scoring it.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import best_seconds, print_table
from dicom_io import Contour, Grid, Roi, Study, find_dicom, new_uid, write_structure_set
from pipeline.evaluation import dvh_of
from pipeline.structures import rasterize, read_anatomy

_GRID = Grid((-99.0, -99.0, -4.0), (2.0, 2.0, 2.0), (54, 100, 100))
_PLANES = 50
_POINTS_PER_CONTOUR = (200, 2_000, 20_000)
_MOST_RATIO = 12


def main() -> None:
    dose_gy = np.indices(_GRID.shape_zyx).sum(axis=0).astype(np.float32) / 4
    times_s = []
    for points in _POINTS_PER_CONTOUR:
        with tempfile.TemporaryDirectory() as scratch:
            _write(Path(scratch) / "rtstruct.dcm", points)
            times_s.append(best_seconds(partial(_score, Path(scratch), dose_gy), 3))
    ratios = np.divide(times_s[1:], times_s[:-1])
    columns = _POINTS_PER_CONTOUR, times_s, ["", *(f"{ratio:.1f}" for ratio in ratios)]
    print_table(
        ("Contour points", "Seconds", "Times the row above"),
        [(f"{n * _PLANES:,}", f"{s:.3f}", ratio) for n, s, ratio in zip(*columns, strict=True)],
    )
    if ratios.max() > _MOST_RATIO:
        raise SystemExit(f"ten times the points took more than {_MOST_RATIO} times as long")


def _write(path: Path, points: int) -> None:
    """A lobed outline that twists, so that no two planes are alike."""
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    contours = tuple(
        Contour(2.0 * plane, circle * (70 + 15 * np.sin(7 * angles + plane / 5))[:, None])
        for plane in range(_PLANES)
    )
    rois, study = [Roi(1, "Lobes", contours)], Study(new_uid())
    write_structure_set(path, uid=new_uid(), study=study, ct=None, rois=rois, label="Lobes")


def _score(folder: Path, dose_gy: np.ndarray) -> None:
    patient = read_anatomy(folder, find_dicom(folder, (), print), print)
    for region in rasterize(patient.structures, _GRID).values():
        dvh_of(region, dose_gy)


if __name__ == "__main__":
    main()
