"""Arithmetic on log weights.

Long sums here and elsewhere use ``sum`` or ``einsum``, never BLAS, whose last bits depend on its
thread count.
"""

import math

import numpy as np

from .._base.types import Floats, Ints
from .._kernels.arrays.moments import FLOOR


def relative(log_weights: Floats, top: float | Floats) -> Floats:
    """``exp(log_weights - top)``, with an exact 0 where that is below 1e-304."""
    shifted = log_weights - top
    if shifted.size and shifted.item(shifted.argmin()) > FLOOR:
        return np.exp(shifted, out=shifted)
    kept = shifted > FLOOR
    np.exp(np.maximum(shifted, FLOOR, out=shifted), out=shifted)
    return np.multiply(shifted, kept, out=shifted)


def summed(log_weights: Floats) -> tuple[float, float, Floats]:
    """Logarithm of the sum of the weights, their effective sample size, and them over their sum."""
    top = float(log_weights.item(log_weights.argmax()))
    if top == -math.inf:
        return top, 0.0, np.zeros(len(log_weights))
    weights = relative(log_weights, top)
    total = float(weights.sum())
    ess = total * total / float(np.einsum("i,i", weights, weights))
    weights /= total
    return top + math.log(total), ess, weights


def log_sums(log_weights: Floats) -> tuple[float, float]:
    """Logarithm of the sum of the weights, and their effective sample size."""
    return summed(log_weights)[:2]


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to 1; at least one log weight must be finite."""
    return summed(log_weights)[2]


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
