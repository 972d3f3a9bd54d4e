"""Running the primitive: on this thread, under ``prange``, or on plain threads."""

import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from ..._base.types import Floats, Ints
from .family import Packed
from .levels import Levels
from .load import Load
from .schedule import ROW_NS, plan
from .threads import prange_is_safe, thread_count
from .tiles import Groups, add_span, add_spans

PARALLEL_NS = 6e4  # below this, waking threads costs more than it saves
PLAIN_THREADS_NS = 2e6  # the same for threads that have to be started first
SPANS_PER_THREAD = 4
SPANS_PER_CALL = 32  # per thread; Python sees Ctrl-C between calls

Job = tuple[Packed, Floats, Groups | Levels, Floats, Floats]

_load = Load()
_addresses: dict[object, int] = {}


def _address(job: Job) -> int:
    """Of `add_span` for this job. All arrays are C-ordered, so only these types can differ."""
    family, x, groups = job[:3]
    key = type(family), getattr(family, "tail", x).dtype, x.dtype, type(groups)
    return _addresses.get(key) or _addresses.setdefault(key, add_span(*job, 0, 0))


def _run_spans(job: Job, cuts: Ints, threads: int, ns: float) -> None:
    """The spans between ``cuts``, which would take about ``ns`` on one thread."""
    kind = type(job[0]), type(job[2]), job[1].size.bit_length()
    compiled = len(add_span.overloads)
    began = time.perf_counter()
    if threads > 1 and not _load.busy(began) and prange_is_safe():
        compiled = len(add_spans.overloads)
        add_spans(*job, _address(job), cuts, threads, np.zeros(1, np.intp))
        if compiled == len(add_spans.overloads):
            _load.ran_together(kind, ns * 1e-9, began, time.perf_counter())
    elif threads > 1 and not _load.busy(began) and ns > PLAIN_THREADS_NS:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda start, stop: add_span(*job, start, stop), cuts, cuts[1:]))
    else:
        began = time.thread_time()
        add_span(*job, cuts[0], cuts[-1])
        if compiled == len(add_span.overloads):
            _load.ran_alone(kind, ns * 1e-9, time.thread_time() - began)


def add_groups(
    family: Packed,
    x: Floats,
    groups: Groups | Levels,
    log_factor: Floats,
    out: Floats,
    pair_ns: float,
) -> None:
    """Run the primitive over all groups; ``pair_ns`` is the rough time of one density."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("fastmis needs Numba's compiler: unset NUMBA_DISABLE_JIT")
    job, rows = (family, x, groups, log_factor, out), groups.rows.size
    if rows * (ROW_NS + groups.members.size * pair_ns) < PARALLEL_NS:
        add_span(*job, 0, rows)
        return
    spans = SPANS_PER_THREAD * numba.config.NUMBA_NUM_THREADS
    cuts, ns = plan(groups.bounds, groups.first, groups.last, pair_ns, spans)
    if ns < PARALLEL_NS:
        add_span(*job, 0, rows)
        return
    threads, spans = thread_count(), cuts.size - 1
    step = SPANS_PER_CALL * threads
    if ns > 4e6 * cuts.size:  # single tiles are slow here, so return to Python after each
        step = threads
    calls = -(-spans // step)  # of like size: a last sliver would be timed as if it were whole
    for call in range(calls):
        some = cuts[call * spans // calls : (call + 1) * spans // calls + 1]
        _run_spans(job, some, threads, ns * (some.size - 1) / spans)
