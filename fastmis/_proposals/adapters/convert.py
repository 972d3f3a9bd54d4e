"""``as_proposals``. Other libraries are looked up among those already imported, never imported."""

import copy
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import as_log_mixture_weights
from ..base import Proposals
from ..combined import concatenate, mix
from ..gaussian import Gaussian
from .foreign import Foreign, overrides
from .from_pypmc import from_pypmc_list
from .from_scipy import from_scipy

_ACCEPTED = (
    "fastmis's Gaussian, StudentT, Uniform, Custom or mixture; a frozen SciPy "
    "multivariate_normal, multivariate_t, gaussian_kde or continuous univariate distribution; "
    "a pypmc density; a fitted scikit-learn GaussianMixture; or a list of any of these"
)


class _SciPy(Protocol):
    @property
    def logpdf(self) -> Callable[..., object]: ...


class _Pypmc(Protocol):
    @property
    def multi_evaluate(self) -> Callable[..., object]: ...


class _Sklearn(Protocol):
    @property
    def score_samples(self) -> Callable[..., object]: ...


ProposalsLike: TypeAlias = Proposals | _SciPy | _Pypmc | _Sklearn | Sequence["ProposalsLike"] | None
"""Whatever `as_proposals` takes. None is refused, but is in the type of a result's proposals."""


def _sklearn_draw(model: Any, count: int, rng: np.random.Generator) -> ArrayLike:
    seeded = copy.copy(model)
    seeded.random_state = int(rng.integers(2**32))
    return rng.permutation(seeded.sample(count)[0])  # they come sorted by component


def _from_sklearn(model: Any, plain: type) -> Proposals:
    if not hasattr(model, "means_"):
        raise ValueError("proposals: the GaussianMixture is not fitted; call its fit method first")
    if overrides(model, plain, "score_samples", "sample"):
        draw = functools.partial(_sklearn_draw, model)
        return Foreign(model.means_.shape[1], model.score_samples, draw)
    if model.covariance_type in ("full", "tied"):
        # Rounding leaves a float32 fit asymmetric, and scikit-learn reads the lower triangle.
        lower = np.tril(model.covariances_)
        components = Gaussian(model.means_, lower + np.tril(lower, -1).swapaxes(-1, -2))
    else:
        variances = np.asarray(model.covariances_, np.float64).reshape(len(model.means_), -1)
        components = Gaussian(model.means_, scale=np.sqrt(variances))
    return mix(components, as_log_mixture_weights(model.weights_, len(components)))


def as_proposals(obj: ProposalsLike) -> Proposals:
    """Proposals from fastmis, SciPy, pypmc or scikit-learn objects, or from a list of them.

    Every entry point calls this. A weighted mixture is one proposal and keeps its weights.
    Parameters are copied, so convert once if you use the same objects many times.
    """
    if isinstance(obj, Proposals):
        return obj
    if isinstance(obj, list | tuple):
        if not obj:
            raise ValueError("proposals must not be an empty list")
        return concatenate([as_proposals(item) for item in obj])
    density = sys.modules.get("pypmc.density")
    if density and isinstance(obj, density.base.ProbabilityDensity):
        return from_pypmc_list([obj], density)
    sklearn = sys.modules.get("sklearn.mixture")
    if sklearn and isinstance(obj, sklearn.GaussianMixture):
        return _from_sklearn(obj, sklearn.GaussianMixture)
    stats = sys.modules.get("scipy.stats")
    if stats and (converted := from_scipy(obj, stats)) is not None:
        return converted
    raise TypeError(f"proposals must be {_ACCEPTED}; got {type(obj).__name__}")


def mixture(components: ProposalsLike, weights: ArrayLike | None = None) -> Proposals:
    """A weighted mixture of ``components`` as a single proposal.

    ``weights`` has one non-negative entry per component and is scaled to sum to 1; by default
    all are equal. A draw picks its component at random.
    """
    population = as_proposals(components)
    n = len(population)
    return mix(population, as_log_mixture_weights(np.ones(n) if weights is None else weights, n))
