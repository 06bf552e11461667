"""The live page: one document, with the patient's anatomy in it."""

from collections.abc import Mapping, Sequence

import numpy as np

from dicom_io import CtVolume, Study
from pipeline.evaluation import RESEARCH_ONLY
from pipeline.report.colours import Ink
from pipeline.report.page import TEMPLATES, patient_words
from pipeline.report.planes.viewer import anatomy_data
from pipeline.structures import Structure, grid_over

_MOST_CT_BYTES = 40_000_000


def render_live_page(
    study: Study | None,
    structures: Sequence[Structure],
    inks: Mapping[str, Ink],
    ct: CtVolume | None,
) -> str:
    """With no `study`, it does not name the patient."""
    solid = [each for each in structures if each.name in inks]
    corners_mm = np.concatenate([np.zeros((0, 3)), *(each.shape.bounds_xyz_mm for each in solid)])
    box_mm = np.array([corners_mm.min(axis=0), corners_mm.max(axis=0)]) if solid else np.eye(2, 3)
    anatomy = anatomy_data(solid, inks, ct, grid_over(box_mm, (2, 2, 2)), box_mm, _MOST_CT_BYTES)
    return TEMPLATES.get_template("live/page.html").render(
        patient=patient_words(study) if study else "",
        research_only=RESEARCH_ONLY,
        inks=inks,
        viewer={"anatomy": anatomy},
    )
