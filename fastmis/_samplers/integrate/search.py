"""The search for mass that the proposal misses: other modes, a spike, and thin arms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Ints
from ..._fitting.mixture import Mixture
from ..._proposals.gaussian import Gaussian
from ..._statistics.logspace import normalised, systematic
from ..._weighting.groups import each_density
from .layers import Layer, log_prior, turned
from .rounds import Round
from .scouts import Known, Scout, as_mixture, settle, summit
from .walkers import Asking, Walkers, explore, starts, walk
from .window import Window

_LEAST_MASS = math.log(1e-3)  # of a find, over the evidence so far
_MOST_MODES = 32
_PURSUERS, _SWEEPS, _MOST_LURE = 32, 3, math.log(1000)
_FAILURES = 2  # scouts that find nothing, in each sweep
_LEAD = math.log(10)  # the least weight, over the evidence, that is worth following up
HIDDEN_MASS = 0.002  # a search that finds no more than this has confirmed the proposal


class Outcome(NamedTuple):
    found: Mixture | None
    """Components weighted by the mass that they found, over the evidence so far."""
    hidden: float
    """How much of it the proposal's draws would hardly ever have met."""
    modes: int
    """How many of the finds were modes of their own."""


def _promising(walkers: Walkers, known: Known) -> list[Scout]:
    """A Metropolis step is about 2.4 / sqrt(d) of a mode's least width, which bounds its mass."""
    dim = walkers.z.shape[1]
    sd = walkers.step * math.sqrt(dim) / 2.4
    mass = walkers.height + dim * np.log(sd * math.sqrt(2 * math.pi * math.e)) - known.log_z
    hopeful = (mass > _LEAST_MASS - 10 - 3 * dim) & (known.excess(walkers.z, walkers.height) > -10)
    rows = [i for i in np.argsort(-mass, kind="stable") if hopeful[i]][:_MOST_MODES]
    return [Scout(walkers.z[i], sd[i] ** 2 * np.eye(dim)) for i in rows]


class _Finds:
    """The scouts that found mass, and the proposal that includes them."""

    def __init__(self, known: Known) -> None:
        self.scouts: list[Scout] = []
        self.known = self._base = known

    def nearest(self, z: Floats) -> tuple[Ints, Floats]:
        """The component in whose shape each point is likeliest, and its covariance."""
        layers = [layer for layer in self.known.layers if layer.bend is None]
        logs = [
            each_density(Gaussian(*q.fit[1:]), turned(z, q.turn), np.arange(len(q.fit.mean)))
            for q in layers
        ]
        owner = np.concatenate(logs).argmax(axis=0)
        return owner, np.concatenate([layer.fit.cov for layer in layers])[owner]

    def follow(self, start: Scout, rng: np.random.Generator) -> Asking[bool]:
        scout = yield from settle(start, self.known, rng)
        if scout.log_mass > _LEAST_MASS:
            self.scouts.append(scout)
            fit = as_mixture(self.scouts)
            layer = Layer.around(fit, "found", float(fit.weights.sum()), np.zeros(len(scout.mean)))
            self.known = self._base._replace(layers=(*self._base.layers, layer))
        return scout.log_mass > _LEAST_MASS


def _pursue(
    finds: _Finds, z: Floats, heights: Floats, steps: int, rng: np.random.Generator
) -> Asking[None]:
    """Let walkers seek out where the proposal falls short, and send scouts after them.

    Each scout that covers a stretch drives the walkers on, along an arm or down a neck.
    """
    dim = z.shape[1]

    def lure(z: Floats, heights: Floats) -> Floats:
        return np.clip(finds.known.excess(z, heights), -_MOST_LURE, _MOST_LURE)

    walkers = Walkers(z, heights, np.full(len(z), 1.5 / math.sqrt(dim)))
    for _ in range(_SWEEPS):
        shapes = finds.nearest(walkers.z)[1]
        roots = np.linalg.cholesky(shapes).astype(np.float64, copy=False)
        walkers = yield from walk(walkers, steps, rng, roots, lure)
        shapes *= np.minimum(walkers.step**2 * dim, 1)[:, None, None]  # in a spike, steps shrink
        before, failures = len(finds.scouts), 0
        open_ = np.ones(len(z), bool)
        while failures < _FAILURES:
            open_ &= finds.known.excess(*walkers[:2]) > _LEAD
            if not open_.any():
                break
            row = int(np.where(open_, walkers.height, -math.inf).argmax())
            open_[row] = False
            failures += not (yield from finds.follow(Scout(walkers.z[row], shapes[row]), rng))
        if sum(scout.hidden for scout in finds.scouts[before:]) <= HIDDEN_MASS / 4:
            return


