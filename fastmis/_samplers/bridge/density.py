"""One density for some of the draws, from the shared fit."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._fitting.em import optimism
from ..._fitting.marginals import MarginalMap, fit_marginals
from ..._fitting.mixture import Mixture, as_proposal, fit_mixture
from ..._proposals.access import draw_from
from ..._weighting.weights import mixture_logpdf

_MOST_ROWS = 20_000  # for one fit
_THINNEST = 1e-14  # variance, relative to the widest direction's


class Frame(NamedTuple):
    """Coordinates for the fit: a map of each one, if any, and then uncorrelated axes.

    Where draws are few the fit leans towards a round shape, which would blur a thin posterior.
    """

    marginals: MarginalMap | None
    axes: Floats
    sd: Floats

    @classmethod
    def of(cls, z: Floats, marginals: MarginalMap | None) -> "Frame":
        y = z if marginals is None else marginals.forward(z)[0]
        y = y - y.mean(axis=0)
        variances, axes = np.linalg.eigh(np.einsum("si,sj->ij", y, y) / len(y))
        return cls(marginals, axes, np.sqrt(np.maximum(variances, _THINNEST * variances[-1] or 1)))

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        y, log_jacobian = (z, 0.0) if self.marginals is None else self.marginals.forward(z)
        return np.einsum("si,ij->sj", y, self.axes / self.sd), log_jacobian - np.log(self.sd).sum()

    def backward(self, u: Floats) -> Floats:
        y: Floats = np.einsum("sj,ij->si", u, self.axes * self.sd)
        return y if self.marginals is None else self.marginals.backward(y)


class Density(NamedTuple):
    """A mixture of normals in a frame."""

    mixture: Mixture
    frame: Frame

    def logpdf(self, z: Floats) -> Floats:
        u, log_jacobian = self.frame.forward(z)
        return mixture_logpdf(u, as_proposal(self.mixture)) + log_jacobian

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        origin = np.zeros(count, np.intp)
        return self.frame.backward(draw_from(as_proposal(self.mixture), origin, rng))

    def merit(self, z: Floats) -> float:
        """The mean log density to expect of new draws, from the independent ones it was fit to."""
        weights = self.mixture.weights
        flattery = optimism(weights, weights * len(z), z.shape[1]).sum()
        if self.frame.marginals is not None:
            slopes = self.frame.marginals.slopes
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
    many, equal = _every(z, time / 10), np.ones(len(few))
    frames = [Frame.of(many, None)]
    if (marginals := fit_marginals(few, equal)) is not None:
        frames.append(Frame.of(many, marginals))
    fits = [Density(fit_mixture(frame.forward(few)[0], equal, rng), frame) for frame in frames]
    mixture, frame = max(fits, key=lambda density: density.merit(few))
    if len(many) > len(few):
        u, size = frame.forward(many)[0], len(mixture.weights)
        mixture = fit_mixture(u, np.ones(len(u)), rng, components=size, start=mixture)
    return Density(mixture, frame)
