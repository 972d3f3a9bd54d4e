"""A map from bounded parameters to the whole space, where a mixture of normals can follow them."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ..._base.checks import as_floats, first_row
from ..._base.types import Bools, Floats
from .inputs import Given

Pair: TypeAlias = tuple[float | None, float | None]
BoundsLike: TypeAlias = ArrayLike | list[Pair] | Mapping[str, Pair] | None

_FAR = 2  # ranges of the draws; a bound further off would only bend them, or cost digits
_OPEN = (-math.inf, math.inf)


def _by_name(bounds: Mapping[str, Pair], given: Given) -> list[Pair]:
    """A variable's name stands for all its entries, unless one has bounds of its own."""
    if given.names is None:
        raise ValueError("bounds can be a dict only if samples has names; pass shape (d, 2)")
    stems = [name.partition("[")[0] for name in given.names]
    if unknown := [name for name in bounds if name not in (*given.names, *stems)]:
        raise ValueError(f"bounds names {unknown[0]!r}, which is not among {list(given.names)}")
    pairs = zip(given.names, stems, strict=True)
    return [bounds.get(name, bounds.get(stem, _OPEN)) for name, stem in pairs]


def as_bounds(bounds: BoundsLike, given: Given) -> Floats:
    """``(d, 2)`` limits that hold all the draws."""
    dim = given.x.shape[1]
    if bounds is None:
        return np.tile(_OPEN, (dim, 1))
    table = np.array(_by_name(bounds, given) if isinstance(bounds, Mapping) else bounds, object)
    if table.shape != (dim, 2) and (dim, table.shape) != (1, (2,)):
        raise ValueError(
            f"bounds must have shape ({dim}, 2), a (low, high) pair per parameter, not "
            f"{table.shape}"
        )
    filled = [_OPEN[i % 2] if end is None else end for i, end in enumerate(table.flat)]
    limits = as_floats(filled, "bounds").reshape(dim, 2)
    low, high = limits.T
    if not (low < high).all():
        k = first_row(~(low < high))
        raise ValueError(f"bounds must have low < high, but {given.column(k)} has {limits[k]}")
    if (outside := (given.x < low) | (given.x > high)).any():
        i = first_row(outside)
        k = first_row(outside[i])
        raise ValueError(
            f"samples must lie within bounds, but {given.row(i)} has {given.x[i, k]} in "
            f"{given.column(k)}, outside ({low[k]}, {high[k]})"
        )
    return limits


def _gap(gaps: Floats) -> Floats:
    """Distances from a bound. A draw that was rounded onto it is put a little way inside."""
    return np.maximum(gaps, gaps[gaps > 0].min() / 2)


class Unbounded:
    """The logarithm of the distance from a single bound, or the probit between two.

    ``z`` holds the images of the draws ``x``, standardised. A log Jacobian is that of x by z:
    adding it to a log density of x gives that of z.
    """

    def __init__(self, limits: Floats, x: Floats) -> None:
        self._limits = limits
        least, most = x.min(axis=0), x.max(axis=0)
        reach = _FAR * (most - least)
        self._low = np.where(limits[:, 0] >= least - reach, limits[:, 0], -math.inf)
        self._high = np.where(limits[:, 1] <= most + reach, limits[:, 1], math.inf)
        u = np.column_stack([self._open(k, column) for k, column in enumerate(x.T)])
        self._centre, self._scale = np.median(u, axis=0), np.ptp(u, axis=0)
        self._scale *= ((u - self._centre) / self._scale).std(axis=0)  # squares could overflow
        self.z: Floats = (u - self._centre) / self._scale

    def _open(self, k: int, x: Floats) -> Floats:
        low, high = self._low[k], self._high[k]
        if math.isinf(low):
            return x if math.isinf(high) else np.log(_gap(high - x))
        if math.isinf(high):
            return np.log(_gap(x - low))
        below, above = _gap(x - low), _gap(high - x)
        return np.copysign(ndtri(np.minimum(below, above) / (high - low)), below - above)

    def back(self, z: Floats) -> tuple[Floats, Floats]:
        """The caller's parameters at ``(S, d)`` points, and the log Jacobians there."""
        x = self._centre + self._scale * z
        log_jacobian = np.full(len(z), np.log(self._scale).sum())
        for u, low, high in zip(x.T, self._low, self._high, strict=True):
            if math.isfinite(low) and math.isfinite(high):
                log_jacobian += math.log(high - low) - 0.5 * (u * u + math.log(2 * math.pi))
                gap = (high - low) * ndtr(-np.abs(u))
                u[:] = np.where(u < 0, low + gap, high - gap)
            elif math.isfinite(low) or math.isfinite(high):
                log_jacobian += u
                gap = np.exp(np.minimum(u, 709.0))
                u[:] = low + gap if math.isfinite(low) else high - gap
        return np.clip(x, *self._limits.T), log_jacobian

    def inside(self, x: Floats) -> Bools:
        """Which points are strictly within the bounds: the target may have a pole on them."""
        return np.asarray(((x > self._limits[:, 0]) & (x < self._limits[:, 1])).all(axis=1))
