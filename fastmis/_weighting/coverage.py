"""Whether each block of bounded proposals reaches everywhere that the population does.

A block that misses part of the target biases the estimate. The target's support is unknown, so
a block is trusted only if one of its densities spans the bounding box of all of them.
"""

import numpy as np
from numpy.typing import NDArray

from .._base.checks import Ints
from .._proposals.base import Proposals
from .._proposals.combined import pieces_of

UNCOVERED = (
    "Some blocks hold only bounded proposals and may not cover the target, which biases the "
    'estimate: use n_mixtures="auto" or 1, or give each block a proposal that spans them all.'
)


def spanning(proposals: Proposals, active: Ints | None) -> NDArray[np.bool_] | None:
    """Which proposals span all the ``active`` ones (by default, all); None if each does."""
    if all(part.family._support() is None for part in proposals._parts()):
        return None
    in_use = np.zeros(len(proposals), bool)
    in_use[slice(None) if active is None else active] = True
    boxes = []
    for family, owner, log_weight in pieces_of(proposals):
        low, high = family._support() or (np.full((1, 1), -np.inf), np.full((1, 1), np.inf))
        live, shape = in_use[owner] & (log_weight > -np.inf), (len(family), proposals.dim)
        corners = (np.broadcast_to(corner, shape)[live] for corner in (low, high))
        boxes.append((owner[live], *corners))
    owner, low, high = (np.concatenate(column) for column in zip(*boxes, strict=True))
    spans = np.zeros(len(proposals), bool)
    spans[owner[((low == low.min(axis=0)) & (high == high.max(axis=0))).all(axis=1)]] = True
    return None if spans[in_use].all() else spans


def blocks_cover(spans: NDArray[np.bool_] | None, members: Ints, edges: Ints) -> bool:
    """Whether no block ``members[edges[b]:edges[b + 1]]`` falls short of the whole."""
    if spans is None:
        return True
    starts = edges[:-1][np.diff(edges) > 0]
    return len(starts) == 1 or bool(np.logical_or.reduceat(spans[members], starts).all())
