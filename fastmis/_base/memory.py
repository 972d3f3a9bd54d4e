"""Refusing work that cannot fit in memory, before any of it is done."""

import contextlib
import math
import os
from pathlib import Path

_ALWAYS_FITS = 2**27
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _memory_limit() -> float:
    """The least of physical memory, the container's limit and the process's, where known."""
    limits = [2.0**47]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if 0 < limit < math.inf)


def require_memory(values: float, request: str) -> None:
    """Raise MemoryError unless ``values`` float64 numbers can fit."""
    needed = 8.0 * values
    if needed > _ALWAYS_FITS and needed > (limit := _memory_limit()):
        raise MemoryError(
            f"{request} would need about {needed / 2**30:,.1f} GiB of memory, but only "
            f"{limit / 2**30:,.1f} GiB can be had here; split the work into smaller runs"
        )


def require_room_for_samples(count: float, dim: int, argument: str) -> None:
    """Room for the samples, one working copy, and the vectors that go with them."""
    require_memory(count * (2 * dim + 10), f"{argument}: {count:,.0f} samples in {dim} dimensions")
