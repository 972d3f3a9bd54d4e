"""Sorting by label in linear time, and undoing it."""

import math

import numpy as np

from ..._base.types import Floats, Ints
from ..vector.jit import frozen, kernel
from ..vector.lanes import at


@kernel
def sort_by_label(labels: Ints, count: int) -> tuple[Ints, Ints]:
    """Stable order of labels in ``range(count)``, and where each label's run starts in it."""
    bounds = np.empty(count + 2, np.intp)
    for g in range(count + 2):
        bounds[g] = 0
    for i in range(labels.size):
        bounds[at(labels[i] + 2)] += 1
    for g in range(count):
        bounds[g + 2] += bounds[g + 1]
    order = np.empty(labels.size, np.intp)
    for i in range(labels.size):
        slot = at(labels[i] + 1)
        order[at(bounds[slot])] = i
        bounds[slot] += 1
    return order, bounds[: count + 1]


@kernel
def unsort_means(log_sums: Floats, rows: Ints, bounds: Ints, out: Floats) -> None:
    """``out[rows[p]] = log_sums[p] - log(size of the run that p is in)``."""
    size, log_size = 1, 0.0
    for g in range(bounds.size - 1):
        start, stop = bounds[g], bounds[g + 1]
        if stop > start and stop - start != size:
            size, log_size = stop - start, math.log(stop - start)
        for p in range(start, stop):
            out[at(rows[at(p)])] = log_sums[at(p)] - log_size


def group_by(labels: Ints, count: int) -> tuple[Ints, Ints]:
    """Stable order of labels in ``range(count)``, and the ``count + 1`` bounds of their runs."""
    order, bounds = sort_by_label(frozen(labels), count)
    return order, bounds
