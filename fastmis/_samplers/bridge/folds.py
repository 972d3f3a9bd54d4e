"""A density for each run of the draws, fitted to the others, and new points from those densities.

A draw would look too likely under a density that was fitted to it, or to its neighbours in the
chain, and log Z would come out low.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Ints
from ..._fitting.em import optimism
from ..._fitting.marginals import MarginalMap, fit_marginals
from ..._fitting.mixture import Mixture, as_proposal, fit_mixture
from ..._proposals.access import draw_from
from ..._statistics.chains import Chains
from ..._weighting.weights import mixture_logpdf

FOLDS = 4
_MOST_ROWS = 20_000  # for one fit


class Density(NamedTuple):
    """A mixture of normals, after a map of each coordinate if there is one."""

    mixture: Mixture
    marginals: MarginalMap | None

    def logpdf(self, z: Floats) -> Floats:
        y, log_jacobian = (z, 0.0) if self.marginals is None else self.marginals.forward(z)
        return mixture_logpdf(y, as_proposal(self.mixture)) + log_jacobian

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        y = draw_from(as_proposal(self.mixture), np.zeros(count, np.intp), rng)
        return y if self.marginals is None else self.marginals.backward(y)

    def merit(self, z: Floats) -> float:
        """The mean log density to expect of new draws, from the independent ones it was fit to."""
        weights = self.mixture.weights
        flattery = optimism(weights, weights * len(z), z.shape[1]).sum()
        if self.marginals is not None:
            slopes = self.marginals.slopes
            flattery += slopes[np.ptp(slopes, axis=1) > 1e-6 * slopes[:, 0]].size / len(z)
        return float(self.logpdf(z).mean() - flattery)


def _every(z: Floats, step: float) -> Floats:
    return z[np.arange(0, len(z) - 0.5, max(step, 1.0, len(z) / _MOST_ROWS)).astype(np.intp)]


def fit_density(z: Floats, time: float, rng: np.random.Generator) -> Density:
    """For draws of which ``time`` are worth one.

    The form is chosen on thinned draws, or each wander of the chain would get a component. It is
    then adjusted to more of them.
    """
    few = _every(z, min(time / 2, len(z) / (2 * (z.shape[1] + 2))))
    equal = np.ones(len(few))
    best = Density(fit_mixture(few, equal, rng), None)
    if (marginals := fit_marginals(few, equal)) is not None:
        mapped = Density(fit_mixture(marginals.forward(few)[0], equal, rng), marginals)
        best = max(best, mapped, key=lambda density: density.merit(few))
    if len(many := _every(z, time / 10)) == len(few):
        return best
    y = many if best.marginals is None else best.marginals.forward(many)[0]
    size = len(best.mixture.weights)
    adjusted = fit_mixture(y, np.ones(len(y)), rng, components=size, start=best.mixture)
    return best._replace(mixture=adjusted)


def folds(chains: Chains, gap: float) -> Iterator[tuple[slice, Ints]]:
    """Runs of rows, each with the rows that are at least ``gap`` steps from it along a chain."""
    count = len(chains.chain)
    rows, gap = np.arange(count), min(math.ceil(gap), count // (2 * FOLDS))
    for start, stop in itertools.pairwise(np.arange(FOLDS + 1) * count // FOLDS):
        first, last = chains.chain[start], chains.chain[stop - 1]
        before = (rows < start - gap) | (chains.chain < first)
        after = (rows >= stop + gap) | (chains.chain > last)
        yield slice(start, stop), rows[before | after]


class Proposed(NamedTuple):
    """New points, and the log density of each draw and then each new point under its own fit."""

    z: Floats
    log_density: Floats
    """Times the fit's number of new points per draw."""


def propose(
    z: Floats, chains: Chains, times: Floats, count: int, rng: np.random.Generator
) -> Proposed:
    """``count`` new points for the draws z, whose coordinates have these autocorrelation times."""
    points, old, new = [], [], []
    sizes = np.diff(np.arange(FOLDS + 1) * count // FOLDS)
    for size, (held, rest) in zip(sizes, folds(chains, 2 * times.max()), strict=True):
        density = fit_density(z[rest], float(np.median(times)), rng)
        points.append(density.draw(size, rng))
        log_ratio = math.log(size / len(z[held]))
        old.append(density.logpdf(z[held]) + log_ratio)
        new.append(density.logpdf(points[-1]) + log_ratio)
    return Proposed(np.concatenate(points), np.concatenate(old + new))
