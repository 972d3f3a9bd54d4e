"""The prior, as a map from a standard normal to the caller's parameters.

The sampler works on the normal's side, where there are no walls. Each tail of a distribution is
reached from its own end, so that neither loses digits.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..._base.checks import as_count, as_floats, first_row
from ..._base.types import Floats, Ints
from .marginal import Marginal, as_marginal

PriorLike = Sequence[object] | Mapping[str, object] | Callable[[Floats], object]

_CUBE_REACH = np.array([[-37.0], [8.0]])  # beyond these, a probability rounds to 0 or 1


@dataclasses.dataclass(frozen=True)
class Independent:
    """One distribution or fixed number per parameter."""

    entries: tuple[Marginal | float, ...]
    names: tuple[str, ...] | None

    @property
    def free(self) -> list[int]:
        return [k for k, entry in enumerate(self.entries) if isinstance(entry, Marginal)]

    @property
    def reach(self) -> Floats:
        """``(2, d)`` limits of the normal scores that can be told apart."""
        return np.array([entry.reach for entry in self.entries if isinstance(entry, Marginal)]).T

    def parameters(self, z: Floats) -> Floats:
        x, columns = np.empty((len(z), len(self.entries))), iter(z.T)
        for k, entry in enumerate(self.entries):
            x[:, k] = entry.at(next(columns)) if isinstance(entry, Marginal) else entry
        return x

    def log_density(self, x: Floats) -> Floats:
        pairs = zip(self.entries, x.T, strict=True)
        return np.sum([q.log_density(v) for q, v in pairs if isinstance(q, Marginal)], axis=0)


@dataclasses.dataclass(frozen=True)
class Transformed:
    """The caller's own function from the unit cube."""

    transform: Callable[[Floats], Any]
    dim: int
    vectorized: bool
    names = None

    @property
    def free(self) -> list[int]:
        return list(range(self.dim))

    @property
    def reach(self) -> Floats:
        return np.repeat(_CUBE_REACH, self.dim, axis=1)

    def parameters(self, z: Floats) -> Floats:
        u = ndtr(np.clip(z, *_CUBE_REACH))
        given = u.copy()  # transforms written for nested samplers often work in place
        found = self.transform(given) if self.vectorized else [self.transform(v) for v in given]
        x = as_floats(found, "prior's values", copy=True)
        x = x[:, None] if self.dim == 1 and x.ndim == 1 else x
        if x.ndim != 2 or len(x) != len(u) or x.shape[1] < self.dim:
            raise ValueError(
                f"prior must map shape {u.shape} to the same shape, not to {x.shape}; a function "
                "of a single point needs vectorized=False"
            )
        if not np.isfinite(x).all():
            i = first_row(~np.isfinite(x))
            k = first_row(~np.isfinite(x[i]))
            raise ValueError(f"prior gave {x[i, k]} for parameter {k} at u = {u[i]}")
        return x

    def log_density(self, x: Floats) -> Floats:
        """Of the cube's points: that of the parameters is not known."""
        return np.zeros(len(x))


Prior = Independent | Transformed


def _entry(value: object, label: str) -> Marginal | float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        return as_marginal(value, label)
    if not math.isfinite(value):
        raise ValueError(f"{label} must be finite to fix the parameter, not {value}")
    return float(value)


def as_prior(prior: PriorLike, dim: int | None, vectorized: bool) -> Prior:
    dim = None if dim is None else as_count(dim, "dim")
    if hasattr(prior, "rvs") or hasattr(prior, "icdf"):
        raise TypeError(
            "prior must be a list or dict with one distribution per parameter, so write [prior] "
            "for a single one; a joint prior needs a function from the unit cube, with dim"
        )
    if callable(prior):
        if dim is None:
            raise ValueError("dim, the number of parameters, is needed when prior is a function")
        return Transformed(prior, dim, bool(vectorized))
    if isinstance(prior, Mapping):
        if odd := [name for name in prior if not isinstance(name, str)]:
            raise TypeError(f"prior's keys must be the parameters' names, not {odd[0]!r}")
        found = Independent(tuple(_entry(v, f"prior[{k!r}]") for k, v in prior.items()), (*prior,))
    elif isinstance(prior, list | tuple | np.ndarray):
        found = Independent(tuple(_entry(v, f"prior[{k}]") for k, v in enumerate(prior)), None)
    else:
        raise TypeError(
            "prior must be a list or dict with an entry per parameter, or a function from the "
            f"unit cube, not {type(prior).__name__}"
        )
    if not found.free:
        raise ValueError(
            "prior must leave a parameter free: a number fixes one, and a range is a pair within "
            "the list, as in [(0, 1)]"
        )
    if dim not in (None, len(found.entries)):
        raise ValueError(f"dim is {dim}, but prior has {len(found.entries)} parameters")
    return found


def as_periodic(periodic: Iterable[int | str] | int | str, prior: Prior) -> Ints:
    """Their places among the free parameters."""
    count = prior.dim if isinstance(prior, Transformed) else len(prior.entries)
    places = set()
    for item in periodic if np.iterable(periodic) and not isinstance(periodic, str) else [periodic]:
        if isinstance(item, str) and item in (prior.names or ()):
            k = (prior.names or ()).index(item)
        elif isinstance(item, int | np.integer) and not isinstance(item, bool):
            if not -count <= item < count:
                raise ValueError(f"periodic lists {item}, but prior has {count} parameters")
            k = int(item) % count
        else:
            raise ValueError(f"periodic must list indices or names in prior, not {item!r}")
        entry = prior.entries[k] if isinstance(prior, Independent) else None
        if isinstance(entry, Marginal) and not math.isfinite(entry.high - entry.low):
            raise ValueError(f"periodic lists {item!r}, whose prior must then be bounded")
        if k in prior.free:
            places.add(prior.free.index(k))
    return np.array(sorted(places), np.intp)


def fingerprint(prior: Prior) -> list[str]:
    """What a checkpoint compares: the names, and the parameters at a few scores, rounded."""
    scores = np.array([-1.5, 0.25, 2.0])[:, None] + np.linspace(0, 0.5, len(prior.free))
    return [*(prior.names or ()), *(f"{v:.9g}" for v in prior.parameters(scores).ravel())]


@dataclasses.dataclass(frozen=True)
class ByName:
    """A likelihood that takes a dict, as one that takes rows. Workers can unpickle it."""

    log_likelihood: Callable[[dict[str, Floats]], ArrayLike]
    names: tuple[str, ...]

    def __call__(self, x: Floats) -> ArrayLike:
        return self.log_likelihood(dict(zip(self.names, x.T.copy(), strict=True)))
