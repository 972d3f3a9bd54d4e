"""Weighted means, and their variances under stratified sampling.

Samples lie in *slots*. Strata of two come first, a tile of first samples and then a tile of their
partners, so that they are summed in vectors. The others follow, stratum by stratum. A slot that
holds no sample has no weight.
"""

import math

import numpy as np

from ..._base.types import Floats, Ints
from ..vector.elementary import LOG2E, add_exp2
from ..vector.jit import keep_small, kernel
from ..vector.lanes import LANES, at, fma, if_less, load, maximum, prefetch, splat, store, sum_lanes

FLOOR = -700.0
"""A weight this far below the largest counts as zero; its exp is still a normal number."""
_NO_DENSITY = -1.7e308  # stands in for -inf, so that -inf over it is -inf
_ROUNDING = 1e-24  # variance below this share of the squared terms is rounding noise
_RUN = 512  # rows in a partial sum


@kernel
def mean_about(weights: Floats, values: Floats, anchor: int) -> Floats:
    """The mean of ``(S, k)`` values under normalised weights, summed around one row."""
    keep_small()
    columns = values.shape[1]
    mean = np.empty(columns)
    for k in range(columns):
        mean[k] = 0.0
    for start in range(0, weights.size, _RUN):
        for k in range(columns):
            centre, total = values[anchor, k], 0.0
            for i in range(start, min(start + _RUN, weights.size)):
                total += weights[at(i)] * (values[at(i), k] - centre)
            mean[k] += total
    for k in range(columns):
        mean[k] += values[anchor, k]
    return mean


@kernel
def fill_slots(labels: Ints, count: int) -> tuple[Ints, Ints]:
    """Each slot's row, or -1; and the bounds of the slots of the strata that are not pairs."""
    keep_small()
    following = np.empty(count, np.intp)  # first each stratum's size, then its next free slot
    for g in range(count):
        following[g] = 0
    for i in range(labels.size):
        following[at(labels[i])] += 1
    pairs = others = 0
    for g in range(count):
        pairs += following[g] == 2
        others += (following[g] != 2) & (following[g] != 0)
    bounds = np.empty(others + 1, np.intp)
    paired = bounds[0] = (pairs + LANES - 1) // LANES * 2 * LANES
    pairs = others = 0
    for g in range(count):
        if following[g] == 2:
            following[g] = at(pairs) // at(LANES) * at(LANES) + at(pairs)
            pairs += 1
        elif following[g]:
            bounds[others + 1] = bounds[others] + following[g]
            following[g] = bounds[others]
            others += 1
    slots = np.empty((bounds[others] + LANES - 1) // LANES * LANES, np.intp)
    for i in range(slots.size):
        slots[i] = -1
    for i in range(labels.size):
        slot = following[at(labels[i])]
        slots[at(slot)] = i
        following[at(labels[i])] += LANES if slot < paired else 1
    return slots, bounds


@kernel
def to_slots(log_values: Floats, values: Floats, slots: Ints, out: Floats) -> None:
    """``(S,)`` logarithms into the first row of a table, and ``(S, k)`` values into its last k."""
    keep_small()
    first = out.shape[0] - values.shape[1]
    for i in range(slots.size):
        out[0, i] = log_values[at(slots[i])] if slots[i] >= 0 else -math.inf
    for i in range(slots.size):
        for k in range(values.shape[1] if slots[i] >= 0 else 0):
            out[at(first + k), i] = values[at(slots[i]), k]


@kernel
def divide_slots(log_target: Floats, log_density: Floats, places: Ints, out: Floats) -> None:
    """Each slot's log weight. Zero over zero is zero."""
    keep_small()
    for i in range(0, log_density.size, 8):  # far quicker in order than at random
        prefetch(log_density, i)
    for i in range(out.size):
        out[i] = log_target[i] - maximum(log_density[at(places[i])], _NO_DENSITY)


@kernel
def sum_moments(
    weights: Floats, heaviest: int, before: Floats, shrink: float, table: Floats, bounds: Ints
) -> tuple[float, float, Floats]:
    """Turn the slots' log weights into weights, relative to the largest, and sum them up.

    Returns their total, their effective number, and three rows: the weighted mean of each column
    of ``table``; its standard error; and the squared changes of its terms since the weights were
    ``before * shrink``, as a share of its variance. A last column is for the total.
    """
    keep_small()
    top, zero, columns = weights[heaviest], splat(0.0), table.shape[0]
    sums = zero
    for i in range(0, weights.size, LANES):
        logs = load(weights, i) - top
        w = if_less(FLOOR, logs, add_exp2(zero, logs * LOG2E), 0.0)
        store(weights, i, w)
        sums = sums + w
    total, out = sum_lanes(sums), np.empty((3, columns + 1))
    size_of_terms = 0.0
    for k in range(columns + 1):
        # The weights alone are a column of ones, about a mean of zero.
        values, slope, mean = weights, 0.0, -1.0
        if k < columns:
            values, slope, sums = table[k], 1.0, zero
            for i in range(0, weights.size, LANES):
                sums = fma(load(weights, i), load(values, i) - values[heaviest], sums)
            mean = values[heaviest] + sum_lanes(sums) / total
        spread = squares = changes = zero
        for i in range(0, weights.size, LANES):
            w, offset = load(weights, i), fma(load(values, i), slope, -mean)
            term, change = w * offset, fma(load(before, i), -shrink, w) * offset
            squares, changes = fma(term, term, squares), fma(change, change, changes)
            if i & LANES and i < bounds[0]:
                spread = fma(term - sums, term - sums, spread)
            sums = term
        variance = sum_lanes(spread)
        for g in range(bounds.size - 1):
            start, size = at(bounds[g]), bounds[g + 1] - bounds[g]
            first = weights[start] * (values[start] * slope - mean)  # gaps from it do not cancel
            gaps = squared_gaps = 0.0
            for i in range(bounds[g] + 1, bounds[g + 1]):
                gap = weights[at(i)] * (values[at(i)] * slope - mean) - first
                gaps, squared_gaps = gaps + gap, squared_gaps + gap * gap
            if size > 1 and squared_gaps * size > gaps * gaps:
                variance += (squared_gaps * size - gaps * gaps) / (size - 1)
        size_of_terms = sum_lanes(squares)
        out[0, k], out[1, k] = mean, math.sqrt(variance) / total
        out[2, k] = sum_lanes(changes) / (variance + _ROUNDING * size_of_terms + 1e-300)
    return total, total * total / size_of_terms, out
