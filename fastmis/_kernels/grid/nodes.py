"""Spreading proposals onto a grid, and reading samples off it.

In whitened coordinates, ``exp(-(x - m)**2 / 2)`` is ``NORM`` times the sum over the nodes z of
``exp(-(x - z)**2) * exp(-(z - m)**2)``: the trapezoid rule on a Gaussian. Its relative error is
``2 exp(-pi**2 / (2 STEP**2))``, 8e-14 a coordinate, however far apart x and m are. Each point
touches only a window of nodes about itself. Points in one cell share their window, and go four at
a time.
"""

import math

import numpy as np

from ..._base.types import Floats, Ints
from ..vector.elementary import LOG2E, add_exp2
from ..vector.jit import helper, keep_small, kernel
from ..vector.lanes import LANES, at, fma, lane_numbers, load, prefetch, splat, store, sum_lanes

STEP = 0.4
NORM = STEP * math.sqrt(2 / math.pi)
_RATE = -STEP * STEP * LOG2E
_BATCH = 4
_AHEAD = 16  # points; their order is scattered over memory


@kernel
def whiten(points: Floats, index: Ints, centre: Floats, matrix: Floats) -> Floats:
    """``(d, n)``: ``matrix @ (points[index] - centre)``, for a lower triangular matrix."""
    keep_small()
    out = np.empty((centre.size, index.size))
    for i in range(index.size):
        for k in range(centre.size):
            total = 0.0
            for c in range(k + 1):
                total += matrix[k, c] * (points[at(index[i]), c] - centre[c])
            out[k, i] = total
    return out


@kernel
def locate(z: Floats, corner: Floats, strides: Ints, width: int) -> Ints:
    """The first node of each point's window; ``z``, in steps, becomes the point's place in it.

    ``corner`` is the whole number of steps at which the lowest cell starts.
    """
    keep_small()
    cells = np.empty(z.shape[1], np.intp)
    for i in range(z.shape[1]):
        cells[i] = 0
        for k in range(z.shape[0]):
            whole = np.floor(z[k, i])
            cells[i] += int(whole - corner[k]) * strides[k + 3 - z.shape[0]]
            z[k, i] += (width // 2 - 1) - whole
    return cells


@helper
def _spread(grid: Floats, first: int, stride: int, rows: int, f: Floats, c: int, s: Floats) -> None:
    """Add the outer products of the batch's last two factors, times ``s``, to a plane's strip."""
    f0, f1 = load(f[2, 0], c) * s[0], load(f[2, 1], c) * s[1]
    f2, f3 = load(f[2, 2], c) * s[2], load(f[2, 3], c) * s[3]
    for b in range(rows):
        nodes = fma(f1, f[1, 1, b], fma(f0, f[1, 0, b], load(grid, first + b * stride)))
        store(grid, first + b * stride, fma(f3, f[1, 3, b], fma(f2, f[1, 2, b], nodes)))


@helper
def _read(grid: Floats, first: int, stride: int, rows: int, f: Floats, c: int, s: Floats) -> None:
    """Set ``s`` to the inner products of the same with the strip."""
    t0 = t1 = t2 = t3 = splat(0.0)
    for b in range(rows):
        nodes = load(grid, first + b * stride)
        t0, t1 = fma(nodes, f[1, 0, b], t0), fma(nodes, f[1, 1, b], t1)
        t2, t3 = fma(nodes, f[1, 2, b], t2), fma(nodes, f[1, 3, b], t3)
    s[0], s[1] = sum_lanes(t0 * load(f[2, 0], c)), sum_lanes(t1 * load(f[2, 1], c))
    s[2], s[3] = sum_lanes(t2 * load(f[2, 2], c)), sum_lanes(t3 * load(f[2, 3], c))


@kernel
def visit(
    grid: Floats,
    strides: Ints,
    factors: Floats,
    z: Floats,
    cells: Ints,
    order: Ints,
    values: Floats,
    spreading: bool,
) -> None:
    """Spread ``values`` from the points of ``order``, or add to them what is read at the points.

    ``factors`` is ``(3, 4, width)`` ones to work in. Fewer than three dimensions are the last ones.
    """
    keep_small()
    d, width, scalars = z.shape[0], factors.shape[2], np.empty(_BATCH)
    planes, rows, p = width if d > 2 else 1, width if d > 1 else 1, 0
    while p < order.size:
        cell, count = cells[at(order[p])], 0
        while count < _BATCH and p + count < order.size and cells[at(order[p + count])] == cell:
            ahead = order[min(p + count + _AHEAD, order.size - 1)]
            prefetch(cells, ahead)
            prefetch(values, ahead)
            for k in range(d):
                prefetch(z[k], ahead)
                for c in range(0, width, LANES):
                    t = (lane_numbers() + c) - z[k, at(order[p + count])]
                    store(factors[k + 3 - d, count], c, add_exp2(splat(0.0), t * t * _RATE))
            count += 1
        for a in range(planes):
            for c in range(0, width, LANES):
                first = cell + a * strides[0] + c
                if spreading:
                    for q in range(_BATCH):
                        scalars[q] = values[at(order[p + q])] * factors[0, q, a] if q < count else 0
                    _spread(grid, first, strides[1], rows, factors, c, scalars)
                else:
                    _read(grid, first, strides[1], rows, factors, c, scalars)
                    for q in range(count):
                        values[at(order[p + q])] += scalars[q] * factors[0, q, a]
        p += count
