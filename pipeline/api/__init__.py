"""The public Python interface, by stage. docs/api.md defines it."""

from dicom_io import VERSION as __version__
from dicom_io import Grid, InputError
from pipeline.api.planning import Beamlets, GoalResult, Result, plan, solve
