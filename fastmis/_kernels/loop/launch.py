"""The one place that decides on threads. It reads Numba's settings and never changes them."""

import contextlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np

from ..._base.types import Floats
from .family import Packed
from .schedule import ROW_NS, plan
from .tiles import Groups, add_span, add_spans

PARALLEL_NS = 6e4  # below this, waking threads costs more than it saves
PLAIN_THREADS_NS = 2e6  # the same for threads that have to be started first
SPANS_PER_THREAD = 4
SPANS_PER_CALL = 32  # per thread; Python sees Ctrl-C between calls


def _born_by_fork() -> bool:
    """Whether Linux says so: the fork may have come before this module was imported."""
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & 0x40)  # PF_FORKNOEXEC


def _note_fork() -> None:
    global _forked
    _forked = True


# GNU OpenMP ends a forked child that enters a parallel region after its parent did.
_forked = _born_by_fork()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)

_local = threading.local()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Keep this thread's kernel calls on this thread, as a pool's worker should."""
    before = getattr(_local, "serial", False)
    _local.serial = True
    try:
        yield
    finally:
        _local.serial = before


def _thread_count() -> int:
    if _forked or getattr(_local, "serial", False):
        return 1
    return int(numba.get_num_threads())


def _prange_is_safe() -> bool:
    """The workqueue layer aborts if two threads enter it, and the other might not be ours."""
    return numba.threading_layer() != "workqueue" or threading.active_count() == 1


def add_groups(
    family: Packed, x: Floats, groups: Groups, log_factor: Floats, out: Floats, pair_ns: float
) -> None:
    """Run the primitive over all groups; ``pair_ns`` is the rough time of one density."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("fastmis needs Numba's compiler: unset NUMBA_DISABLE_JIT")
    job = (family, x, groups, log_factor, out)
    rows = groups.rows.size
    if rows * (ROW_NS + groups.members.size * pair_ns) < PARALLEL_NS:
        add_span(*job, 0, rows)
        return
    threads = _thread_count()
    cuts, time = plan(groups.bounds, groups.first, groups.last, pair_ns, SPANS_PER_THREAD * threads)
    step = SPANS_PER_CALL * threads
    if time > 4e6 * cuts.size:  # single tiles are slow here, so return to Python after each
        step = threads
    for begin in range(0, cuts.size - 1, step):
        some = cuts[begin : begin + step + 1]
        if threads > 1 and time > PARALLEL_NS and _prange_is_safe():
            add_spans(*job, some, threads, np.zeros(1, np.intp))
        elif threads > 1 and time > PLAIN_THREADS_NS:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(lambda start, stop: add_span(*job, start, stop), some, some[1:]))
        else:
            add_span(*job, some[0], some[-1])
