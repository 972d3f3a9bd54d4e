"""The state of an adaptive run, as an update rule sees it."""

import math
from typing import Any

import numpy as np

from ..._base.checks import Floats, read_only
from ..._base.memory import require_room_for_samples
from ..._proposals.base import Proposals
from ..._proposals.combined import concatenate
from ..._statistics.logspace import log_sums, row_weights
from ..._weighting.groups import NO_FACTOR, log_densities, one_group, own_groups
from ..._weighting.weights import divide
from .temporal import Temporal

Sums = tuple[float, float]  # the log of the summed weights, and their effective sample size


class Run:
    """What an update rule is given: T iterations so far, of K draws from each of J proposals.

    The arrays are read-only, and index ``-1`` is the latest iteration.
    """

    def __init__(
        self, start: Proposals, draws: int, room: int, standard: bool, pooled: bool
    ) -> None:
        """``room`` is the number of iterations to allocate for at first."""
        count, rows = len(start), len(start) * draws
        self._populations: list[Proposals] = []
        self._shape, self._start = (count, draws), start
        self._x = np.empty((room, rows, start.dim))
        self._values, self._weights = np.empty((room, rows)), np.empty((room, rows))
        self._origin = read_only(np.repeat(np.arange(count), draws))
        self._temporal = Temporal(count, draws) if pooled else None
        self._pooled_weights: Floats = np.empty(0)
        self._own: list[Sums] = []
        self._all: list[Sums] = []
        self._groups = own_groups(count, draws) if standard else one_group(rows, np.arange(count))
        self._log_block = 0.0 if standard else math.log(count)

    @property
    def iterations(self) -> int:
        """T."""
        return len(self._populations)

    @property
    def proposals(self) -> Any:
        """The J proposals of the latest iteration."""
        return self._populations[-1] if self._populations else self._start

    def _so_far(self, array: Floats) -> Floats:
        return read_only(array[: self.iterations].reshape(-1, *self._shape, *array.shape[2:]))

    @property
    def samples(self) -> Floats:
        """``(T, J, K, d)`` points."""
        return self._so_far(self._x)

    @property
    def log_target(self) -> Floats:
        """``(T, J, K)`` values of the log target."""
        return self._so_far(self._values)

    @property
    def log_weights(self) -> Floats:
        """``(T, J, K)`` weights to adapt on: spatial, or standard if that is the weighting.

        In a pooled run they are the temporal weights, which change with every iteration.
        """
        return self._so_far(self._weights if self._temporal is None else self._pooled_weights)

    def _weigh(self, proposals: Proposals, x: Floats, values: Floats) -> Floats:
        """An iteration's weights within itself."""
        density = log_densities(proposals, x, self._groups, NO_FACTOR)
        density -= self._log_block
        return divide(values, density)

    def _grow(self) -> None:
        room, rows, dim = self._x.shape
        require_room_for_samples(2 * room * rows, dim, "iterations")
        arrays = (self._x, self._values, self._weights)
        self._x, self._values, self._weights = (
            np.concatenate([a, np.empty_like(a)]) for a in arrays
        )

    def _append(self, proposals: Proposals, x: Floats, values: Floats, weights: Floats) -> None:
        t = self.iterations
        if t == len(self._x):
            self._grow()
        self._x[t], self._values[t], self._weights[t] = x, values, weights
        self._populations.append(proposals)
        if self._temporal is not None:
            density = self._temporal.extend(proposals, self._x[: t + 1].reshape(-1, x.shape[1]))
            pooled = divide(self._values[: t + 1].ravel(), density)
            self._pooled_weights = pooled.reshape(t + 1, -1)
            self._all.append(log_sums(pooled))

    def _tally(self) -> tuple[list[Sums], list[Sums]]:
        """For each iteration, the sums of its own samples and of all so far.

        They are brought up to date only when asked for, which is cheaper in bulk.
        """
        logs = self._weights[len(self._own) : self.iterations]
        weights = row_weights(logs)
        totals = weights.sum(axis=1)
        ess = totals**2 / np.maximum((weights * weights).sum(axis=1), 1)
        log_totals = logs.max(axis=1) + np.log(np.maximum(totals, 1))
        for own in zip(log_totals.tolist(), ess.tolist(), strict=True):
            self._own.append(own)
            if self._temporal is None:
                self._all.append(_merged(self._all[-1], own) if self._all else own)
        return self._own, self._all

    def _all_proposals(self) -> Proposals:
        return (
            concatenate(self._populations) if self._temporal is None else self._temporal.proposals
        )


def _merged(first: Sums, second: Sums) -> Sums:
    """`log_sums` of two sets of weights together."""
    (low, low_ess), (high, high_ess) = sorted((first, second))
    if low == -math.inf:
        return high, high_ess
    ratio = math.exp(low - high)
    return high + math.log1p(ratio), (1 + ratio) ** 2 / (1 / high_ess + ratio**2 / low_ess)
