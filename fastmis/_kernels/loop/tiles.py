"""The primitive: for these groups of samples, the log-sum of these groups of proposals.

Samples sit in the vector lanes and proposals are broadcast. Each lane adds up its own terms in
the order of ``members``, so the bits do not depend on how the work is cut up. Terms are made a
chunk at a time, and then summed.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import prange

from ..._base.types import Floats, Ints
from ..vector.address import call_at, own_address
from ..vector.jit import generic, helper, inlined, keep_small, kernel, parallel_kernel
from ..vector.lanes import LANES, at, by_precision, prefetch, splat_like, store
from .family import Packed, fill, prepare, row_of, single
from .schedule import NARROW, take_turn
from .sums import STATE, absorb, begin_sums, end_sums

CHUNK = 2048 // LANES  # rows of terms: 16 KiB, which stays in the L1 cache
_CACHED = 2**15  # numbers in a table that stays in the L2 cache


class Groups(NamedTuple):
    """Group g pairs ``rows[bounds[g]:bounds[g + 1]]`` with ``members[first[g]:last[g]]``."""

    rows: Ints
    bounds: Ints
    members: Ints
    first: Ints
    last: Ints


@inlined
def find_group(bounds: Ints, position: int) -> int:
    low, high = 0, bounds.size - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if bounds[at(middle)] <= position:
            low = middle
        else:
            high = middle
    return low


@helper
def look_ahead(table: Floats, index: Ints, start: int, stop: int) -> None:
    """Fetch the next tile's rows while this one is summed: in a large table they lie apart."""
    keep_small()
    if table.size > _CACHED:
        for i in range(start, min(stop, start + 2 * LANES, index.size)):
            prefetch(table, index[at(i)])


@generic()
def sweep(
    groups: Groups,
    family: Packed,
    x: Floats,
    log_factor: Floats,
    out: Floats,
    start: int,
    stop: int,
    state: Floats,
    terms: Floats,
    tile: Floats,
    lanes: Ints,
) -> None:
    """Work through ``groups.rows[start:stop]``, a tile at a time. The last four are scratch."""
    raise NotImplementedError


@sweep.register(Groups)
def _sweep_groups(
    groups: Groups,
    family: Packed,
    x: Floats,
    log_factor: Floats,
    out: Floats,
    start: int,
    stop: int,
    state: Floats,
    terms: Floats,
    tile: Floats,
    lanes: Ints,
) -> None:
    keep_small()
    rows, bounds, members, first, last = groups
    d, width = x.shape[1], by_precision(x, LANES, 2 * LANES)
    g, position = find_group(bounds, start), start
    while position < stop:
        # Fill the lanes from one wide group, or from a run of narrow ones.
        used, longest, wide = 0, 0, False
        while position < stop and used < width and not wide:
            end = bounds[at(g + 1)]
            count = last[at(g)] - first[at(g)]
            if position >= end or count == 0:
                g, position = g + 1, end
                continue
            if end - bounds[at(g)] >= NARROW:
                if used:
                    break
                wide = True
            taken = min(min(end, stop) - position, width - used)
            for i in range(taken):
                lanes[0, at(used + i)], lanes[1, at(used + i)] = position + i, g
            used, position, longest = used + taken, position + taken, max(longest, count)
        if used == 0:
            break

        for k in range(d):
            store(tile, k, splat_like(x, 0.0))
        for lane in range(used):
            place = at(lanes[0, lane])
            row = at(rows[place])
            state[0, lane] = out[place]
            for k in range(d):
                tile[k, lane] = x[row, k]
        look_ahead(x, rows, position, position + used)
        if wide and position == bounds[at(g + 1)] and position < stop:
            look_ahead(family[0], members, first[at(g + 1)], last[at(g + 1)])
        begin_sums(state, used, family.ceiling)
        prepare(family, tile)

        for done in range(0, longest, CHUNK):
            count = min(CHUNK, longest - done)
            if wide:
                begin = first[at(g)] + done
                fill(family, tile, used, members[begin : begin + count], log_factor, terms)
            else:
                for m in range(count):
                    store(terms, m, splat_like(x, -math.inf))
                for lane in range(used):
                    own = at(lanes[1, lane])
                    begin = first[own] + done
                    for m in range(min(count, last[own] - begin)):
                        j = members[at(begin + m)]
                        factor = log_factor[row_of(log_factor, j)]
                        terms[m, lane] = single(family, tile, lane, j) + factor
            absorb(terms, count, state, family.ceiling)

        end_sums(state)
        for lane in range(used):
            out[at(lanes[0, lane])] = state[0, lane]


@kernel
def add_span(
    family: Packed,
    x: Floats,
    groups: Groups,
    log_factor: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> int:
    """``out[p] = log(exp(out[p]) + sum(factor[j] * q_j(x[rows[p]])))`` for p in start:stop.

    ``log_factor`` is in base 2, and repeats like any table; ``out`` is in natural logarithms, and
    in the order of ``rows``, so that threads do not write to the same cache lines. Returns its
    address, for `add_spans`.
    """
    keep_small()
    if start == stop:
        return own_address()
    height = STATE + CHUNK + x.shape[1]
    width = by_precision(x, LANES, 2 * LANES)
    memory = np.empty((height + 1) * width, x.dtype)
    skip = (-np.intp(memory.ctypes.data) & 63) // memory.itemsize  # start on a cache line
    scratch = memory[skip : skip + height * width].reshape(height, width)
    for i in range(memory.size):
        memory[i] = 0.0
    lanes = np.empty((2, width), np.intp)
    state, terms, tile = scratch[:STATE], scratch[STATE : STATE + CHUNK], scratch[STATE + CHUNK :]
    sweep(groups, family, x, log_factor, out, start, stop, state, terms, tile, lanes)
    return own_address()


@parallel_kernel
def add_spans(
    family: Packed,
    x: Floats,
    groups: Groups,
    log_factor: Floats,
    out: Floats,
    address: int,
    cuts: Ints,
    threads: int,
    turn: Ints,
) -> None:
    """``add_span`` between each pair of cuts: runs of whole blocks, or of tiles within one.

    Threads take spans in turn, counting up ``turn[0]``, so a slow core holds nobody up.
    """
    for _ in prange(threads):
        span = take_turn(turn)
        while span < cuts.size - 1:
            call_at(address, (family, x, groups, log_factor, out, cuts[span], cuts[span + 1]))
            span = take_turn(turn)
