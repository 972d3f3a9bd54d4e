"""pypmc's densities as proposals. Call only once the user has imported ``pypmc``."""

import functools
import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ..._base.checks import as_floats, as_log_mixture_weights
from ..._base.types import Floats
from ..base import Proposals
from ..combined import concatenate, mix
from ..gaussian import Gaussian
from ..student import StudentT
from .foreign import Foreign, overrides


def _evaluates_as(obj: Any, cls: Any) -> bool:
    """Whether ``obj`` is a ``cls`` whose evaluation no subclass or attribute has replaced."""
    return isinstance(obj, cls) and not overrides(obj, cls, "evaluate", "multi_evaluate")


def is_plain_mixture(obj: Any, density: ModuleType) -> bool:
    return _evaluates_as(obj, density.mixture.MixtureDensity)


def _propose(obj: Any, count: int, rng: np.random.Generator) -> Any:
    # pypmc's densities are written against the legacy generator's methods.
    return obj.propose(count, np.random.RandomState(rng.integers(2**32, size=4)))


def through_its_methods(obj: Any, dim: int) -> Foreign:
    return Foreign(dim, obj.multi_evaluate, functools.partial(_propose, obj))


def from_pypmc_list(
    items: Sequence[Any], density: ModuleType, dim: int | None = None, *, normalise: bool = True
) -> Proposals:
    """One proposal per item; each run of Gaussians or Student-ts is factorised as one stack.

    ``dim`` stands in where a user's density does not state its own. pypmc evaluates a mixture
    with its weights as they stand, and ``normalise=False`` does the same.
    """

    def kind(item: Any) -> tuple[str, int]:
        size = getattr(item, "dim", 0) or dim
        if not size:
            raise ValueError(f"proposals: {type(item).__name__} must set its attribute dim")
        if _evaluates_as(item, density.gauss.Gauss):
            return "gauss", size
        if _evaluates_as(item, density.student_t.StudentT):
            return "student", size
        return "mixture" if is_plain_mixture(item, density) else "other", size

    def mixture(item: Any, size: int) -> Proposals:
        log_weights: Floats = as_log_mixture_weights(item.weights, len(item.components))
        if not normalise:
            log_weights += np.log(as_floats(item.weights, "weights").sum())
        return mix(
            from_pypmc_list(item.components, density, size, normalise=normalise), log_weights
        )

    populations: list[Proposals] = []
    for (name, size), group in itertools.groupby(items, kind):
        run = list(group)
        if name == "gauss":
            populations.append(Gaussian([c.mu for c in run], [c.sigma for c in run]))
        elif name == "student":
            mean, shape = [c.mu for c in run], [c.sigma for c in run]
            populations.append(StudentT(mean, shape, df=[c.dof for c in run]))
        else:
            convert = mixture if name == "mixture" else through_its_methods
            populations += [convert(item, size) for item in run]
    return concatenate(populations)
