"""The engine for each kind of radiation."""

from dicom_io import read_plan_summary
from pipeline.core import CourseDose, EngineSettings, Influence, Reading
from pipeline.engines.photons.calculate import photon_beamlets
from pipeline.engines.photons.recompute import recompute_photons
from pipeline.engines.protons.calculate import proton_beamlets
from pipeline.engines.protons.recompute import recompute_protons
from pipeline.engines.recalculation import Recalculation
from pipeline.structures import Case


def are_photons(settings: EngineSettings) -> bool:
    """A plan's beams come before the listed ones."""
    if settings.from_plan:
        return not read_plan_summary(settings.from_plan, lambda _: None).of_ions
    return any(beam.energy_mv is not None for beam in settings.beams)


def calculate_beamlets(
    case: Case, settings: EngineSettings, reading: Reading, own_dose: CourseDose | None = None
) -> Influence:
    if are_photons(settings):
        return photon_beamlets(case, settings, own_dose, reading)
    return proton_beamlets(case, settings, reading)


def recompute(
    case: Case, settings: EngineSettings, own_dose: CourseDose | None, fit: str, reading: Reading
) -> Recalculation:
    """The dose of `settings.from_plan`. `fit` says how much may be fitted to its own dose."""
    engine = recompute_photons if are_photons(settings) else recompute_protons
    return engine(case, settings, own_dose, fit, reading)
