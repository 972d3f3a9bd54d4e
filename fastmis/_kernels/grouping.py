"""Sorting by label in linear time."""

from typing import Any

import numpy as np

from .jit import kernel
from .lanes import at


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
