"""Scouts: single Student-ts that adapt, in small rounds, to mass that the proposal misses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._fitting.em import Mixture, moments
from ..._fitting.fit import tempered
from ..._proposals.student import StudentT
from ..._statistics.logspace import log_sums
from ..._weighting.weights import mixture_logpdf
from .layers import Layer, log_density
from .walkers import Asking

_COVERED = math.log(8)  # the weight, over the evidence, at which half of a point counts as missed
_HIDDEN = math.log(60)
_SCOUT_ROUNDS = 25
_SUMMIT_ROUNDS, _SUMMIT_SHRINK = 20, 0.8


class Known(NamedTuple):
    """The proposal so far, and the evidence that it has seen."""

    layers: Sequence[Layer]
    log_z: float

    def excess(self, z: Floats, heights: Floats) -> Floats:
        """The log weights that the proposal would give, over the evidence."""
        return heights - log_density(self.layers, z) - self.log_z

    def missed(self, z: Floats, heights: Floats, log_mass: Floats) -> Floats:
        """The part of each point's mass, over the evidence, that the proposal does not cover."""
        return log_mass - self.log_z - np.logaddexp(0, 2 * (_COVERED - self.excess(z, heights)))


class Sighting(NamedTuple):
    """Points, the log posterior there, and the log of the mass that each stands for."""

    z: Floats
    heights: Floats
    log_mass: Floats


class Scout(NamedTuple):
    mean: Floats
    cov: Floats
    log_mass: float = -math.inf
    """Of what it saw that the proposal misses, over the evidence."""
    hidden: float = 0.0
    """The part of that mass which the proposal's draws would hardly ever meet."""


def as_mixture(scouts: Sequence[Scout]) -> Mixture:
    """Its weights are the scouts' masses, and do not sum to 1."""
    mean, cov, log_mass, _ = map(np.array, zip(*scouts, strict=True))
    return Mixture(np.exp(np.minimum(log_mass, 30)), mean, cov)


def _look(scout: Scout, count: int, rng: np.random.Generator) -> Asking[Sighting]:
    q = StudentT(scout.mean, scout.cov[None], df=len(scout.mean) + 5)
    z = q.draw(np.zeros(count, np.intp), rng=rng)
    heights = yield z
    return Sighting(z, heights, heights - mixture_logpdf(z, q) - math.log(count))


def summit(scout: Scout, known: Known, rng: np.random.Generator) -> Asking[Scout]:
    """Close in on the highest point, where a spike may hide that no draw would meet."""
    best, count = scout, 2 * len(scout.mean) + 12
    for _ in range(_SUMMIT_ROUNDS):
        seen = yield from _look(scout, count, rng)
        far = known.excess(seen.z, seen.heights) > _COVERED
        if far.any() and (mass := log_sums(known.missed(*seen))[0]) > best.log_mass:
            best = scout._replace(log_mass=mass)
        leaders = seen.z[np.argsort(-seen.heights, kind="stable")[: count // 4]]
        scout = Scout(leaders.mean(axis=0), scout.cov * _SUMMIT_SHRINK**2)
    return best


def settle(scout: Scout, known: Known, rng: np.random.Generator) -> Asking[Scout]:
    """Adapt until the scout suits what is missed, or the mass that it sees stops growing."""
    count, idle, best = 60 + 24 * len(scout.mean), 0, scout._replace(log_mass=-math.inf)
    for _ in range(_SCOUT_ROUNDS):
        seen = yield from _look(scout, count, rng)
        if not (live := seen.heights > -math.inf).any():
            scout = scout._replace(cov=scout.cov / 4)
            continue
        seen = Sighting(*(array[live] for array in seen))
        logs = known.missed(*seen)
        mass, ess = log_sums(logs)
        mean, cov = moments(seen.z, tempered(logs, len(logs) / 6), scout.cov)
        hidden = np.exp(np.minimum(logs, 30))[known.excess(seen.z, seen.heights) > _HIDDEN].sum()
        scout = Scout(mean, 0.6 * cov + 0.4 * scout.cov, mass, float(hidden))
        idle = 0 if mass > best.log_mass + 0.3 else idle + 1
        best = scout if mass > best.log_mass - 1 else best
        if idle >= 2 or ess > 0.4 * count:
            break
    return best
