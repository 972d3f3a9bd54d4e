"""Sorting by label in linear time, and undoing it."""

import math
from typing import Any

import numpy as np

from ..vector.jit import kernel
from ..vector.lanes import at


@kernel
def sort_by_label(labels: Any, count: int) -> tuple[Any, Any]:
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
def unsort_means(log_sums: Any, rows: Any, bounds: Any, out: Any) -> None:
    """``out[rows[p]] = log_sums[p] - log(size of the run that p is in)``."""
    size, log_size = 1, 0.0
    for g in range(bounds.size - 1):
        start, stop = bounds[g], bounds[g + 1]
        if stop > start and stop - start != size:
            size, log_size = stop - start, math.log(stop - start)
        for p in range(start, stop):
            out[at(rows[at(p)])] = log_sums[at(p)] - log_size
