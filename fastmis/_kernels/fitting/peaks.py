"""Which points stand out from their neighbours."""

import numpy as np

from ..._base.types import Floats, Ints
from ..vector.jit import kernel


@kernel
def count_beaten(columns: Floats) -> Ints:
    """For ``(d, n)`` points, best first: how many lie nearer to each than any better one does."""
    dim, count = columns.shape
    beaten, squares = np.empty(count, np.intp), np.empty(count, np.float32)
    bits = squares.view(np.int32)  # ordered like the floats, and their minimum vectorises
    for i in range(count):
        for j in range(count):
            squares[j] = 0
        for k in range(dim):
            own = columns[k, i]
            for j in range(count):
                squares[j] += (columns[k, j] - own) * (columns[k, j] - own)
        nearest, nearer = np.int32(2**31 - 1), 0
        for j in range(i):
            nearest = min(nearest, bits[j])
        for j in range(count):
            nearer += bits[j] < nearest
        beaten[i] = nearer
    return beaten
