"""The update rules: from the run so far to the next population."""

import dataclasses

import numpy as np

from ..._fitting.fit import refit
from ..._fitting.mixture import Components
from ..._kernels.arrays.picking import pick_points
from ..._proposals.access import centres_of, moved
from ..._proposals.base import Proposals
from ..._statistics.logspace import row_weights
from ..._weighting.groups import NO_FACTOR, log_densities
from ..._weighting.pairs import own_groups
from ..._weighting.weights import divide
from .run import Run


@dataclasses.dataclass(frozen=True)
class PMC:
    """Move the means to samples picked by weight. Without a positive weight, a mean stays."""

    resampling: str

    def __call__(self, run: Run, rng: np.random.Generator) -> Proposals:
        q, x, logs = run.proposals, run.samples[-1], run.log_weights[-1]
        rows, mean = len(x) if self.resampling == "local" else 1, centres_of(q).copy()
        uniforms = rng.random((rows, len(x) // rows))
        pick_points(logs.reshape(rows, -1), uniforms, x.reshape(-1, x.shape[2]), mean)
        return moved(q, mean)


@dataclasses.dataclass(frozen=True)
class APIS:
    """After each epoch, move each mean to the average of its own draws under its own weights."""

    epoch: int

    def __call__(self, run: Run, rng: np.random.Generator) -> Proposals:
        q = run.proposals
        if run.iterations % self.epoch:
            return q
        count, mean = len(q), centres_of(q)
        x = run.samples[-self.epoch :].swapaxes(0, 1).reshape(count, -1, q.dim)
        values = run.log_target[-self.epoch :].swapaxes(0, 1).ravel()
        own = log_densities(q, x.reshape(-1, q.dim), own_groups(count, x.shape[1]), NO_FACTOR)
        weights = row_weights(divide(values, own).reshape(count, -1))
        step = np.einsum("js,jsk->jk", weights, x - mean[:, None])
        return moved(q, mean + step / np.maximum(weights.sum(axis=1, keepdims=True), 1))


@dataclasses.dataclass(frozen=True)
class AMIS:
    """Fit means and covariances to all the samples so far."""

    components: Components

    def __call__(self, run: Run, rng: np.random.Generator) -> Proposals:
        q, logs = run.proposals, run.log_weights.ravel()
        live = logs > -np.inf
        if not live.any():
            return q
        x = run.samples.reshape(-1, q.dim)
        if not live.all():
            x, logs = x[live], logs[live]
        return refit(q, x, logs, self.components, run.samples[-1].reshape(-1, q.dim), rng)
