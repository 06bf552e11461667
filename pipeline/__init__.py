"""Radiotherapy treatment planning from dose-volume goals. For research only.

Only the names in `__all__` are public. The folders are the stages: see docs/architecture.md.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pipeline.api import (
        Beamlets,
        Comparison,
        Dvh,
        Gamma,
        GoalResult,
        Grid,
        InputError,
        Region,
        Result,
        __version__,
        a_matrix,
        compare,
        dvh,
        gamma,
        plan,
        rasterize,
        read_beamlets,
        solve,
    )

__all__ = [
    "Beamlets",
    "Comparison",
    "Dvh",
    "Gamma",
    "GoalResult",
    "Grid",
    "InputError",
    "Region",
    "Result",
    "__version__",
    "a_matrix",
    "compare",
    "dvh",
    "gamma",
    "plan",
    "rasterize",
    "read_beamlets",
    "solve",
]


def __getattr__(name: str) -> object:
    # SciPy and numba take a second to import, which `--help` should not wait for.
    if name not in __all__:
        raise AttributeError(f"module 'pipeline' has no attribute {name!r}")
    from pipeline import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
