"""Draws that rounding has put exactly where their density is infinite."""

import math
from collections.abc import Callable

import numpy as np

from .._base.types import Floats

POLE = 1e200
"""The log density at a pole: finite, so that it can be summed, yet it makes any weight zero."""
_LEAST_LOG_MASS = -25.0  # between a bound and the next float, for draws to round onto the bound


def with_poles(
    logpdf: Callable[[Floats], Floats], x: Floats, low: Floats, high: Floats, *, anywhere: bool
) -> Floats:
    """``logpdf(x)``, with `POLE` where it is +inf on a bound, or ``anywhere``.

    Some libraries leave the bounds out of the support. There, a pole shows from just inside.
    """
    with np.errstate(divide="ignore", under="ignore"):
        values = logpdf(x.copy())  # it may overwrite its argument
        if values.size != len(x) or np.isfinite(values).all():
            return values
        values, bound = values.flatten(), ((x == low) | (x == high)).any(axis=1)
        values[(values == math.inf) & (bound | anywhere)] = POLE
        if (rows := np.flatnonzero(bound & ~np.isfinite(values))).size:
            inside = np.clip(x[rows], np.nextafter(low, high), np.nextafter(high, low))
            log_gap = np.log(np.abs(inside - x[rows]).max(axis=1))
            values[rows[logpdf(inside).ravel() + log_gap > _LEAST_LOG_MASS]] = POLE
    return values
