"""Cutting a job into spans of equal work, and handing them out."""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from ..._base.types import Ints
from ..vector.jit import Intrinsic, Values, inlined, kernel
from ..vector.lanes import LANES

NARROW = max(3, LANES // 6)  # groups with fewer samples than this share a tile
ROW_NS = 15.0  # rough time to gather one sample and write its result
SPAN_NS = 2e6  # the longest span, unless a single tile takes longer
_TILE = 2 * LANES  # rows that make whole tiles in either precision


@inlined
def _row_time(rows: int, members: int, pair_ns: float) -> float:
    return ROW_NS + members * pair_ns * (NARROW if rows < NARROW else 1)


@kernel
def plan(bounds: Ints, first: Ints, last: Ints, pair_ns: float, spans: int) -> tuple[Ints, float]:
    """Cuts that make at least about ``spans`` spans of whole tiles, and the estimated time."""
    total = 1.0
    for g in range(first.size):
        rows = bounds[g + 1] - bounds[g]
        total += rows * _row_time(rows, last[g] - first[g], pair_ns)
    share = min(SPAN_NS, total / spans)
    cuts = np.empty(min(int(total / share), bounds[first.size]) + 3, np.intp)
    cuts[0], count, done = 0, 1, 0.0
    for g in range(first.size):
        position, end = bounds[g], bounds[g + 1]
        each = _row_time(end - position, last[g] - first[g], pair_ns)
        while position < end and done + (end - position) * each >= share:
            position = min(end, position + (int((share - done) / (each * _TILE)) + 1) * _TILE)
            cuts[count], count, done = position, count + 1, 0.0
        done += (end - position) * each
    cuts[count] = bounds[first.size]
    return cuts[: count + 1], total


@intrinsic
def take_turn(_: TypingContext, counter: types.Type) -> Intrinsic:
    """Atomically add 1 to ``counter[0]`` and return its old value."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        pointer = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", pointer, context.get_constant(types.intp, 1), "monotonic")

    return types.intp(counter), generate
