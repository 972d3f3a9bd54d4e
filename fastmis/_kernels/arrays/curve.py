"""Keys along a Z-order curve: sorting by them puts neighbours together, in linear time."""

import numpy as np

from ..._base.types import Floats, Ints
from ..vector.jit import keep_small, kernel
from ..vector.lanes import at

DIGIT = 9  # bits in a pass of the sort
_PROBES = 64  # points from which a coordinate's centre and width are judged
_MOST_BITS = 24  # of one coordinate
_SCRAMBLE = 40503  # 2**16 over the golden ratio, so that the probes miss a lattice's rows


@kernel
def curve_keys(points: Floats, index_bits: int, cell_bits: int) -> Ints:
    """Each point's cell, from halving the widest coordinate again and again; then its index.

    A coordinate is first squashed into a bounded range, so that outliers use up few bits.
    """
    keep_small()
    n, dim = points.shape
    scales, counts = np.empty((3, dim)), np.empty(dim, np.intp)
    centre, width, left = scales[0], scales[1], scales[2]
    for k in range(dim):
        counts[k], centre[k], width[k] = 0, 0.0, 1e-300
        for i in range(_PROBES):
            centre[k] += points[at((i * _SCRAMBLE & 0xFFFF) * n >> 16), k] / _PROBES
        for i in range(_PROBES):
            width[k] += abs(points[at((i * _SCRAMBLE & 0xFFFF) * n >> 16), k] - centre[k]) / _PROBES
        left[k] = width[k]
    places = np.empty((dim, _MOST_BITS), np.intp)  # in the key, of each coordinate's bits
    for bit in range(index_bits + cell_bits - 1, index_bits - 1, -1):
        k = 0
        for other in range(dim):
            k = other if left[other] > left[k] else k
        if counts[k] < _MOST_BITS:
            places[k, counts[k]] = bit
            counts[k] += 1
            left[k] = left[k] / 2 if counts[k] < _MOST_BITS else -1.0

    keys, spread = np.empty(n, np.intp), np.empty((_MOST_BITS // 8, 256), np.intp)
    for i in range(n):
        keys[i] = i
    for k in range(dim):
        spread[0, 0] = spread[1, 0] = spread[2, 0] = 0
        for b in range(counts[k]):  # a table for each byte deals its bits to their places
            for low in range(1 << (b & 7)):
                bit = 1 << places[k, counts[k] - 1 - b]
                spread[b >> 3, low + (1 << (b & 7))] = spread[b >> 3, low] | bit
        half, middle, soft = 0.4999999 * (1 << counts[k]), centre[k], 2 * width[k]
        for i in range(n if counts[k] else 0):
            u = points[i, k] - middle
            u /= abs(u) + soft
            q = int(half + half * u) if abs(u) <= 1 else 0
            keys[i] |= spread[0, at(q & 255)] | spread[1, at(q >> 8 & 255)] | spread[2, at(q >> 16)]
    return keys


@kernel
def sort_cells(keys: Ints, index_bits: int, digits: int) -> tuple[Ints, int]:
    """The indices in the order of their cells, by a radix sort; and the number of ties."""
    keep_small()
    spare, starts = np.empty(keys.size, np.intp), np.empty(1 << DIGIT, np.intp)
    for shift in range(index_bits, index_bits + digits * DIGIT, DIGIT):
        for d in range(starts.size):
            starts[d] = 0
        for i in range(keys.size):
            starts[at(keys[i] >> shift & (1 << DIGIT) - 1)] += 1
        total = 0
        for d in range(starts.size):
            starts[d], total = total, total + starts[d]
        for i in range(keys.size):
            digit = at(keys[i] >> shift & (1 << DIGIT) - 1)
            spare[at(starts[digit])] = keys[i]
            starts[digit] += 1
        keys, spare = spare, keys
    ties, cell = 0, -1
    for i in range(keys.size):
        ties, cell = ties + (keys[i] >> index_bits == cell), keys[i] >> index_bits
        keys[i] &= (1 << index_bits) - 1
    return keys, ties
