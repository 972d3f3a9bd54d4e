"""SciPy's distributions as proposals. Call only once the user has imported ``scipy.stats``."""

import functools
from types import ModuleType
from typing import Any

import numpy as np

from ..._base.checks import as_log_mixture_weights
from ..._base.types import Floats
from ..base import Proposals
from ..combined import concatenate, mix
from ..gaussian import Gaussian
from ..student import StudentT
from ..uniform import Uniform
from .foreign import Foreign


def _columns(*parameters: Any) -> list[Floats]:
    """SciPy's array parameters are a batch of one-dimensional distributions: one row each."""
    arrays = np.broadcast_arrays(*parameters)
    if arrays[0].ndim > 1 and arrays[0].shape[1:] != (1,):
        raise ValueError(
            "proposals: a univariate SciPy distribution may have scalar or (N,) parameters, "
            f"not shape {arrays[0].shape}"
        )
    return [array.reshape(-1, 1) for array in arrays]


def _classic_draw(frozen: Any, count: int, rng: np.random.Generator) -> Any:
    return frozen.rvs(size=count, random_state=rng)


def _modern_draw(distribution: Any, count: int, rng: np.random.Generator) -> Any:
    return distribution.sample(count, rng=rng)


def _univariate(distribution: Any, draw: Any) -> Foreign:
    low, high = distribution.support()
    if np.ndim(low):
        raise TypeError(f"proposals: pass {distribution} as a list of scalar distributions")
    if not low < high:
        raise ValueError("proposals: a SciPy distribution has invalid parameters")
    sampler = functools.partial(draw, distribution)
    return Foreign(1, distribution.logpdf, sampler, distribution.median, (float(low), float(high)))


def _from_frozen(frozen: Any, stats: ModuleType) -> Proposals:
    family = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    try:
        *shapes, loc, scale = columns = _columns(*(given[name] for name in names))
    except KeyError as error:
        raise ValueError(f"proposals: the SciPy distribution lacks its {error}") from None
    if type(family) is type(stats.norm):
        return Gaussian(loc, scale=scale)
    if type(family) is type(stats.t):
        return StudentT(loc, scale=scale, df=shapes[0][:, 0])
    if type(family) is type(stats.uniform):
        return Uniform(loc, loc + scale)
    if np.ndim(frozen.support()[0]) == 0:
        return _univariate(frozen, _classic_draw)
    return concatenate([_univariate(family(*row), _classic_draw) for row in np.hstack(columns)])


@functools.cache
def _frozen_types(stats: ModuleType) -> tuple[type, type]:
    return type(stats.multivariate_normal()), type(stats.multivariate_t())


def _from_modern(obj: Any, stats: ModuleType) -> Proposals | None:
    """The distribution objects of SciPy 1.15 and later, whose base classes are not exported."""
    if "ContinuousDistribution" in [cls.__name__ for cls in type(obj).__mro__]:
        if type(obj) in (stats.Normal, type(stats.Normal())):
            mean, scale = _columns(obj.mean(), obj.standard_deviation())
            return Gaussian(mean, scale=scale)
        if type(obj) is stats.Uniform:
            return Uniform(*_columns(*obj.support()))
        return _univariate(obj, _modern_draw)
    if type(obj) is stats.Mixture:
        components: list[Any] = [_from_modern(part, stats) for part in obj.components]
        return mix(concatenate(components), as_log_mixture_weights(obj.weights, len(components)))
    return None


def from_scipy(obj: Any, stats: ModuleType) -> Proposals | None:
    normal, student = _frozen_types(stats)
    one: Any = obj
    if type(obj) is normal:
        return Gaussian(one.mean, one.cov)
    if type(obj) is student:
        return StudentT(one.loc, one.shape, df=one.df)
    if isinstance(obj, stats.gaussian_kde):
        kernels = Gaussian(obj.dataset.T, obj.covariance)
        return mix(kernels, as_log_mixture_weights(obj.weights, obj.n))
    if isinstance(getattr(obj, "dist", None), stats.rv_continuous):
        return _from_frozen(obj, stats)
    if isinstance(obj, stats.rv_continuous) and not obj.shapes:
        return _from_frozen(obj(), stats)
    return _from_modern(obj, stats) if hasattr(stats, "Mixture") else None
