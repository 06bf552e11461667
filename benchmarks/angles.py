"""What automatic beams gain, against the beams that a planner would type first.

python -m benchmarks.angles brain [--keep FOLDER]
python -m benchmarks.angles fields GOALS_NAME PATIENT_DIR...

`brain` makes a synthetic head of water with five lesions. `fields` takes the goals from the TOML
file of that name in each folder, which must list no beams.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, read_json, run_command
from dicom_io import RECORD, Contour, Roi, Study, write_structure_set

_PHOTONS = '\n[[beams]]\nradiation = "photons"\nenergy = 6\n'
# The centre and the radius of each, in mm.
_LESIONS = {
    "PTV1": ((-35, -30, 20), 9),
    "PTV2": ((30, -42, 8), 6),
    "PTV3": ((38, 28, 26), 7.5),
    "PTV4": ((-22, 48, -6), 5),
    "PTV5": ((4, 2, 44), 6.5),
}
_ARC_COUNT, _FIELD_COUNT, _CYCLES = 4, 7, 400


def write_brain(folder: Path) -> str:
    """Returns its goals."""

    def ellipsoid(centre_mm: Sequence[float], radii_mm: Sequence[float]) -> tuple[Contour, ...]:
        turns = np.linspace(0, 2 * np.pi, 72, endpoint=False)
        ring_mm = np.column_stack([np.cos(turns), np.sin(turns)]) * radii_mm[:2]
        heights = {z: (z - centre_mm[2]) / radii_mm[2] for z in np.arange(-70.5, 90)}
        return tuple(
            Contour(float(z), centre_mm[:2] + ring_mm * np.sqrt(1 - height**2))
            for z, height in heights.items()
            if abs(height) < 1
        )

    rois = [
        Roi(1, "BODY", ellipsoid((0, 0, -15), (76, 96, 100)), "EXTERNAL"),
        Roi(2, "Brain", ellipsoid((0, 2, 10), (63, 82, 60)), "ORGAN"),
    ]
    for name, (centre_mm, radius_mm) in _LESIONS.items():
        rois.append(Roi(len(rois) + 1, name, ellipsoid(centre_mm, [radius_mm] * 3), "PTV"))
    folder.mkdir(parents=True, exist_ok=True)
    write_structure_set(
        folder / "rs.dcm",
        uid="2.25.2",
        study=Study("2.25.1"),
        ct=None,
        rois=rois,
        label="Synthetic",
    )
    own = "".join(f'{n} = ["D99% >= 20 Gy", "Dmax <= 28 Gy", "Paddick >= 0.8"]\n' for n in _LESIONS)
    # No plan gets to 10 cc, so each goes as far as its beams let it.
    brain = 'Brain = [{ goal = "V12Gy <= 10 cc", acceptable = "60 cc", points = 10 }]\n'
    engine = '[engine]\nmlc = "hd120"\nvoxel = 2\nalgorithm = "pencil"\n'
    return f'fractions = 1\nprescribed = "20 Gy"\n{engine}[goals]\n{own}{brain}'


def _planned(folder: Path, text: str, out: Path, *words: object) -> tuple[dict, float]:
    out.with_suffix(".toml").write_text(text, encoding="utf-8")
    given = "--prescription", out.with_suffix(".toml"), "--out", out, "--no-explain"
    seconds = run_command(folder, *given, *words).wall_s
    return read_json(out / RECORD), seconds


def _brain(scratch: Path) -> None:
    goals, rows = write_brain(folder := scratch / "brain"), []
    arcs = f'{goals}{_PHOTONS}arc = "auto"\ncollimator = "auto"\ncount = {_ARC_COUNT}\n'
    for name, text in (("coplanar", arcs), ("automatic", arcs + 'couch = "auto"\n')):
        record, seconds = _planned(folder, text, scratch / name, "--cycles", _CYCLES)
        plan = record["plans"][0]
        paddicks = [each["conformity"] for each in plan["indices"]["targets"].values()]
        met = sum(goal["met"] for goal in plan["goals"][:-1])
        figures = plan["goals"][-1]["achieved"], plan["delivery"]["mu"], seconds
        rows.append([name, met, f"{min(paddicks):.2f}", *(f"{each:.1f}" for each in figures)])
    print_table(["Arcs", "Targets' goals met", "Least Paddick", "V12Gy, cc", "MU", "s"], rows)


def _fields(name: str, folders: Sequence[Path], scratch: Path) -> None:
    angles_deg = (round(360 * at / _FIELD_COUNT, 1) for at in range(_FIELD_COUNT))
    tables = {
        "even": "".join(f"{_PHOTONS}gantry = {each}\n" for each in angles_deg),
        "automatic": f'{_PHOTONS}gantry = "auto"\ncount = {_FIELD_COUNT}\n',
    }
    rows = []
    for folder in folders:
        rows.append([folder.name])
        for kind, beams in tables.items():
            goals = (folder / name).read_text(encoding="utf-8")
            record, seconds = _planned(folder, goals + beams, scratch / f"{folder.name} {kind}")
            plan = record["plans"][0]
            met = f"{sum(goal['met'] for goal in plan['goals'])} of {len(plan['goals'])}"
            rows[-1] += [met, f"{plan['indices']['integral_gy_l']:.1f}", f"{seconds:.0f}"]
    columns = [f"{each}, {kind}" for kind in tables for each in ("Met", "Gy·L", "s")]
    print_table(["Patient", *columns], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["brain", "fields"])
    parser.add_argument("goals", nargs="?")
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--keep", type=Path, help="a folder to leave the plans in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        (scratch := options.keep or Path(temporary)).mkdir(exist_ok=True)
        if options.kind == "brain":
            _brain(scratch)
        else:
            _fields(options.goals, options.folders, scratch)


if __name__ == "__main__":
    main()
