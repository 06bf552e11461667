"""The text dump of a Geant4 scoring mesh."""

import re
from dataclasses import replace
from pathlib import Path

from dicom_io import Dose, InputError
from pipeline.beamlets.grids import scorer_text
from pipeline.beamlets.sidecar import Sidecar
from pipeline.beamlets.stored import parsing, voxel_count

_SCORER = "# primitive scorer name"


def is_geant4(head: str) -> bool:
    return "# mesh name" in head or _SCORER in head


def read_geant4(path: Path, sidecar: Sidecar) -> Dose:
    with parsing(path, "Geant4 mesh"):
        header, body = _dose_scorer(path, scorer_text.read_scorer(path))
        gy_per_unit = scorer_text.gy_per_unit(path, _unit(header))
        if re.search(r"\biPHI\b", header, re.IGNORECASE):
            raise InputError(f"{path}: this mesh is a cylinder. Score on a box mesh.")
        rows = scorer_text.read_rows(body)
        indices = scorer_text.whole_numbers(rows[:, :3])
        shape_xyz = (indices.max(axis=0) + 1).tolist()
        if voxel_count(path, shape_xyz) != len(rows):
            raise ValueError(f"its {len(rows):,} rows do not fill a mesh of {shape_xyz}")
        values = scorer_text.fill_grid(path, indices, rows[:, 3], shape_xyz)
        layout = replace(sidecar, order="xyz").layout(path, shape_xyz, mirror="")
        return layout.dose(path, values, gy_per_unit)


def _dose_scorer(path: Path, text: str) -> tuple[str, str]:
    """The header and rows of the one dose among the file's quantities."""
    parts = [_SCORER + part for part in text.split(_SCORER)[1:]] or [text]
    scorers = [scorer_text.split_header(part) for part in parts]
    doses = [each for each in scorers if _unit(each[0]) in scorer_text.GY_PER_UNIT]
    if len(doses) > 1:
        raise InputError(
            f"{path}: it holds {len(doses)} doses. Write one with /score/dumpQuantityToFile."
        )
    return (doses or scorers)[0]


def _unit(header: str) -> str:
    match = re.search(r"(?:value\)?|unit:) *\[([^\]\n]{0,40})\]", header)
    return match[1].strip() if match else ""
