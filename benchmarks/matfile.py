"""Our reader of MAT v5 files against SciPy's, on one dij: python -m benchmarks.matfile DIJ.mat"""

import argparse
from pathlib import Path

import scipy.io

from benchmarks.common import best_seconds
from pipeline.beamlets.matrices.matfile import read_mat
from pipeline.beamlets.matrices.matrad import _FIELDS
from pipeline.beamlets.matrices.stf import DEFERRED
from pipeline.core import Columns, Workers, checked_columns

_NAMES = ("dij", "stf")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    path = parser.parse_args().path

    def ours() -> Columns:
        return read_mat(path, _NAMES, _FIELDS, ("alphaDose",), DEFERRED)["dij"]["physicalDose"]

    def theirs() -> Columns:
        dose = scipy.io.loadmat(path, variable_names=_NAMES, simplify_cells=True)["dij"][
            "physicalDose"
        ]
        return Columns(dose.indptr, dose.indices, dose.data, dose.shape[0])

    with Workers() as workers:
        read_s = [best_seconds(each, 3) for each in (ours, theirs)]
        whole_s = [
            best_seconds(lambda each=each: checked_columns("", each(), workers), 3)  # type: ignore[misc]
            for each in (ours, theirs)
        ]
    for title, (ours_s, theirs_s) in (("To read", read_s), ("To a checked matrix", whole_s)):
        print(
            f"{title}: ours {ours_s:.2f} s, SciPy {theirs_s:.2f} s, {theirs_s / ours_s:.1f} times "
            "as long."
        )


if __name__ == "__main__":
    main()
