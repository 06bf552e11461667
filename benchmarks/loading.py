"""Time and memory of loading one grid per beamlet: python -m benchmarks.loading"""

import argparse
import os
import shutil
import tempfile
import tracemalloc
import zlib
from pathlib import Path

import numpy as np

from benchmarks.common import best_seconds, print_table
from pipeline.beamlets import load_beamlets
from pipeline.core import Influence, Reading, Workers

_SHAPE_ZYX = (60, 80, 100)
_DIFFERENT = 100
_HEADER = (
    b"NDims = 3\nCompressedData = True\nCompressedDataSize = %d\n"
    b"ElementSpacing = 3 3 3\nDimSize = 100 80 60\n"
    b"ElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
)


def write_beamlets(folder: Path, count: int) -> None:
    """Compressed MetaImages, each with a pencil of dose in 0.6% of its voxels."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    for first in range(_DIFFERENT):
        dose_gy = np.zeros(_SHAPE_ZYX, "<f4")
        z, y = rng.integers(50), rng.integers(70)
        dose_gy[z : z + 7, y : y + 7, :60] = rng.random((7, 7, 60))
        packed = zlib.compress(dose_gy.tobytes())
        data = _HEADER % len(packed) + packed
        for number in range(first, count, _DIFFERENT):
            (folder / f"beamlet{number}.mha").write_bytes(data)


def measure(scratch: Path, count: int, repeats: int) -> list[float]:
    folder, cache = scratch / str(count), scratch / "cache"
    os.environ["DVSF_CACHE_DIR"] = str(cache)
    write_beamlets(folder, count)

    def decode() -> None:
        for file in folder.iterdir():
            np.frombuffer(zlib.decompress(file.read_bytes().partition(b"LOCAL\n")[2]), "<f4")

    def load() -> Influence:
        with Workers(1) as workers:
            return load_beamlets(folder, Reading(workers, print, lambda *_, **__: None))

    def load_afresh() -> Influence:
        shutil.rmtree(cache, ignore_errors=True)
        return load()

    decode_s, load_s = best_seconds(decode, repeats), best_seconds(load_afresh, repeats)
    cached_s = best_seconds(load, repeats)
    tracemalloc.start()
    nonzeros = len(load_afresh().matrix.values)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [decode_s, load_s, load_s / decode_s, cached_s, peak_bytes / 1e6, peak_bytes / nonzeros]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beamlets", type=int, default=5000)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    counts = options.beamlets // 10, options.beamlets
    with tempfile.TemporaryDirectory() as scratch:
        few = measure(Path(scratch), counts[0], options.repeats + 1)  # the first may compile
        many = measure(Path(scratch), counts[1], options.repeats)
    print_table(
        ["Beamlets", "Decode, s", "Load, s", "Ratio", "Cached, s", "Peak, MB", "Bytes per nonzero"],
        [
            [count, *(f"{value:.2f}" for value in row)]
            for count, row in zip(counts, (few, many), strict=True)
        ],
    )
    print(f"Ten times the beamlets took {many[1] / few[1]:.1f} times as long, on one thread.")


if __name__ == "__main__":
    main()
