"""How much any reader accepts: far above real use, and checked before allocating."""

import math
import sys
from collections.abc import Sequence

import psutil

from dicom_io.errors import InputError

MOST_VOXELS = 1_000_000_000
MOST_VOXELS_PER_AXIS = 10_000
MOST_BEAMLETS = 2_000_000
MOST_CONTOUR_POINTS = 50_000_000
MOST_NESTING = 32
MOST_INFLATED_BYTES = 1_000_000_000
# Asking for the free memory takes longer than reading a small grid.
_SMALL_BYTES = 16_000_000


def require_at_most(source: object, what: str, count: int, limit: int) -> None:
    if not 0 <= count <= limit:
        raise InputError(
            f"{source}: it claims {count:,} {what}, and the limit is {limit:,}. "
            "If the file is not damaged, export a smaller one."
        )


def require_grid_size(source: object, shape: Sequence[int]) -> None:
    for count in shape:
        require_at_most(source, "voxels along one axis", int(count), MOST_VOXELS_PER_AXIS)
    require_at_most(source, "voxels", math.prod(map(int, shape)), MOST_VOXELS)


def require_bytes(source: object, claimed: int, held: int) -> None:
    if claimed > held:
        raise InputError(
            f"{source}: its header calls for {claimed:,} bytes, but it holds {held:,}. "
            "It is damaged or cut short; export it again."
        )


def require_memory(source: object, needed_bytes: float) -> None:
    if needed_bytes > (free_bytes := available_bytes()):
        raise InputError(
            f"{source}: this needs about {needed_bytes / 1e9:.1f} GB of memory, and "
            f"{free_bytes / 1e9:.1f} GB is free. Use a coarser grid, fewer beamlets or more memory."
        )


def require_room(source: object, needed_bytes: float) -> None:
    if needed_bytes > _SMALL_BYTES:
        require_memory(source, needed_bytes)


def available_bytes() -> int:
    """Free memory, or what is left under `ulimit -v` if that is less."""
    free_bytes = psutil.virtual_memory().available
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            free_bytes = min(free_bytes, max(limit - psutil.Process().memory_info().vms, 0))
    return int(free_bytes)
