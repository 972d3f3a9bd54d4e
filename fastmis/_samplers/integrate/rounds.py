"""The record of one batch of likelihood calls. A run is its rounds, and nothing else."""

import dataclasses
from typing import Self

import numpy as np

from ..._base.types import Bools, Floats, Plain
from ..._fitting.marginals import MarginalMap
from ..._fitting.mixture import Mixture
from .layers import Layer


@dataclasses.dataclass(frozen=True, eq=False)
class Round:
    stage: str
    """``"prior"``, ``"temper"``, ``"search"`` or ``"final"``."""
    z: Floats
    """``(n, d)`` normal scores."""
    limit: float
    """Points with a larger score count as having no likelihood, and are not evaluated."""
    beta: float = 1.0
    """The power of the likelihood that the proposal was fitted for."""
    layers: tuple[Layer, ...] = ()
    """The proposal; none in the search."""
    seed: int = 0
    """Of the search that this round belongs to."""
    searched: tuple[float, int] | None = None
    """If a search ended just before: the hidden mass and the number of modes that it found."""
    log_like: Floats = dataclasses.field(default_factory=lambda: np.empty(0))

    @property
    def called(self) -> Bools:
        return np.abs(self.z).max(axis=1) <= self.limit

    def to_plain(self) -> Plain:
        layers = [
            {field.name: getattr(layer, field.name) for field in dataclasses.fields(layer)}
            | {"fit": list(layer.fit), "bend": layer.bend and list(layer.bend)}
            for layer in self.layers
        ]
        return {**vars(self), "layers": layers}

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        layers = tuple(
            Layer(**p | {"fit": Mixture(*p["fit"]), "bend": p["bend"] and MarginalMap(*p["bend"])})
            for p in plain["layers"]
        )
        own = {field.name: plain[field.name] for field in dataclasses.fields(cls)}
        own["layers"] = layers
        return cls(**own)
