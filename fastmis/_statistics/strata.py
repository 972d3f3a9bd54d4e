"""Standard errors under stratified sampling.

Each proposal is a stratum with a fixed number of draws, so only the variance within strata
counts. A proposal with a single draw cannot show its own, and is paired with a neighbour: that
errs on the large side, though by less than the formula for independent samples does.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base.types import Floats, Ints
from .._kernels.arrays.moments import fill_slots, sum_moments, to_slots
from .._kernels.vector.jit import frozen
from .neighbours import curve_order


def _pairs(near: Ints) -> Ints:
    """Labels that pair the neighbours in an order; an odd one out joins the last pair."""
    labels = np.empty(len(near), np.intp)
    labels[near] = np.arange(len(near)) >> 1
    labels[near[-1]] = max(len(near) // 2 - 1, 0)
    return labels


def stratum_labels(
    centres: Floats, origin: Ints | None, ordering: Callable[[Floats], Ints] = curve_order
) -> Ints:
    """A label per sample, such that each label has two samples or more if that can be.

    ``centres`` are the proposals', and ``origin`` None means row i from proposal i.
    """
    if origin is None:
        return _pairs(ordering(centres))
    counts = np.bincount(origin, minlength=len(centres))
    single, several = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
    labels = np.zeros(len(counts), np.intp)
    labels[several] = np.arange(len(several))
    if len(single) > 1:
        alone = centres if len(single) == len(centres) else centres[single]
        labels[single] = len(several) + _pairs(ordering(alone))
    return labels[origin]


def _aligned(rows: int, columns: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(rows * columns + 7)
    skip = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)


class Strata:
    """Samples grouped by label, in the slots that the kernel sums."""

    def __init__(self, labels: Ints) -> None:
        self.labels = labels
        self.slots, self._bounds = fill_slots(frozen(labels), labels.item(labels.argmax()) + 1)

    def table(self, log_values: Floats, values: Floats, spare: int = 0) -> Floats:
        """A row of slots for ``(S,)`` logarithms, ``spare`` rows, and one for each of k columns."""
        table = _aligned(1 + spare + values.shape[1], len(self.slots))
        to_slots(frozen(log_values), frozen(values), self.slots, table)
        return table

    def moments(
        self, logs: Floats, heaviest: int, table: Floats, before: Floats, shrink: float
    ) -> tuple[float, float, Floats]:
        """`sum_moments`, with infinite errors for a single sample."""
        total, ess, sums = sum_moments(logs, heaviest, before, shrink, table, self._bounds)
        if len(self.labels) < 2:
            sums[1] = math.inf
        return total, ess, sums

    def errors(self, log_weights: Floats, values: Floats) -> Floats:
        """Standard errors of the weighted means, and last of the log of the weights' total."""
        table = self.table(log_weights, values)
        logs = table[0]
        return self.moments(logs, int(logs.argmax()), table[1:], logs, 1.0)[2][1]
