"""A monotone map of each coordinate: rational quadratics between knots, and lines beyond them.

The pieces are those of Gregory and Delbourgo (1982), which have a closed-form inverse.
``knots``, ``values`` and ``slopes`` are ``(d, m)``.
"""

import math

import numpy as np

from ..._base.types import Floats
from ..vector.jit import inlined, kernel
from ..vector.lanes import at


@inlined
def _below(edges: Floats, i: int, value: float) -> int:
    count = 0
    for m in range(edges.shape[1]):
        count += edges[at(i), at(m)] <= value
    return count


@kernel
def spline_forward(
    x: Floats, knots: Floats, values: Floats, slopes: Floats
) -> tuple[Floats, Floats]:
    """The images of ``(S, d)`` points, and the logs of the Jacobians there."""
    y, log_jacobian, last = np.empty(x.shape), np.empty(len(x)), knots.shape[1] - 1
    for s in range(len(x)):
        product, logs = 1.0, 0.0
        for i in range(x.shape[1]):
            count = _below(knots, i, x[s, i])
            m = at(max(count - 1, 0))
            offset, left = x[s, i] - knots[i, m], slopes[i, m]
            if count == 0 or count > last:
                y[s, i], slope = values[i, m] + left * offset, left
            else:
                n = at(count)
                scale, right = 1 / (knots[i, n] - knots[i, m]), slopes[i, n]
                rise, t = values[i, n] - values[i, m], offset * scale
                chord, both = rise * scale, t * (1 - t)
                ratio = 1 / (chord + (left + right - 2 * chord) * both)
                y[s, i] = values[i, m] + rise * (chord * t * t + left * both) * ratio
                slope = right * t * t + 2 * chord * both + left * (1 - t) * (1 - t)
                slope *= (chord * ratio) * (chord * ratio)
            product *= slope
            if not 1e-100 < product < 1e100:
                product, logs = 1.0, logs + math.log(product)
        log_jacobian[s] = logs + math.log(product)
    return y, log_jacobian


@kernel
def spline_backward(y: Floats, knots: Floats, values: Floats, slopes: Floats) -> Floats:
    """The points whose images are ``y``."""
    x, last = np.empty(y.shape), knots.shape[1] - 1
    for s in range(len(y)):
        for i in range(y.shape[1]):
            count = _below(values, i, y[s, i])
            m = max(count - 1, 0)
            offset, left = y[s, i] - values[i, m], slopes[i, m]
            if count == 0 or count > last:
                x[s, i] = knots[i, m] + offset / left
            else:
                width, rise = knots[i, count] - knots[i, m], values[i, count] - values[i, m]
                chord = rise / width
                bend = offset * (left + slopes[i, count] - 2 * chord)
                a, b, c = rise * (chord - left) + bend, rise * left - bend, chord * offset
                x[s, i] = knots[i, m] + width * 2 * c / (b + math.sqrt(max(b * b + 4 * a * c, 0)))
    return x
