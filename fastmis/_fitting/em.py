"""Weighted moments, and a Gaussian mixture by weighted expectation-maximisation."""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Floats
from .._proposals.gaussian import Gaussian
from .._statistics.estimates import weighted_cov, weighted_mean
from .._statistics.logspace import pick, row_weights, systematic
from .._weighting.groups import each_density

_RIDGE = 1e-12  # relative to each variance: keeps a correlation matrix factorisable
_MOST_STEPS = 30
_SETTLED = 1e-3  # gain in mean log density per step
_ROWS_PER_PARAMETER = 100  # more rows than this are thinned by resampling


class Mixture(NamedTuple):
    weights: Floats
    mean: Floats
    cov: Floats

    def overall_cov(self) -> Floats:
        between = weighted_cov(self.weights, self.mean, weighted_mean(self.weights, self.mean))
        return between + np.einsum("k,kij->ij", self.weights, self.cov)

    def first(self, size: int) -> "Mixture":
        weights = self.weights[:size] + 1e-300
        return Mixture(weights / weights.sum(), self.mean[:size], self.cov[:size])


def moments(x: Floats, weights: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Mean and covariance under normalised weights; ``prior`` fills in where samples are few."""
    dim, mean = x.shape[1], weighted_mean(weights, x)
    trust = (dim / (dim + 1 / np.einsum("i,i", weights, weights))) ** 2
    cov = (1 - trust) * weighted_cov(weights, x, mean) + trust * prior
    return mean, cov * (1 + _RIDGE * dim * np.eye(dim))


def _seeded(
    x: Floats, weights: Floats, cov: Floats, size: int, rng: np.random.Generator
) -> Mixture:
    """Centres spread out as in greedy k-means++, under the weights."""
    scaled = (x - x[0]) / np.sqrt(np.diag(cov))

    def distances(row: int) -> Floats:
        return np.einsum("sk,sk->s", scaled - scaled[row], scaled - scaled[row])

    rows = [pick(weights, rng.random(1))[0]]
    nearest = distances(rows[0])
    for _ in range(size - 1):
        tried = pick(weights * (nearest + 1e-12), rng.random(4))
        options = [np.minimum(nearest, distances(row)) for row in tried]
        best = int(np.argmin([np.einsum("i,i", weights, option) for option in options]))
        rows, nearest = [*rows, tried[best]], options[best]
    width = max(float(np.einsum("i,i", weights, nearest)) / x.shape[1], 1e-6)
    covs = np.tile(np.diag(np.diag(cov)) * width, (size, 1, 1))
    return Mixture(np.full(size, 1 / size), x[rows], covs)


def _improved(x: Floats, weights: Floats, start: Mixture) -> tuple[float, Mixture]:
    """The mean log density that EM reaches from ``start``, and the fit."""
    fit, score = start, -math.inf
    for _ in range(_MOST_STEPS):
        terms = each_density(Gaussian(fit.mean, fit.cov), x, np.arange(len(fit.mean))).T
        terms += np.log(fit.weights)
        shares = row_weights(terms)
        totals = np.maximum(shares.sum(axis=1), 1)
        before, score = score, float(np.einsum("i,i", weights, terms.max(axis=1) + np.log(totals)))
        if not score - before > _SETTLED:
            break
        shares = shares.T * (weights / totals)
        masses = shares.sum(axis=1)
        mean, cov = fit.mean.copy(), fit.cov.copy()
        for k in np.flatnonzero(masses > 1e-100):  # a component with no samples stays as it is
            mean[k], cov[k] = moments(x, shares[k] / masses[k], start.cov[k])
        fit = Mixture(np.maximum(masses, 1e-100), mean, cov)
    return score, fit


def fit_mixture(
    x: Floats,
    weights: Floats,
    cov: Floats,
    size: int,
    warm: Mixture | None,
    rng: np.random.Generator,
) -> Mixture:
    """The better of two fits: from the last mixture, and from fresh centres.

    ``cov`` is the covariance of all the weighted samples.
    """
    dim = x.shape[1]
    most = _ROWS_PER_PARAMETER * size * (dim + 1) * (dim + 2) // 2
    if len(x) > most:
        rows, counts = np.unique(systematic(weights, most, rng.random()), return_counts=True)
        x, weights = x[rows], counts / most
    starts = [_seeded(x, weights, cov, size, rng), *([warm] if warm else [])]
    return max((_improved(x, weights, start) for start in starts), key=lambda pair: pair[0])[1]
