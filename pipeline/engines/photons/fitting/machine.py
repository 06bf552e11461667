"""Which beam model a run uses: the one given, one fitted to the clinic's dose, or the generic."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import minimum_filter

from dicom_io import (
    InputError,
    PhotonBeam,
    Rigid,
    Warn,
    describe_groups,
    read_photon_plan,
    read_plan_summary,
)
from pipeline.core import ALGORITHMS, CONE, POSITIONS, CourseDose, Energy, Reading, energy_name
from pipeline.engines.photons.apertures import Apertures
from pipeline.engines.photons.delivery import Delivery, Tracers
from pipeline.engines.photons.engine import Voxels
from pipeline.engines.photons.fitting.fit import SCALE, all_keys, fit_model
from pipeline.engines.photons.model import (
    PhotonModel,
    mlc_name,
)
from pipeline.engines.photons.model_file import read_photon_model
from pipeline.engines.photons.tissue import LIGHT, Media
from pipeline.structures import Anatomy

_FIT_POINTS, _FEWEST_POINTS, _FIT_ABOVE = 10_000, 200, 0.1
_GOOD_FIT_PERCENT, _AIR = 90.0, 0.1
# Clinics calibrate 1 cGy per MU anywhere from the maximum to 100 mm deep.
_USUAL_GY_PER_MU = 0.0055, 0.0125
_WORDS = {
    "gy_per_mu": "Gy per MU",
    "tpr_20_10": "beam quality",
    "source_sigma_mm": "source size",
    "head_scatter": "head scatter",
    "electrons": "electron contamination",
    "off_axis": "off-axis profile",
    "transmission": "leaf transmission",
    "leaf_offset_mm": "leaf-end offset",
    "tongue_mm": "tongue and groove",
}


def read_beams(
    path: Path, patient: Anatomy, warn: Warn, moved: Rigid | None = None
) -> tuple[str, list[Apertures]]:
    """The plan's label, and its beams as this patient lies for them, `moved` from another scan."""
    plan = read_photon_plan(path, warn)
    if moved is None:
        patient.require_same_frame(str(path), plan.frame_uid)
    if len(counts := read_plan_summary(path, lambda _: None).group_fractions) > 1:
        warn(
            f"{path}: it has {describe_groups(counts)}. Its dose is that of them all, and its MU a "
            "fraction are those of one fraction of each. A new plan on its beams has one group, "
            f"of the prescription's `fractions` or else of {max(counts)}."
        )
    beams = []
    for beam in plan.beams:
        position = beam.patient_position or (patient.ct.patient_position if patient.ct else "")
        if position not in POSITIONS:
            raise InputError(
                f'{path}: the patient position is "{position}". Export it with HFS, FFP or the '
                "like."
            )
        if abs(beam.source_mm - 1000) > 10:
            warn(
                f"{path}: its source is {beam.source_mm:g} mm from the isocentre, so this is no "
                "usual linac. The model knows nothing of its head, or of a magnetic field."
            )
        if moved:
            beam = replace(beam, isocentre_xyz_mm=moved.point(beam.isocentre_xyz_mm))
        beams.append(Apertures(beam, position, moved.rotation if moved and moved.turns else None))
    return plan.label, beams


def mlc_of(beams: Sequence[PhotonBeam]) -> str:
    """That of the beam with the most MU, of those that have one."""
    main = max(beams, key=lambda beam: (bool(beam.mlcs), beam.mu * beam.fractions))
    return mlc_name([mlc.boundaries_mm for mlc in main.mlcs])


