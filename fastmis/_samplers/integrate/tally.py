"""Which rounds the result reports.

Each round is weighted against its own mixture, which was fitted before it was drawn. So every
round estimates the evidence without bias, and the early ones are merely too noisy to be of use.
"""

import math

import numpy as np

from ..._base.types import Floats
from ..._statistics.logspace import log_sums, relative
from .rounds import Round
from .window import Window

# A round is struck, with all before it, once later points show that it had next to no chance of
# meeting some of the mass: it would pull the evidence down, with no sign in its own weights.
_UNSEEN_WEIGHT, _UNSEEN_MASS = 500.0, 0.005


class Tally:
    def __init__(self) -> None:
        self.rounds: list[Round] = []
        self.log_weights: list[Floats] = []
        self._sums: list[tuple[float, float]] = []
        self._earliest = 0

    def add(self, new: Round, log_weights: Floats, afresh: bool) -> None:
        if afresh or (new.stage == "temper" and self.rounds[-1].beta < 1):
            self._earliest = len(self.rounds)
        self.rounds.append(new)
        self.log_weights.append(log_weights)
        self._sums.append(log_sums(log_weights))

    def strike(self, window: Window) -> None:
        blind = np.flatnonzero(window.missed(_UNSEEN_WEIGHT)[:-1] > _UNSEEN_MASS)
        if blind.size:
            after = len(self.rounds) - len(window.rounds) + int(blind[-1]) + 1
            self._earliest = max(self._earliest, after)

    def best(self) -> tuple[int, float]:
        """The round from which on the effective sample size is largest, and that size."""
        totals, ess = np.array(self._sums[self._earliest :])[::-1].T
        if totals.max() == -math.inf:
            return self._earliest, 0.0
        sums = relative(totals, totals.max())
        squares = (sums**2 / np.maximum(ess, 1)).cumsum()
        pooled = sums.cumsum() ** 2 / np.maximum(squares, 1e-300)
        return len(self.rounds) - 1 - int(pooled.argmax()), float(pooled.max())