def _outliers(finds: _Finds, z: Floats, heights: Floats, rng: np.random.Generator) -> Ints:
    """The worst covered rows of each component in turn, so that faint arms get their share."""
    order = np.argsort(-finds.known.excess(z, heights) - rng.gumbel(0, 0.5, len(z)), kind="stable")
    order = order[: 40 * _PURSUERS]
    owner, rank = finds.nearest(z[order])[0], np.empty(len(order))
    for k in np.unique(owner):
        rank[owner == k] = np.arange(np.count_nonzero(owner == k))
    return order[np.argsort(rank, kind="stable")[:_PURSUERS]]


def _other_modes(
    finds: _Finds, first: Sequence[Round], window: Window, rng: np.random.Generator
) -> Asking[None]:
    z = np.concatenate([one.z[one.log_like > -math.inf] for one in first])
    log_like = np.concatenate([one.log_like[one.log_like > -math.inf] for one in first])
    heights = window.log_like + log_prior(window.z)
    rows = np.unique(systematic(normalised(window.log_weights()), 1000, rng.random()))
    excess = finds.known.excess(window.z[rows], heights[rows])
    rows = rows[excess <= max(_LEAD, excess.min())]  # a mode that was only glimpsed is not known
    walkers = starts(z, log_like, log_prior(z))
    walkers = yield from explore(walkers, window.z[rows], heights[rows], rng)
    top = window.z[heights.argmax()]
    spike = yield from summit(Scout(top, finds.nearest(top[None])[1][0] / 2), finds.known, rng)
    for start in [spike] * (spike.log_mass > _LEAST_MASS - 5) + _promising(walkers, finds.known):
        yield from finds.follow(start, rng)


def _heights_seen(past: Sequence[Round], window: Window) -> tuple[Floats, Floats]:
    """The window's points, and older ones that are as high as its typical points."""
    heights = window.log_like + log_prior(window.z)
    typical = np.einsum("i,i", normalised(window.log_weights()), np.maximum(heights, -1e300))
    seen = [(window.z, heights)]
    for one in past[: -len(window.rounds)]:
        heights = one.log_like + log_prior(one.z)
        seen.append((one.z[heights > typical], heights[heights > typical]))
    z, heights = map(np.concatenate, zip(*seen, strict=True))
    return z, heights


def search(past: Sequence[Round], window: Window, first: bool, seed: int) -> Asking[Outcome]:
    """``past`` are all the rounds with a proposal. Only the ``first`` search seeks other modes."""
    rng, dim = np.random.default_rng(seed), window.z.shape[1]
    finds = _Finds(Known(window.rounds[-1].layers, window.log_z()))
    if first:
        yield from _other_modes(finds, [one for one in past if one.stage == "prior"], window, rng)
    modes = sum(scout.hidden > HIDDEN_MASS for scout in finds.scouts)
    z, heights = _heights_seen(past, window)
    rows = _outliers(finds, z, heights, rng)
    steps = 4 * dim + 10 if first else 10 * dim + 20  # a later search has cause to look harder
    yield from _pursue(finds, z[rows], heights[rows], steps, rng)
    found = as_mixture(finds.scouts) if finds.scouts else None
    return Outcome(found, sum((scout.hidden for scout in finds.scouts), 0.0), modes)
