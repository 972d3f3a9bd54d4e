"""Self-normalised estimates, and their standard errors under stratified sampling.

Each proposal is a stratum with a fixed number of draws, so only the variance within strata
counts. A proposal with a single draw cannot show its own, and is paired with a neighbour: that
errs on the large side, though by less than the formula for independent samples does.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import as_floats, require_finite
from .._base.types import Floats, Ints, Observable
from .._kernels.arrays.grouping import group_by
from .._kernels.arrays.moments import sum_squares
from .._kernels.vector.jit import frozen
from .neighbours import neighbour_order

_CHUNK = 2**16  # rows; keeps temporary arrays small and sums accurate


def weighted_mean(weights: Floats, values: Floats) -> Floats:
    """Mean of ``(S, k)`` values under normalised weights, summed around the heaviest row."""
    anchor, total = values[weights.argmax()], np.zeros(values.shape[1])
    for start in range(0, len(values), _CHUNK):
        rows = slice(start, start + _CHUNK)
        total += np.einsum("s,ks->k", weights[rows], _offsets(values[rows], anchor))
    return anchor + total


def _offsets(values: Floats, centre: Floats) -> Floats:
    """``(k, S)`` differences, laid out so that sums over the samples are contiguous."""
    return np.subtract(values.T, centre[:, None], order="C")


def weighted_cov(weights: Floats, values: Floats, mean: Floats) -> Floats:
    total = np.zeros((values.shape[1],) * 2)
    step = max(256, _CHUNK // values.shape[1])
    for start in range(0, len(values), step):
        rows = slice(start, start + step)
        scaled = _offsets(values[rows], mean) * np.sqrt(weights[rows])
        total += np.einsum("is,js->ij", scaled, scaled)
    return total


def function_values(f: Observable | Any, x: Floats, live: Any, name: str) -> Floats:
    """``(S, ...)`` values of a function or an array at the ``live`` rows, and 0 elsewhere."""
    count = int(np.count_nonzero(live)) if callable(f) else len(x)
    found = as_floats(f(x[live]) if callable(f) else f, name)
    if found.shape[:1] != (count,):
        raise ValueError(f"{name} must give one row per sample, ({count}, ...), not {found.shape}")
    values = np.zeros((len(x), *found.shape[1:]))
    values[live] = found if callable(f) else found[live]
    require_finite(values, name)
    return values


def stratum_labels(centres: Floats, counts: Ints) -> Ints:
    """A label per proposal, such that each label has two samples or more if that can be."""
    single, several = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
    labels = np.zeros(len(counts), np.intp)
    labels[several] = np.arange(len(several))
    if len(single) > 1:
        near = neighbour_order(centres if len(single) == len(centres) else centres[single])
        pairs = np.minimum(np.arange(len(single)) // 2, len(single) // 2 - 1)
        labels[single[near]] = len(several) + pairs
    return labels


class Squares(NamedTuple):
    """Sums over the terms of weighted means, by column; a last entry is for the weights alone."""

    variance: Floats
    """Of each estimate, by the delta method; infinite for a single sample."""
    size: Floats
    change: Floats


class Strata:
    """Samples grouped by label."""

    def __init__(self, labels: Ints) -> None:
        self.labels = labels
        self._order, self._bounds = group_by(labels, int(labels.max()) + 1)
        self._in_order = bool((labels[1:] >= labels[:-1]).all())

    def sort(self, array: Floats) -> Floats:
        """The rows by stratum, as `squares` takes them."""
        return array if self._in_order else array.take(self._order, axis=0)

    def squares(self, weights: Floats, before: Floats, values: Floats, mean: Floats) -> Squares:
        """For sorted ``(S, k)`` values, their normalised weights, and earlier weights."""
        sums = sum_squares(*map(frozen, (self._bounds, weights, before, values, mean)))
        if len(weights) < 2:
            sums[0] = math.inf
        return Squares(*sums)

    def errors(self, weights: Floats, values: Floats, mean: Floats) -> Floats:
        """Standard errors of the weighted means, and last of the log of the weights' total."""
        weights = self.sort(weights)
        return np.sqrt(self.squares(weights, weights, self.sort(values), mean).variance)
