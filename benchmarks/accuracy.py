"""Our DVH figures against analytic values, and against planning systems' own.

python -m benchmarks.accuracy FOLDER, which holds nelms/, eclipse_prostate/ and breast/.
"""

import argparse
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from dicom_io import StoredDvh, find_dicom, read_dose_file
from dicom_io.reading.structure_set import read_structure_set
from pipeline.evaluation import dvh_of, statistics
from pipeline.structures import ContourRegion, rasterize, read_anatomy
from pipeline.structures.structure import build_structures
from pipeline.workflows.references.load import load_references
from pipeline.workflows.references.stored import figures_of

Figures = dict[str, float | None]
SYSTEM_CASES = ("eclipse_prostate", "breast")


@dataclass(frozen=True)
class AnalyticValue:
    structure: str
    dose: str
    metric: str
    ours: float
    exact: float

    @property
    def off_percent(self) -> float:
        return 100 * (self.ours / self.exact - 1)


@dataclass(frozen=True)
class AgainstSystem:
    structure: str
    ours: Figures
    theirs: Figures
    highest_gy: float

    def gap_percent(self, metric: str) -> float:
        """Of the maximum dose."""
        ours_gy, theirs_gy = self.ours[metric], self.theirs[metric]
        assert ours_gy is not None and theirs_gy is not None
        return 100 * (ours_gy - theirs_gy) / self.highest_gy


def nelms_test_2(folder: Path) -> list[AnalyticValue]:
    """Contours as far apart as the dose voxels; each volume counts once."""
    with (folder / "expected.csv").open(encoding="utf-8") as stream:
        rows = [row for row in csv.DictReader(stream) if "_02_" not in row["structure"]]
    values, seen = [], set()
    for row in rows:
        name, dose_name = row.pop("structure"), row.pop("dose")
        structures = build_structures(read_structure_set(folder / name, _ignore), None, _ignore)
        (shape,) = (each.shape for each in structures if each.shape.slabs)
        dose = read_dose_file(folder / dose_name, _ignore)
        ours = statistics(dvh_of(ContourRegion(shape, dose.grid), dose.dose_gy))
        if name in seen:
            del row["volume_cc"]
        seen.add(name)
        values += [
            AnalyticValue(name, dose_name, metric, ours[metric] or 0.0, float(exact))
            for metric, exact in row.items()
        ]
    return values


def against_system(folder: Path) -> list[AgainstSystem]:
    """The system's DVHs come from the RT Dose or, beside an NRRD dose, from a table."""
    patient = read_anatomy(folder, find_dicom(folder, (), _ignore), _ignore)
    (reference,) = load_references(patient, sorted(folder.glob("*.nrrd")), _ignore)
    stored = reference.stored or _read_table(next(folder.glob("*.csv")))
    theirs = {name.replace(" ", ""): figures for name, figures in stored.items()}
    return [
        AgainstSystem(
            name,
            statistics(dvh_of(region, reference.dose_gy)),
            theirs[name.replace(" ", "")],
            float(reference.dose_gy.max()),
        )
        for name, region in rasterize(patient.structures, reference.grid).items()
    ]


def _read_table(path: Path) -> dict[str, Figures]:
    with path.open(encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    found = {}
    for column, title in enumerate(header):
        if match := re.fullmatch(r"(.+)_DvhArray Value \(% of ([\d.]+) cc\)", title):
            pairs = [row[column - 1 : column + 1] for row in rows if "".join(row[column:][:1])]
            doses_gy, percents = np.array(pairs, dtype=np.float64).T
            volumes_cc = np.append(percents / 100 * float(match[2]), 0)
            found[match[1]] = figures_of(
                StoredDvh(np.append(doses_gy, doses_gy[-1]), volumes_cc, in_cc=True)
            )
    return found


def _ignore(message: str) -> None:
    pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    values = nelms_test_2(folder / "nelms")
    off = [value for value in values if abs(value.off_percent) > 3]
    print(f"Nelms test 2: {len(off)} of {len(values)} values are more than 3% off.\n")
    print_table(
        ["Structure", "Dose", "Figure", "Ours", "Analytic", "Off, %"],
        [
            [v.structure, v.dose, v.metric, f"{v.ours:.2f}", v.exact, f"{v.off_percent:+.1f}"]
            for v in off
        ],
    )
    for case in SYSTEM_CASES:
        rows = against_system(folder / case)
        print(f"{case}, maximum {rows[0].highest_gy:.2f} Gy; ours / the planning system's:\n")
        table = []
        for row in rows:
            cells = [row.structure, f"{row.ours['volume_cc']:.1f} / {row.theirs['volume_cc']:.1f}"]
            for metric in ("Dmean", "D95%", "D2%"):
                cells.append(f"{row.ours[metric]:.2f} / {row.theirs[metric]:.2f}")
                cells.append(f"{row.gap_percent(metric):+z.2f}")
            table.append(cells)
        titles = ["Mean, Gy", "Gap, %", "D95%, Gy", "Gap, %", "D2%, Gy", "Gap, %"]
        print_table(["Structure", "Volume, cc", *titles], table)


if __name__ == "__main__":
    main()
