"""A round's proposal: a few layers, each a Student-t mixture in coordinates of its own."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from ..._base.types import Floats
from ..._fitting.marginals import MarginalMap
from ..._fitting.mixture import Mixture
from ..._proposals.access import draw_from
from ..._proposals.student import StudentT
from ..._statistics.logspace import systematic
from ..._weighting.weights import mixture_logpdf

_WIDE_SHARE, _WIDE_DF, _WIDE_SCALE = 0.1, 3.0, 1.5  # heavy-tailed copies of the components
_EVEN_SHARE = 0.1  # of the weight is spread evenly, so that no component starves


def log_prior(z: Floats) -> Floats:
    return -0.5 * (np.einsum("sk,sk->s", z, z) + z.shape[1] * math.log(2 * math.pi))


def turned(z: Floats, turn: Floats) -> Floats:
    """Periodic coordinates moved round by these shares of a turn, which keeps the prior."""
    if not turn.any():
        return z
    z, columns = z.copy(), np.flatnonzero(turn)
    z[:, columns] = ndtri(np.clip((ndtr(z[:, columns]) + turn[columns]) % 1, 2e-16, 1 - 2e-16))
    return z


@dataclasses.dataclass(frozen=True, eq=False)
class Layer:
    """A density of the scores: they are turned, then bent, and then follow a mixture."""

    role: str
    share: float
    turn: Floats
    bend: MarginalMap | None
    fit: Mixture
    """What the next fit starts from. The fields below say what is drawn."""
    weights: Floats
    """``(C, K)``: C copies of each component."""
    scales: Floats
    """``(C,)`` factors of the covariances."""
    df: Floats
    """``(C,)``"""

    @classmethod
    def around(
        cls, fit: Mixture, role: str, share: float, turn: Floats, bend: MarginalMap | None = None
    ) -> "Layer":
        even = np.sqrt(fit.weights) / np.sqrt(fit.weights).sum()
        body = (1 - _EVEN_SHARE) * fit.weights / fit.weights.sum() + _EVEN_SHARE * even
        weights = np.array([(1 - _WIDE_SHARE) * body, _WIDE_SHARE * even])
        df = np.array([2 * len(turn) + 10, _WIDE_DF])
        return cls(role, share, turn, bend, fit, weights, np.array([1, _WIDE_SCALE]), df)

    @classmethod
    def prior(cls, dim: int) -> "Layer":
        one = np.ones(1)
        fit = Mixture(one, np.zeros((1, dim)), np.eye(dim)[None])
        return cls("prior", 1.0, np.zeros(dim), None, fit, one[None], one, np.array([math.inf]))

    @functools.cached_property
    def _components(self) -> StudentT:
        (copies, size), (_, mean, cov) = self.weights.shape, self.fit
        shape = np.concatenate([scale * cov for scale in self.scales])
        return StudentT(np.tile(mean, (copies, 1)), shape, df=np.repeat(self.df, size))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        y = draw_from(self._components, systematic(self.weights.ravel(), count, rng.random()), rng)
        return turned(y if self.bend is None else self.bend.backward(y), -self.turn)

    def log_density(self, z: Floats) -> Floats:
        y = turned(z, self.turn)
        change = 0.0 if y is z else log_prior(z) - log_prior(y)
        if self.bend is not None:
            y, log_jacobian = self.bend.forward(y)
            change = change + log_jacobian
        return mixture_logpdf(y, self._components, self.weights.ravel()) + change


def draw(layers: Sequence[Layer], count: int, rng: np.random.Generator) -> Floats:
    """Each layer gives its share of the points, to within one; their order is random."""
    chosen = systematic(np.array([layer.share for layer in layers]), count, rng.random())
    counts = np.bincount(chosen, minlength=len(layers))
    parts = [layer.draw(n, rng) for layer, n in zip(layers, counts, strict=True) if n]
    return np.concatenate(parts)[rng.permutation(count)]


def log_density(layers: Sequence[Layer], z: Floats) -> Floats:
    terms = (layer.log_density(z) + math.log(layer.share) for layer in layers)
    return functools.reduce(np.logaddexp, terms) if len(z) else np.empty(0)
