"""SciPy's circular distributions, whose ``rvs`` wraps its draws while ``logpdf`` does not."""

import dataclasses
import math
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.types import Floats

_TURN = 2 * math.pi
_MOST_TURNS = 1000


@dataclasses.dataclass(frozen=True)
class Wrapped:
    """The density of what is drawn: one period of ``line``, wound round the circle from ``low``."""

    line: Any
    start: float
    width: float
    low: float

    def support(self) -> tuple[float, float]:
        first = self.low + (self.start - self.low) % _TURN
        if first + self.width <= self.low + _TURN:
            return first, first + self.width
        return self.low, self.low + _TURN

    def median(self) -> float:
        return self.low + (self.start + self.width / 2 - self.low) % _TURN

    def rvs(self, size: int, random_state: np.random.Generator) -> ArrayLike:
        return self.line.rvs(size=size, random_state=random_state)

    def logpdf(self, x: Floats) -> Floats:
        total, offset = np.full(x.shape, -math.inf), (x - self.start) % _TURN
        for turn in range(math.ceil(self.width / _TURN)):
            along = offset + turn * _TURN
            values = self.line.logpdf(self.start + along)
            total = np.logaddexp(total, np.where(along <= self.width, values, -math.inf))
        return np.where((x >= self.low) & (x <= self.low + _TURN), total, -math.inf)


def as_drawn(distribution: Any, family: Any, loc: float, scale: float, stats: ModuleType) -> Any:
    """``distribution``, a member of ``family``; or its `Wrapped` form, if its draws are wrapped."""
    for circular, low in ((stats.vonmises, -math.pi), (stats.wrapcauchy, 0.0)):
        wrapping = vars(type(circular)).get("rvs")  # older versions of SciPy have none
        if type(family).rvs is wrapping and scale > 0:
            if scale > _MOST_TURNS:
                raise ValueError(
                    f"proposals: {family.name} wraps its draws round the circle, so its scale "
                    f"must be at most {_MOST_TURNS}, not {scale}"
                )
            return Wrapped(distribution, loc + low * scale, _TURN * scale, low)
    return distribution
