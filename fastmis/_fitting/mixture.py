"""A Gaussian mixture for weighted samples, and the proposal that draws from it."""

import math
from typing import Literal

import numpy as np

from .._base.types import Floats
from .._proposals.base import Proposals
from .._proposals.combined import mix
from .._proposals.gaussian import Gaussian
from .._proposals.student import StudentT
from .._statistics.estimates import weighted_mean
from .._statistics.logspace import systematic
from .em import Cloud, Fit, Mixture
from .moves import merged, seeded, split

__all__ = ["Components", "Mixture", "as_proposal", "fit_mixture", "thinned"]

Components = int | Literal["auto"]

_MOST_COMPONENTS = 96
_MOST_STEPS = 30
_ROWS_PER_PARAMETER = 100  # more rows than this are thinned by resampling...
_ROWS_PER_ESS = 4  # ...and so are those that add next to nothing to the effective sample size
_AUTO_ROWS = 20_000


def thinned(
    x: Floats, weights: Floats, most: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Rows with weight, at most ``most`` of them. A chain's repeats count as one heavier row."""
    ess = 1 / float(np.einsum("i,i", weights, weights))
    most = min(most, math.ceil(_ROWS_PER_ESS * ess) + 200)
    if len(x) > most:
        weights = np.bincount(systematic(weights, most, rng.random()), minlength=len(x)) / most
    x, weights = x[weights > 0], weights[weights > 0]
    starts = np.flatnonzero(np.concatenate([[True], (x[1:] != x[:-1]).any(axis=1)]))
    return x[starts], np.add.reduceat(weights, starts)


def _grown(cloud: Cloud, start: Mixture, passes: int, rng: np.random.Generator) -> Fit:
    """Merge and split, by turns, for as long as new samples would be the likelier for it."""
    fit = cloud.improve(start, _MOST_STEPS)
    for _ in range(passes):
        before = fit
        if (fewer := merged(cloud, fit)) is not None:
            fit = cloud.improve(fewer, _MOST_STEPS)
        if (more := split(cloud, fit, _MOST_COMPONENTS - len(fit.counts), rng)) is not None:
            fit = max(fit, cloud.improve(more, _MOST_STEPS), key=Fit.merit)
        if not fit.merit() > before.merit():
            break
    return fit


def fit_mixture(
    x: Floats,
    weights: Floats,
    rng: np.random.Generator,
    *,
    components: Components = "auto",
    start: Mixture | None = None,
) -> Mixture:
    """Fit ``(S, d)`` points with ``(S,)`` non-negative weights of any positive total.

    With ``"auto"`` the number of components is the one that should suit new samples best.
    ``start`` is an earlier fit to similar samples. It saves most of the time, as it is only
    adjusted, and its covariances fill in where the samples are too few to give their own.
    """
    dim, weights = x.shape[1], weights / weights.sum()
    each = _ROWS_PER_PARAMETER * (dim + 1) * (dim + 2) // 2
    most = max(_AUTO_ROWS, each) if components == "auto" else each * components
    x, weights = thinned(x, weights, most, rng)
    centre = weighted_mean(weights, x)
    x = x - centre
    sd = np.sqrt(np.einsum("s,sk,sk->k", weights, x, x))
    sd = np.where(sd > 0, sd, 1.0 if start is None else np.sqrt(np.diag(start.overall_cov())))
    cloud = Cloud(x / sd, weights)
    warm = None if start is None else start.rescaled(1 / sd, -centre / sd)
    single = Mixture(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None])
    if components != "auto":
        starts = [seeded(cloud, components, rng)]
        starts += [warm] if warm is not None and len(warm.weights) == components else []
        fit = max((cloud.improve(one, _MOST_STEPS) for one in starts), key=lambda f: f.score)
    elif warm is not None:
        fit = _grown(cloud, warm, 1 if len(warm.weights) > 4 else 3, rng)
        if len(fit.counts) > 1:
            fit = max(fit, cloud.improve(single, 1), key=Fit.merit)
    else:
        fit = _grown(cloud, single, 12, rng)
        if len(fit.counts) > 2:  # splitting can strand a component across several modes
            fresh = _grown(cloud, seeded(cloud, len(fit.counts), rng), 4, rng)
            fit = max(fit, fresh, key=Fit.merit)
    return fit.mixture.rescaled(sd, centre)


def as_proposal(mixture: Mixture, df: float = math.inf) -> Proposals:
    """One proposal. With a finite ``df``, Student-ts take the covariances as their shapes."""
    weights, mean, cov = mixture
    family = Gaussian(mean, cov) if df == math.inf else StudentT(mean, cov, df=df)
    return mix(family, np.log(weights / weights.sum()))
