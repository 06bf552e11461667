"""Patient folders with pyRadPlan's beamlets, its plan for the same goals, and its time.

python -m benchmarks.peer WORK_DIR [--head DICOM_DIR]

It needs: pip install pyradplan==0.5.0 "pydantic<2.13" "numpydantic<2"
"""

import argparse
import json
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import dicom_io
import pipeline
from pipeline.prescription import PRESCRIPTION, read_prescription

_PENALTY = 1000
_TG119 = """fractions = 25
[goals]
OuterTarget = ["D95% >= 50 Gy", "D10% <= 55 Gy", "D99% >= 47 Gy"]
Core = ["D5% <= 25 Gy"]
BODY = ["D0.03cc <= 60 Gy"]
"""
_HEAD = """fractions = 30
[goals]
CTV = ["D95% >= 57 Gy", "D98% >= 54 Gy", "D2% <= 63 Gy"]
BrainStem = ["D0.03cc <= 54 Gy", "V30Gy <= 20%"]
BODY = ["D0.03cc <= 65 Gy"]
"""


@dataclass(frozen=True)
class SetUp:
    radiation: str
    gantry_deg: tuple[int, ...]
    pitch_mm: float
    voxel_xyz_mm: tuple[float, float, float]
    goals: str


_CASES = {
    "head": SetUp("protons", (80, 280), 6, (2.0, 2.0, 3.0), _HEAD),
    "tg119_proton": SetUp("protons", (0, 120, 240), 5, (3.0, 3.0, 2.5), _TG119),
    "tg119_photon": SetUp("photons", tuple(range(0, 360, 40)), 5, (3.0, 3.0, 2.5), _TG119),
}


def peer_cases(work: Path, head: Path | None) -> list[Path]:
    """Each is made afresh, in a process of its own, so that its memory is given back."""
    names = [name for name in _CASES if head or name != "head"]
    for name in names:
        with ProcessPoolExecutor(1, get_context("spawn")) as apart:
            apart.submit(
                _make, work / name, _CASES[name], head if name == "head" else None
            ).result()
    return [work / name for name in names]


def _make(folder: Path, set_up: SetUp, anatomy: Path | None) -> None:
    import pyRadPlan as peer
    from pyRadPlan.core import Grid

    (folder / "beamlets").mkdir(parents=True)
    (folder / PRESCRIPTION).write_text(set_up.goals, encoding="utf-8")
    if anatomy:
        for path in (*anatomy.glob("CT*.dcm"), *anatomy.glob("RS*.dcm")):
            shutil.copy(path, folder)
        ct, structures = peer.load_patient(folder)
    else:
        ct, structures = peer.load_tg119()  # it comes with pyRadPlan
        peer.save_data(file_name=folder, format="dcm", ct=ct, cst=structures)

    voxels = dict(zip("xyz", set_up.voxel_xyz_mm, strict=True))
    plan = (peer.PhotonPlan if set_up.radiation == "photons" else peer.IonPlan)(
        radiation_mode=set_up.radiation,
        machine="Generic",
        num_of_fractions=1,  # so that its doses are those of the course
        prop_stf={
            "bixel_width": set_up.pitch_mm,
            "gantry_angles": [*set_up.gantry_deg],
            "couch_angles": [0 for _ in set_up.gantry_deg],
        },
        prop_dose_calc={
            "calc_let": False,
            "dose_grid": Grid.from_sitk_image(ct.cube_hu).resample(voxels),
        },
    )
    beams = peer.generate_stf(ct, structures, plan)
    influence = peer.calc_dose_influence(ct, structures, beams, plan)
    peer.save_data(file_name=folder / "beamlets/dij.mat", dij=influence, stf=beams, pln=plan)

    patient, beamlets = dicom_io.read_patient(folder), pipeline.read_beamlets(folder / "beamlets")
    regions = pipeline.rasterize(patient, beamlets.grid)
    for each in structures.vois:
        own = regions.get(each.name)
        each.objectives = _penalties(folder, each.name, own.volume_cc) if own else []
    start_s = time.perf_counter()
    weights = peer.fluence_optimization(ct, structures, beams, influence, plan)
    times = {"seconds": {"optimise": time.perf_counter() - start_s}}
    (folder / "peer.json").write_text(json.dumps(times), encoding="utf-8")
    dose_gy = (beamlets.matrix @ np.asarray(weights, np.float32)).reshape(beamlets.grid.shape_zyx)
    dicom_io.write_dose(folder / "RD.pyradplan.dcm", dicom_io.Dose(beamlets.grid, dose_gy), patient)


def _penalties(folder: Path, name: str, volume_cc: float) -> list[Any]:
    """One DVH penalty for each goal, all of one weight."""
    from pyRadPlan.optimization.objectives import MaxDVH, MinDVH

    penalties = []
    for goal in read_prescription(folder / PRESCRIPTION).goals:
        if goal.structure == name:
            kind, key = (MaxDVH, "v_max") if goal.upper else (MinDVH, "v_min")
            share = {key: 100 * goal.hot_fraction(volume_cc)}
            penalties.append(kind(priority=_PENALTY, d=goal.dose_gy, **share))
    return penalties


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a new folder")
    parser.add_argument("--head", type=Path, help="the head phantom's CT and structure set")
    print(*peer_cases(**vars(parser.parse_args())))
