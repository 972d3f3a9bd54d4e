"""Another library's density, evaluated through its own methods."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import as_floats
from ..._base.types import Floats, Ints
from ..base import Family
from ..poles import with_poles


def overrides(obj: object, cls: type, *names: str) -> bool:
    """Whether a subclass or an attribute has replaced any of these methods of ``cls``."""
    return any(
        getattr(type(obj), name) is not getattr(cls, name) or name in getattr(obj, "__dict__", ())
        for name in names
    )


class Foreign(Family):
    """One proposal. ``logpdf`` takes ``(S, d)`` points, and ``draw`` a count and a generator."""

    def __init__(
        self,
        dim: int,
        logpdf: Callable[[Floats], ArrayLike],
        draw: Callable[[int, np.random.Generator], ArrayLike],
        centre: Callable[[], ArrayLike] | None = None,
        support: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        self._dim, self._density, self._sampler = dim, logpdf, draw
        self._find_centre, self._bounds = centre, support

    def __len__(self) -> int:
        return 1

    @property
    def dim(self) -> int:
        """The dimension d."""
        return self._dim

    def _draw(self, origin: Ints, rng: np.random.Generator) -> Floats:
        x = as_floats(self._sampler(len(origin), rng), "a proposal's draws", copy=True)
        return x.reshape(len(origin), self._dim)

    def _logpdf(self, x: Floats, j: int) -> Floats:
        def density(points: Floats) -> Floats:
            return as_floats(self._density(points), "a proposal's log density")

        return with_poles(density, x, *self._support(), anywhere=True)

    @functools.cached_property
    def _centre(self) -> Floats:
        centre = np.zeros(self._dim) if self._find_centre is None else self._find_centre()
        return np.nan_to_num(as_floats(centre, "centre").reshape(1, self._dim))

    def _centres(self) -> Floats:
        return self._centre

    def _support(self) -> tuple[Floats, Floats]:
        return np.full((1, self._dim), self._bounds[0]), np.full((1, self._dim), self._bounds[1])
