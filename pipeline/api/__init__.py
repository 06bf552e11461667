"""The public Python interface, by stage. docs/api.md defines it."""

from dicom_io import VERSION as __version__
from dicom_io import Grid, InputError
from pipeline.api.beamlets import Beamlets, a_matrix, read_beamlets
from pipeline.api.measures import Dvh, Gamma, dvh, gamma
from pipeline.api.planning import compare, plan
from pipeline.api.regions import Region, rasterize
from pipeline.api.results import Comparison, GoalResult, Result
from pipeline.api.solving import solve
