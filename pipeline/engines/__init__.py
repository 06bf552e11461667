"""Dose calculation from the CT: protons as a matrix, and photons as an operator."""

from pipeline.engines.angles.choose import Options, options_of
from pipeline.engines.angles.room import to_source
from pipeline.engines.choose import are_photons, calculate_beamlets, recompute
from pipeline.engines.photons.leaves.sequencing import with_leaves
from pipeline.engines.photons.recompute import describe_beams
from pipeline.engines.photons.stored import as_matrix
from pipeline.engines.stated_doses import dose_point, prescribed_doses, ranked_targets
from pipeline.engines.targets import middle_of_targets, with_targets
