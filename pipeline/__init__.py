"""Radiotherapy treatment planning from dose-volume goals. For research only.

Only the names in `__all__` are public.
"""

from typing import TYPE_CHECKING

from dicom_io import Grid, InputError
from dicom_io._version import VERSION as __version__

if TYPE_CHECKING:
    from pipeline._api import Beamlets, GoalResult, Result, plan, solve

__all__ = ["Beamlets", "GoalResult", "Grid", "InputError", "Result", "__version__", "plan", "solve"]


def __getattr__(name: str) -> object:
    # SciPy and numba take a second to import, which `--help` should not wait for.
    if name not in __all__:
        raise AttributeError(f"module 'pipeline' has no attribute {name!r}")
    from pipeline import _api

    return getattr(_api, name)
