"""The finest levels of a nest in one pass.

While a block fits in a tile, one fill holds the densities of all the blocks nested in it, so each
finer level costs only additions. Alone, such a level would leave most of the lanes idle.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.types import Floats, Ints
from ..vector.elementary import LN2, add_exp2, log2
from ..vector.jit import keep_small, kernel
from ..vector.lanes import at, if_less, lane_numbers, load, splat, store
from .family import Packed, fill, prepare
from .sums import ENOUGH
from .tiles import find_group, look_ahead, sweep


class Levels(NamedTuple):
    """`Groups` of at most ``LANES`` rows, which are the blocks of the last level.

    A block of level l ends before member m if ``depth[m] > l``. Member m's own rows start at
    ``row_starts[m]``.
    """

    rows: Ints
    bounds: Ints
    members: Ints
    first: Ints
    last: Ints
    depth: NDArray[np.uint8]
    row_starts: Ints


@kernel
def mark_levels(row_starts: Ints, block_counts: Ints) -> tuple[NDArray[np.uint8], Ints]:
    """``depth`` for near-equal blocks as `block_edges` cuts them, and each level's evaluations."""
    keep_small()
    n = row_starts.size - 1
    depth, costs = np.empty(n + 1, np.uint8), np.empty(block_counts.size, np.intp)
    for m in range(n + 1):
        depth[m] = 0
    for level in range(block_counts.size):
        blocks = block_counts[level]
        size, spare = n // blocks, n % blocks
        start = carried = cost = 0
        for _ in range(blocks):
            carried += spare
            stop = start + size + (carried >= blocks)
            carried -= blocks * (carried >= blocks)
            depth[at(stop)] = level + 1
            cost += (stop - start) * (row_starts[at(stop)] - row_starts[at(start)])
            start = stop
        costs[level] = cost
    return depth, costs


@sweep.register(Levels)
def _sweep_levels(
    groups: Levels,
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
    """``out[l, p]``, for blocks that begin in start:stop, is p's log density under its own block.

    Only plain sums are made: where one is too small for that, the density is given as -inf.
    """
    keep_small()
    rows, bounds, members, first, last, depth, row_starts = groups
    g = find_group(bounds, start)
    g += bounds[at(g)] < start
    while bounds[at(g)] < stop:
        top, begin = bounds[at(g)], first[at(g)]
        used, count = bounds[at(g + 1)] - top, last[at(g)] - begin
        for k in range(x.shape[1]):
            store(tile, k, splat(0.0))
        for lane in range(used):
            row = at(rows[at(top + lane)])
            for k in range(x.shape[1]):
                tile[k, lane] = x[row, k]
        look_ahead(x, rows, top + used, top + 2 * used)
        look_ahead(family[0], members, begin + count, begin + 2 * count)
        prepare(family, tile)
        fill(family, tile, used, members[begin : begin + count], log_factor, terms)
        for m in range(count):
            store(terms, m, add_exp2(splat(0.0), load(terms, m) - family.ceiling))

        # Row m of terms holds the sum of the block that ends at member m, for the level before.
        for level in range(out.shape[0]):
            means, total, low = splat(1.0), splat(0.0), 0
            for m in range(count):
                ends = depth[at(begin + m + 1)]
                if ends >= level:
                    total = total + load(terms, m)
                if ends > level:
                    high = row_starts[at(begin + m + 1)] - top
                    store(terms, m, total)
                    means = if_less(lane_numbers(), low, means, total * (1 / (high - low)))
                    total, low = splat(0.0), high
            store(state, 0, if_less(ENOUGH, means, (log2(means) + family.ceiling) * LN2, -math.inf))
            for lane in range(used):
                out[level, at(top + lane)] = state[0, lane]
        g += 1
