"""Where a population lies, as far as the checks on a run need to know."""

import numpy as np

from .._base.types import Floats
from .base import Proposals
from .combined import pieces_of
from .elliptical import Elliptical
from .uniform import Uniform


def bounding_box(q: Proposals | None, count: int | None = None) -> tuple[Floats, Floats] | None:
    """``(d,)`` corners of a box around the first ``count`` proposals; None if unbounded."""
    if q is None or all(part.support is None for part in q._parts()):
        return None
    low, high = np.full(q.dim, np.inf), np.full(q.dim, -np.inf)
    for family, owner, log_weight in pieces_of(q):
        used = (owner < (len(q) if count is None else count)) & (log_weight > -np.inf)
        if not used.any():
            continue
        if (support := family._support()) is None:
            return None
        low = np.minimum(low, support[0][used].min(axis=0))
        high = np.maximum(high, support[1][used].max(axis=0))
    return (low, high) if np.isfinite([low, high]).any() else None


def symmetric_centres(q: Proposals) -> Floats | None:
    """``(N, d)`` points about which the proposals are symmetric, if all are known to be."""
    families = [part.family for part in q._parts()]
    plain = all(isinstance(family, Elliptical | Uniform) for family in families)
    return q._centres() if plain and sum(map(len, families)) == len(q) else None
