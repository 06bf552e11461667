"""The patient as set-up and range errors would present them to the same spots."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pipeline.core import EngineSettings, Spots
from pipeline.engines.medium import Medium


def with_errors(
    medium: Medium, spots: Spots, settings: EngineSettings
) -> Iterator[tuple[str, Medium, Spots]]:
    """Each scenario's name, with what differs in it."""
    setup_mm, range_percent = settings.setup_error_mm, settings.range_error_percent
    for axis, name in enumerate("xyz" if setup_mm else ""):
        for shift_mm in (setup_mm, -setup_mm):
            # The grid moves with the patient, so the beams move the other way.
            move_mm = -shift_mm * np.eye(3)[axis]
            beams = (
                replace(b, isocentre_xyz_mm=tuple(b.isocentre_xyz_mm + move_mm))
                for b in spots.beams
            )
            yield f"{name} {shift_mm:+g} mm", medium, replace(spots, beams=tuple(beams))
    for percent in (range_percent, -range_percent) if range_percent else ():
        power = medium.density / np.float32(1 + percent / 100)
        yield f"range {percent:+g}%", replace(medium, density=power), spots
