"""One parameter's prior, as a map from normal scores."""

import dataclasses
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._base.types import Floats

_SCORES = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 13, 16, 20, 25, 30, 37.0])
_TABLE = np.linspace(-5, 5, 201)

Curve = Callable[[Floats], Floats]


@dataclasses.dataclass(frozen=True)
class Marginal:
    label: str
    low: float
    high: float
    quantile: Curve
    """From normal scores."""
    logpdf: Curve
    reach: tuple[float, float] = (-_SCORES[-1], _SCORES[-1])
    """The scores between which ``quantile`` holds."""

    def at(self, z: Floats) -> Floats:
        """Values strictly inside the support."""
        with np.errstate(all="ignore"):
            x = self.quantile(np.clip(z, *self.reach))
        if np.isnan(x).any():
            raise ValueError(f"{self.label} has no quantile at {ndtr(z[np.isnan(x)][0]):.17g}")
        tiny = sys.float_info.min  # a subnormal number would overflow 1 / x
        low = max(math.nextafter(self.low, math.inf), self.low + tiny)
        return np.clip(x, low, min(math.nextafter(self.high, -math.inf), self.high - tiny))

    def log_density(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.logpdf(x), nan=-math.inf, neginf=-math.inf)


def _uniform(label: str, low: float, high: float) -> Marginal:
    width = high - low
    if not 0 < width < math.inf:
        raise ValueError(f"{label} must be finite with low < high, not ({low}, {high})")

    def quantile(z: Floats) -> Floats:
        inset = width * ndtr(-np.abs(z))
        return np.where(z < 0, low + inset, high - inset)

    return Marginal(label, low, high, quantile, lambda x: np.full(len(x), -math.log(width)))


def _from_both_ends(lower: Curve, upper: Curve) -> Curve:
    def quantile(z: Floats) -> Floats:
        x, left = np.empty(len(z)), z < 0
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            for rows, inverse, sign in (left, lower, 1), (~left, upper, -1):
                if rows.any():
                    x[rows] = inverse(ndtr(sign * z[rows]))
        return x

    return quantile


def _tabulated(exact: Curve, q: Any) -> Curve:
    """For a family whose every quantile is a root search: cubics, wherever they prove exact."""
    from scipy.interpolate import CubicHermiteSpline

    with np.errstate(all="ignore"):
        x = exact(_TABLE)
        slopes = np.exp(-(_TABLE**2) / 2 - q.logpdf(x)) / math.sqrt(2 * math.pi)
        if not np.isfinite([x, slopes]).all():
            return exact
        spline, middles = CubicHermiteSpline(_TABLE, x, slopes), (_TABLE[1:] + _TABLE[:-1]) / 2
        sound = np.abs(q.cdf(spline(middles)) - ndtr(middles)) < 1e-5 * ndtr(-np.abs(middles))

    def quantile(z: Floats) -> Floats:
        x, rows = spline(z), ~np.pad(sound, 1)[_TABLE.searchsorted(z)]
        x[rows] = exact(z[rows])
        return x

    return quantile


def _reach(quantile: Curve, sign: int, end: float) -> float:
    """The farthest score up to which the quantiles stay finite and move outward."""
    reached, last = 0.0, -math.inf
    for score in _SCORES:
        try:
            with np.errstate(all="ignore"):
                value = sign * float(quantile(np.array([sign * score]))[0])
        except (ValueError, ArithmeticError, RuntimeError):  # SciPy's root search gave up
            break
        if not (last < value < math.inf or (math.isfinite(end) and math.isfinite(value))):
            break
        reached, last = score, value
    return sign * reached


def _scipy(q: Any, label: str) -> Marginal:
    if any("discrete" in kind.__name__.lower() for kind in type(q).__mro__):
        raise TypeError(f"{label} must be continuous, not a discrete distribution")
    lower, upper = (q.ppf, q.isf) if hasattr(q, "ppf") else (q.icdf, q.iccdf)
    try:
        with np.errstate(all="ignore"):
            (low, high), median = q.support(), lower(0.5)
    except TypeError as error:
        raise TypeError(f"{label} must be a distribution with its parameters given") from error
    if np.ndim(median):
        raise ValueError(f"{label} must be one distribution, not an array of {np.shape(median)}")
    if not (low < high and math.isfinite(median)):
        raise ValueError(f"{label} has invalid parameters: its median is {median}")
    family = type(getattr(q, "dist", q)).__name__
    if family == "uniform_gen":
        return _uniform(label, float(low), float(high))
    if family in ("norm_gen", "Normal", "StandardNormal"):
        sd = float(q.std() if family == "norm_gen" else q.standard_deviation())
        return Marginal(label, low, high, lambda z: median + sd * z, q.logpdf, (low, high))
    if family == "vonmises_gen":  # its density repeats along the line; one turn is meant
        low, high = median - math.pi, median + math.pi
    quantile = _from_both_ends(lower, upper)
    reach = _reach(quantile, -1, low), _reach(quantile, 1, high)
    inverse = getattr(getattr(q, "dist", q), "_ppf", None)
    if getattr(inverse, "__qualname__", "").startswith("rv_generic.") and min(map(abs, reach)) >= 5:
        quantile = _tabulated(quantile, q)
    return Marginal(label, float(low), float(high), quantile, q.logpdf, reach)


def as_marginal(value: Any, label: str) -> Marginal:
    if hasattr(value, "support") and (hasattr(value, "ppf") or hasattr(value, "icdf")):
        return _scipy(value, label)
    try:
        low, high = map(float, value if isinstance(value, list | tuple | np.ndarray) else ())
    except (TypeError, ValueError):
        raise TypeError(
            f"{label} must be a continuous SciPy distribution of one variable, a (low, high) pair "
            f"or a number, not {value!r}"
        ) from None
    return _uniform(label, low, high)
