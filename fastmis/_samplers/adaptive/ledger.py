"""The books of an adaptive run: its populations, samples and weights so far."""

import math
from collections.abc import Iterator

import numpy as np

from ..._base.checks import read_only
from ..._base.memory import require_room_for_samples
from ..._base.types import Floats, Precision
from ..._proposals.base import Proposals
from ..._proposals.combined import concatenate
from ..._statistics.logspace import log_sums, row_weights
from ..._weighting.groups import NO_FACTOR, log_densities
from ..._weighting.pairs import one_group, own_groups
from ..._weighting.weights import divide
from .temporal import Temporal

Sums = tuple[float, float]  # the log of the summed weights, and their effective sample size


class Ledger:
    """``x``, ``values`` and ``weights`` have a row per iteration, and spare rows after those.

    ``weights`` are those within each iteration; a pooled run keeps ``pooled_weights`` too.
    """

    def __init__(
        self,
        start: Proposals,
        draws: int,
        room: int,
        standard: bool,
        pooled: bool,
        precision: Precision,
    ) -> None:
        """``room`` is the number of iterations to allocate for at first."""
        count, rows = len(start), len(start) * draws
        self.populations: list[Proposals] = []
        self.shape, self.start, self.precision = (count, draws), start, precision
        self.x = np.empty((room, rows, start.dim))
        self.values, self.weights = np.empty((room, rows)), np.empty((room, rows))
        self.origin = read_only(np.repeat(np.arange(count), draws))
        self._temporal = Temporal(count, draws, precision) if pooled else None
        self.pooled_weights: Floats = np.empty(0)
        self._own: list[Sums] = []
        self._all: list[Sums] = []
        self._groups = own_groups(count, draws) if standard else one_group(rows, np.arange(count))
        self._log_block = 0.0 if standard else math.log(count)

    @property
    def iterations(self) -> int:
        return len(self.populations)

    @property
    def latest(self) -> Proposals:
        return self.populations[-1] if self.populations else self.start

    @property
    def pooled(self) -> bool:
        return self._temporal is not None

    def weigh(self, proposals: Proposals, x: Floats, values: Floats) -> Floats:
        """An iteration's weights within itself."""
        density = log_densities(proposals, x, self._groups, NO_FACTOR, self.precision)
        density -= self._log_block
        return divide(values, density)

    def _grow(self) -> None:
        room, rows, dim = self.x.shape
        require_room_for_samples(2 * room * rows, dim, "iterations")
        arrays = (self.x, self.values, self.weights)
        self.x, self.values, self.weights = (np.concatenate([a, np.empty_like(a)]) for a in arrays)

    def append(self, proposals: Proposals, x: Floats, values: Floats, weights: Floats) -> None:
        t = self.iterations
        if t == len(self.x):
            self._grow()
        self.x[t], self.values[t], self.weights[t] = x, values, weights
        self.populations.append(proposals)
        if self._temporal is not None:
            density = self._temporal.extend(proposals, self.x[: t + 1].reshape(-1, x.shape[1]))
            pooled = divide(self.values[: t + 1].ravel(), density)
            self.pooled_weights = pooled.reshape(t + 1, -1)
            self._all.append(log_sums(pooled))

    def tally(self) -> tuple[list[Sums], list[Sums]]:
        """For each iteration, the sums of its own samples and of all so far.

        They are brought up to date only when asked for, which is cheaper in bulk.
        """
        for own in row_sums(self.weights[len(self._own) : self.iterations]):
            self._own.append(own)
            if self._temporal is None:
                self._all.append(merged(self._all[-1], own) if self._all else own)
        return self._own, self._all

    def all_proposals(self) -> Proposals:
        return concatenate(self.populations) if self._temporal is None else self._temporal.proposals


def row_sums(logs: Floats) -> Iterator[Sums]:
    """`log_sums` of each row."""
    weights = row_weights(logs)
    totals = weights.sum(axis=1)
    ess = totals**2 / np.maximum((weights * weights).sum(axis=1), 1)
    log_totals = logs.max(axis=1) + np.log(np.maximum(totals, 1))
    return zip(log_totals.tolist(), ess.tolist(), strict=True)


def merged(first: Sums, second: Sums) -> Sums:
    """`log_sums` of two sets of weights together."""
    (low, low_ess), (high, high_ess) = sorted((first, second))
    if low == -math.inf:
        return high, high_ess
    ratio = math.exp(low - high)
    return high + math.log1p(ratio), (1 + ratio) ** 2 / (1 / high_ess + ratio**2 / low_ess)
