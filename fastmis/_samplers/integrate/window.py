"""The latest rounds under their joint mixture: what the next proposal is fitted to."""

import math

import numpy as np

from ..._base.types import Floats
from ..._statistics.logspace import log_sums, normalised, row_weights
from .layers import log_density, log_prior
from .rounds import Round

_STRAYS = 3
_ROUNDS = 10  # older ones are dropped, which keeps the time linear


class Window:
    """Holds only the points where the likelihood is positive."""

    def __init__(self, dim: int) -> None:
        self.rounds: list[Round] = []
        self.z, self.log_like = np.empty((0, dim)), np.empty(0)
        self._rows: list[int] = []
        self._ratios = np.empty((0, 0))  # log(proposal / prior), by round and then by point
        self._base = np.empty(0)

    def add(self, new: Round) -> Floats:
        """Returns the new round's log weights under its own proposal."""
        if len(self.rounds) == _ROUNDS:
            gone = self._rows.pop(0)
            self.rounds, self._ratios = self.rounds[1:], self._ratios[1:, gone:]
            self.z, self.log_like = self.z[gone:], self.log_like[gone:]
        live = new.log_like > -math.inf
        z, old = new.z[live], len(self.z)
        self.z = np.concatenate([self.z, z])
        self.log_like = np.concatenate([self.log_like, new.log_like[live]])
        ratios, prior = np.empty((len(self.rounds) + 1, len(self.z))), log_prior(self.z)
        ratios[:-1, :old] = self._ratios
        for t, past in enumerate(self.rounds):
            ratios[t, old:] = log_density(past.layers, z) - prior[old:]
        ratios[-1] = log_density(new.layers, self.z) - prior
        self._ratios, self.rounds, self._rows = ratios, [*self.rounds, new], [*self._rows, len(z)]
        terms = (ratios + np.log([[len(past.z)] for past in self.rounds])).T
        self._base = -terms.max(axis=1) - np.log(row_weights(terms).sum(axis=1))
        own = np.full(len(live), -math.inf)
        own[live] = new.log_like[live] - ratios[-1, old:]
        return own

    def log_weights(self, beta: float = 1.0) -> Floats:
        """For the likelihood to the power ``beta``, over its largest value."""
        return self._base + beta * np.maximum(self.log_like - self.log_like.max(), -1e300)

    def log_z(self) -> float:
        return log_sums(self.log_weights())[0] + float(self.log_like.max())

    def ess(self, beta: float) -> float:
        """Without regard to a few stray weights, which would hold the power back for long."""
        logs = self.log_weights(beta)
        place = max(len(logs) - 1 - _STRAYS, 0)
        return log_sums(np.minimum(logs, np.partition(logs, place)[place]))[1]

    def next_beta(self, beta: float, ess: float) -> float:
        """The largest power up to 1 that keeps this effective sample size."""
        if self.ess(1.0) >= ess:
            return 1.0
        low, high = math.log(max(beta, 1e-305)), 0.0
        while high - low > 0.004:
            middle = (low + high) / 2
            low, high = (middle, high) if self.ess(math.exp(middle)) >= ess else (low, middle)
        return max(math.exp(low), beta)

    def missed(self, weight: float) -> Floats:
        """Each round's share of the posterior where its weights would be this many times Z."""
        beyond = self.log_like - self._ratios > self.log_z() + math.log(weight)
        return np.einsum("ts,s->t", beyond, normalised(self.log_weights()))