def given_model(
    path: Path, energies: Collection[Energy], mlc: str | None, algorithm: str | None, warn: Warn
) -> PhotonModel:
    """As it is: nothing is fitted or rescaled. An `algorithm` comes before the model's own."""
    model = read_photon_model(path, warn)
    if algorithm and algorithm != model.algorithm and model.fitted:
        warn(
            f"{path}: this beam model was fitted with the {ALGORITHMS[model.algorithm]}, and is "
            f"used here with the {ALGORITHMS[algorithm]}. That can put the dose off by a percent "
            "or two. Fit a model with the algorithm that it is to serve."
        )
    model = replace(model, algorithm=algorithm or model.algorithm)
    for energy in sorted(energies):
        if (own := (model.of(energy).mv, model.of(energy).flattened)) != energy:
            warn(
                f"{path}: this beam model has no {energy_name(energy)}, so its {energy_name(own)} "
                "was used for those beams, whose dose is then wrong. Fit a model to a plan of that "
                "energy."
            )
    if mlc not in (None, "none", model.mlc):
        warn(
            f"{path}: this beam model is for another MLC ({model.mlc}) than these beams have "
            f"({mlc}). Fit a model to a plan of their own machine."
        )
    _warn_if_poor(model, str(path), warn)
    return model


def fitted_model(
    generic: PhotonModel,
    beams: Sequence[Apertures],
    media: Media,
    tracers: Tracers,
    dose: CourseDose,
    scale_only: bool,
    reading: Reading,
) -> PhotonModel:
    """With the algorithm of the `generic` model, which it starts from."""
    stated, source = [each.beam for each in beams], str(dose.paths[0])
    medium, highest_gy = next(iter(media.values())), float(dose.dose_gy.max())
    # Not at the skin, where a planning system's own voxels are part air.
    deep = minimum_filter(medium.on_grid(medium.inside, dose.grid), 3, mode="nearest")
    # Nor where the algorithm is wrong anyway: the collapsed cone in air, a pencil beam in lung too.
    by_cone = generic.algorithm == CONE
    deep &= medium.on_grid(medium.density, dose.grid) > (_AIR if by_cone else LIGHT)
    voxels = np.flatnonzero(deep & (dose.dose_gy > _FIT_ABOVE * highest_gy)).astype(np.int32)
    if len(voxels) < _FEWEST_POINTS:
        raise InputError(
            f"{source}: too little of this dose lies inside the body to fit a beam model to. "
            "Give one with --beam-model, or use the generic one with --fit none."
        )
    voxels = np.sort(np.random.default_rng(0).permutation(voxels)[:_FIT_POINTS])
    points = Voxels(media, tracers, dose.grid, voxels)
    pencil_gy = Delivery(beams, tracers, points.xyz_mm, reading.workers, repeated=True).dose_gy
    cone_gy = partial(points.beams_gy, beams, workers=reading.workers) if by_cone else None
    keys = [SCALE] if scale_only else all_keys(any(beam.mlcs for beam in stated))
    wanted_gy = dose.dose_gy.reshape(-1)[voxels]
    model = fit_model(generic, keys, pencil_gy, cone_gy, wanted_gy, highest_gy, reading.advance)
    _warn_if_poor(model, source, reading.warn)
    if not medium.from_ct:
        reading.warn(
            f"{source}: the beam model was fitted with the patient as water, so it also makes up "
            "for lung and bone. Unless this is a phantom, fit one to an export with a CT for other "
            "patients."
        )
    machines = ", ".join(sorted({beam.machine for beam in stated} - {""}))
    return replace(model, name=machines or "unnamed machine")


def fitted_words(model: PhotonModel) -> list[str]:
    return [_WORDS.get(key, key) for key in model.fitted]


def _warn_if_poor(model: PhotonModel, source: str, warn: Warn) -> None:
    if model.within_3_percent is not None and model.within_3_percent < _GOOD_FIT_PERCENT:
        warn(
            f"{source}: the beam model's fit is poor: only {model.within_3_percent:g}% of the "
            "points came within 3%. Check that the dose is the plan's own and whole, and trust no "
            "comparison that rests on this model."
        )
    for each in model.energies if model.fitted else ():
        if not _USUAL_GY_PER_MU[0] <= each.gy_per_mu <= _USUAL_GY_PER_MU[1]:
            warn(
                f"{source}: the fit gives {100 * each.gy_per_mu:.3g} cGy per MU at "
                f"{energy_name((each.mv, each.flattened))}, where linacs give about 0.8. Check "
                "that the dose is of all the plan's fractions, and in Gy."
            )
