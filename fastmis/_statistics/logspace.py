"""Arithmetic on log weights.

Long sums here and elsewhere use ``sum`` or ``einsum``, never BLAS, whose last bits depend on its
thread count.
"""

import math

import numpy as np

from .._base.types import Floats, Ints

_FLOOR = -700.0  # exp is still a normal number here


def relative(log_weights: Floats, top: float | Floats) -> Floats:
    """``exp(log_weights - top)``, with an exact 0 where that is below 1e-304."""
    shifted = log_weights - top
    kept = shifted > _FLOOR
    np.exp(np.maximum(shifted, _FLOOR, out=shifted), out=shifted)
    return np.multiply(shifted, kept, out=shifted)


def log_sums(log_weights: Floats) -> tuple[float, float]:
    """Logarithm of the sum of the weights, and their effective sample size."""
    top = float(log_weights.max())
    if top == -math.inf:
        return top, 0.0
    weights = relative(log_weights, top)
    total = float(weights.sum())
    return top + math.log(total), total * total / float(np.einsum("i,i", weights, weights))


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to 1; at least one log weight must be finite."""
    weights = relative(log_weights, log_weights.max())
    weights /= weights.sum()
    return weights


def row_weights(log_weights: Floats) -> Floats:
    """Each row's weights relative to its largest; zeros for a row that has none."""
    top = log_weights.max(axis=1, keepdims=True)
    return relative(log_weights, np.maximum(top, -np.finfo(np.float64).max))


def pick(weights: Floats, uniforms: Floats) -> Ints:
    """Invert the weights' distribution function at uniforms in [0, 1]; never picks a zero."""
    cumulative = weights.cumsum()
    total = cumulative[-1]
    return cumulative.searchsorted(np.minimum(uniforms * total, math.nextafter(total, 0)), "right")


def systematic(weights: Floats, n: int, uniform: float) -> Ints:
    """Systematic resampling: index i comes up ``n * weights[i]`` times, rounded up or down."""
    return pick(weights, (np.arange(n) + uniform) / n)
