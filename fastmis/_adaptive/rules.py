"""The update rules: from the run so far to the next population."""

import dataclasses

import numpy as np

from .._logspace import pick, row_weights
from .._proposals.base import Proposals
from .._weights import log_weights
from .fit import refit
from .run import Run


@dataclasses.dataclass(frozen=True)
class PMC:
    """Move the means to samples picked by weight. Without a positive weight, a mean stays."""

    resampling: str

    def __call__(self, run: Run, rng: np.random.Generator) -> Proposals:
        q, x, logs = run.proposals, run.samples[-1], run.log_weights[-1]
        uniforms = rng.random(len(x))
        if self.resampling == "global":
            weights = row_weights(logs.reshape(1, -1))[0]
            return q._moved(x.reshape(-1, q.dim)[pick(weights, uniforms)]) if weights.any() else q
        cumulative = row_weights(logs).cumsum(axis=1)
        total = cumulative[:, -1:]
        chosen = (cumulative > uniforms[:, None] * total).argmax(axis=1)
        return q._moved(np.where(total > 0, x[np.arange(len(x)), chosen], q._centres()))


@dataclasses.dataclass(frozen=True)
class APIS:
    """After each epoch, move each mean to the average of its own draws under its own weights."""

    epoch: int

    def __call__(self, run: Run, rng: np.random.Generator) -> Proposals:
        q = run.proposals
        if run.iterations % self.epoch:
            return q
        x, values = run.samples[-self.epoch :], run.log_target[-self.epoch :]
        x, alone = x.swapaxes(0, 1).reshape(len(q), -1, q.dim), np.arange(len(q))
        origin = np.repeat(alone, x.shape[1])
        own = log_weights(
            x.reshape(-1, q.dim), values.swapaxes(0, 1).ravel(), q, partition=alone, origin=origin
        )
        weights, mean = row_weights(own.reshape(len(q), -1)), q._centres()
        step = np.einsum("js,jsk->jk", weights, x - mean[:, None])
        return q._moved(mean + step / np.maximum(weights.sum(axis=1, keepdims=True), 1))


@dataclasses.dataclass(frozen=True)
class AMIS:
    """Fit means and covariances to all the samples so far."""

    components: int

    def __call__(self, run: Run, rng: np.random.Generator) -> Proposals:
        q, logs = run.proposals, run.log_weights.ravel()
        live = logs > -np.inf
        if not live.any():
            return q
        x = run.samples.reshape(-1, q.dim)
        if not live.all():
            x, logs = x[live], logs[live]
        return refit(q, x, logs, self.components, run.samples[-1].reshape(-1, q.dim), rng)
