"""One block, for callers that are themselves compiled. Unlike other kernels it checks its input."""

import math

import numpy as np

from ..._base.types import Floats, Ints
from ..vector.jit import kernel
from .family import Packed
from .tiles import Groups, add_span


@kernel
def block_logpdf(packed: Packed, x: Floats, members: Ints) -> Floats:
    """``(S,)`` log densities at ``(S, d)`` points of the equal mixture of ``members``.

    ``packed`` comes from `pack`. ``members`` is a vector of proposals' indices; one that is
    listed twice counts twice. Call it from Python or from an ``@njit`` function. It runs on the
    calling thread, so it may sit inside your own ``prange`` loop.
    """
    n, dim = packed[0].shape
    count, columns = x.shape
    if columns != dim:
        raise ValueError("x must have one column per dimension of the proposals")
    if members.size == 0:
        raise ValueError("members must not be empty")
    indices, points = np.empty(members.size, np.intp), np.empty((count, dim))
    for m in range(members.size):
        if not 0 <= members[m] < n or int(members[m]) != members[m]:
            raise ValueError("members must be indices of the proposals")
        indices[m] = members[m]
    rows, out = np.empty(count, np.intp), np.empty(count)
    for i in range(count):
        rows[i], out[i] = i, -math.inf
        for k in range(dim):
            points[i, k] = x[i, k]
            if not math.isfinite(points[i, k]):
                raise ValueError("x must be finite")
    edges, factor = np.empty(3, np.intp), np.empty(1)
    edges[0], edges[1], edges[2], factor[0] = 0, count, members.size, -math.log2(members.size)
    add_span(
        packed,
        points,
        Groups(rows, edges[:2], indices, edges[:1], edges[2:]),
        factor,
        out,
        0,
        count,
    )
    return out
