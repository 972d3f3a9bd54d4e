"""Temporal denominators, kept up to date: no density is evaluated twice."""

import math

import numpy as np

from ..._base.types import Floats, Precision
from ..._proposals.access import appended
from ..._proposals.base import Proposals
from ..._weighting.groups import NO_FACTOR, add_densities, log_densities
from ..._weighting.pairs import make_groups


class Temporal:
    """Each sample's log sum over all the proposals, past and present, that share its index j."""

    proposals: Proposals

    def __init__(self, count: int, draws: int, precision: Precision) -> None:
        self._precision = precision
        self._sums = np.empty((count, 0, draws))  # (J, T, K): a block's samples lie together

    def extend(self, latest: Proposals, x: Floats) -> Floats:
        """Take in an iteration, whose samples end ``x``; returns all the log mixture densities."""
        count, past, draws = self._sums.shape
        rows = np.arange(len(x)).reshape(past + 1, count, draws).swapaxes(0, 1)
        edges = np.arange(count + 1)
        self.proposals = appended(self.proposals, latest) if past else latest
        if past:
            old = make_groups(
                rows[:, :-1].ravel(), edges * past * draws, edges[:-1], edges[:-1], edges[1:]
            )
            add_densities(latest, x, old, NO_FACTOR, self._sums.reshape(-1), self._precision)

        members = np.arange(len(self.proposals)).reshape(past + 1, count).T.ravel()
        ends = edges * (past + 1)
        new = make_groups(rows[:, -1].ravel(), edges * draws, members, ends[:-1], ends[1:])
        sums = log_densities(self.proposals, x, new, NO_FACTOR, self._precision)
        self._sums = np.concatenate([self._sums, sums.reshape(count, 1, draws)], axis=1)
        return self._sums.swapaxes(0, 1).ravel() - math.log(past + 1)
