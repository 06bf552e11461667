"""Going on from a plan that was made on an earlier scan."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, find_dicom, read_plan_summary
from pipeline.beamlets import has_beamlets
from pipeline.core import Influence
from pipeline.export import PLAN
from pipeline.prescription import usual_prescription
from pipeline.workflows.priors.exports import quietly, usual_priors
from pipeline.workflows.priors.moved_plan import frame_of_plan
from pipeline.workflows.request import PlanRequest


def with_plan_of_start(request: PlanRequest) -> PlanRequest:
    """Results from an earlier scan bring their own beams, if there is a way to register them."""
    if not isinstance(start := request.start_from, Path) or request.from_plan:
        return request
    named = request.prescription if isinstance(request.prescription, Path) else None
    priors = usual_priors(named or usual_prescription(request.patient_dir), request.sheet)
    if not (request.registration or any(each.registration for each in priors)):
        return request
    frame_uid = frame_of_plan(start / PLAN)
    own = find_dicom(request.patient_dir, (), quietly).structure_sets
    if not frame_uid or all(each.frame_uid == frame_uid for each in own):
        return request
    if not request.registration and any(each.frame_uid == frame_uid for each in own):
        return request  # the other structure set is a prior course's
    if not read_plan_summary(start / PLAN, quietly).has_beams:
        raise InputError(
            f"{start}: its plan has no beams to move onto this scan, as it was made on ideal "
            "fluence or on beamlets without spots. Plan afresh, without --start-from."
        )
    if request.beamlets or has_beamlets(request.patient_dir):
        raise InputError(
            f"{start}: a plan from an earlier scan is adapted on its own beams, but this patient "
            "has stored beamlets. Move those away, or plan on them without --start-from."
        )
    return replace(request, from_plan=start / PLAN)


def start_of_moved_plan(beamlets: Influence) -> NDArray[np.float64] | None:
    """The plan's own spot weights. Leaves need none, as they start from the plan's own motion."""
    return beamlets.given_plan.weights if beamlets.given_plan else None
