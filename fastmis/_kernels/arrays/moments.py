"""Sums of squares over stratified samples, in one pass."""

import numpy as np

from ..._base.types import Floats, Ints
from ..vector.jit import keep_small, kernel
from ..vector.lanes import at


@kernel
def sum_squares(
    bounds: Ints, weights: Floats, before: Floats, values: Floats, mean: Floats
) -> Floats:
    """Three sums of squares for each column's terms ``weights * (values - mean)``.

    Stratum g is rows ``bounds[g]:bounds[g + 1]``. Row 0 of the result is the estimated variance
    of the terms' total, row 1 their squares, and row 2 their squared changes since the weights
    were ``before``. A last column does the same for the weights alone.
    """
    keep_small()
    columns = values.shape[1]
    out = np.empty((3, columns + 1))
    for k in range(columns + 1):
        out[0, k] = out[1, k] = out[2, k] = 0.0
    for g in range(bounds.size - 1):
        start, stop = bounds[g], bounds[g + 1]
        if stop == start:
            continue
        share, correction = 1 / (stop - start), (stop - start) / max(stop - start - 1, 1)
        for k in range(columns + 1):
            first = total = spread = squares = changes = 0.0
            for p in range(start, stop):
                i = at(p)
                offset = values[i, k] - mean[k] if k < columns else 1.0
                term, change = weights[i] * offset, (weights[i] - before[i]) * offset
                first = term if p == start else first  # deviations from it do not cancel
                total, spread = total + (term - first), spread + (term - first) * (term - first)
                squares, changes = squares + term * term, changes + change * change
            out[0, k] += max(spread - total * total * share, 0.0) * correction
            out[1, k] += squares
            out[2, k] += changes
    return out
