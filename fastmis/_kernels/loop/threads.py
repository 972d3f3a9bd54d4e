"""Whether a job may use Numba's threads, and how many. No setting is ever changed."""

import contextlib
import multiprocessing
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import numba


def _born_by_fork() -> bool:
    """Whether Linux says so: the fork may have come before this module was imported."""
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & 0x40)  # PF_FORKNOEXEC


# GNU OpenMP ends a forked child that enters a parallel region once its parent has started
# Numba's threading layer. So a child keeps to one thread, and a process that is known to fork
# does not start the layer, for the sake of its children's own parallel code.
_family = {"child": _born_by_fork(), "parent": False}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        after_in_child=lambda: _family.update(child=True),
        after_in_parent=lambda: _family.update(parent=True),
    )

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


def _layer() -> str | None:
    try:
        return str(numba.threading_layer())
    except ValueError:  # not started
        return None


def thread_count() -> int:
    if _family["child"] or getattr(_local, "serial", False):
        return 1
    if _layer() is not None:
        return int(numba.get_num_threads())
    if _family["parent"] or numba.config.NUMBA_NUM_THREADS == 1:
        return int(numba.config.NUMBA_NUM_THREADS)
    open_choice = multiprocessing.get_start_method(allow_none=True) is None
    count = int(numba.get_num_threads())  # starts the layer, which fixes the start method
    if open_choice:
        multiprocessing.set_start_method(None, force=True)
    return count


def prange_is_safe() -> bool:
    """The workqueue layer aborts if two threads enter it, and the other might not be ours."""
    layer = _layer()
    return layer is not None and (layer != "workqueue" or threading.active_count() == 1)
