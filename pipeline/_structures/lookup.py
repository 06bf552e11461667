"""From the names in a prescription to structures."""

import difflib
from collections.abc import Sequence

from dicom_io import InputError
from pipeline._prescription.model import Metric, Prescription
from pipeline._structures.structure import Structure


def resolve_names(
    prescription: Prescription, structures: Sequence[Structure]
) -> dict[str, Structure]:
    """The structure behind each name, keyed as the user typed it."""
    found = {
        name: find_structure(name, structures, prescription.source)
        for name in prescription.structure_names
    }
    check_volumes(prescription, {name: each.volume_cc for name, each in found.items()})
    return found


def find_structure(name: str, structures: Sequence[Structure], source: str) -> Structure:
    matches = [each for each in structures if name in (each.name, each.roi.name)]
    if len(matches) > 1:
        choices = " or ".join(f'"{each.name}"' for each in matches)
        raise InputError(f'{source}: {len(matches)} ROIs are named "{name}". Write {choices}.')
    if not matches:
        raise InputError(
            f'{source}: there is no ROI "{name}". {suggest(name, [s.name for s in structures])}'
        )
    if matches[0].why_no_volume:
        raise InputError(
            f'{source}: the ROI "{name}" has no volume: {matches[0].why_no_volume}. '
            "Contour it, or leave it out."
        )
    return matches[0]


def suggest(name: str, known: Sequence[str]) -> str:
    by_lower = {each.lower(): each for each in known}
    near = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    hint = f'Did you mean "{by_lower[near[0]]}"? ' if near else ""
    return f"{hint}The ROIs are: {', '.join(known)}."


def check_volumes(prescription: Prescription, volumes_cc: dict[str, float]) -> None:
    for goal in prescription.goals:
        volume_cc = volumes_cc[goal.structure]
        if goal.metric is Metric.DOSE_AT_VOLUME and goal.hot_fraction(volume_cc) > 1 + 1e-9:
            raise InputError(
                f'{prescription.source}: "{goal}" is undefined, because the whole structure has '
                f"{volume_cc:.3g} cc. Use a smaller volume, or Dmax or Dmin."
            )
