"""Putting draws in an order that shows their correlation, where the caller's order hides it."""

import math

import numpy as np

from ..._base.types import Floats, Ints
from ..._statistics.chains import Chains, lagged_products, normal_scores
from .inputs import Given

_FEWEST_STEPS = 8  # of interleaved chains
_FEWEST_WALKERS = 8
_CLEAR = 6  # standard errors of an autocorrelation


def _period(x: Floats) -> int:
    """W, if row i follows row i - W rather than its neighbour, as in emcee's flat chains."""
    products = sum(lagged_products(column[None]) for column in normal_scores(x).T)
    correlation = np.asarray(products)[: len(x) // _FEWEST_STEPS + 1]
    correlation = correlation / correlation[0]
    lag, near = int(correlation[1:].argmax()) + 1, abs(correlation[1])
    return lag if correlation[lag] - near > _CLEAR * (1 - near) / math.sqrt(len(x)) else 1


def _gathered(x: Floats, rng: np.random.Generator) -> Ints:
    """An order in which equal rows, as left by resampling, are next to each other.

    Each set goes to the place of a random member: that of the first would put large sets early.
    """
    rows = np.ascontiguousarray(x).view(np.dtype((np.void, x.itemsize * x.shape[1]))).reshape(-1)
    shuffle = rng.permutation(len(x))
    _, member, which = np.unique(rows[shuffle], return_index=True, return_inverse=True)
    place = np.empty(len(x), np.intp)
    place[shuffle] = shuffle[member][which]
    return np.argsort(place, kind="stable")


def may_be_walkers(chains: Chains, dim: int) -> bool:
    """Whether the chains are enough to be an ensemble, whose walkers steer each other."""
    return len(chains.lengths) >= max(_FEWEST_WALKERS, dim + 1)


def in_chain_order(given: Given, rng: np.random.Generator) -> tuple[Ints, Chains]:
    """The rows of the draws, one chain after another, and the layout of those chains."""
    order = np.arange(len(given.x)) if given.order is None else given.order
    lengths, period = given.lengths, _period(given.x[order])
    if period > 1 and (len(lengths) == 1 or (lengths == period).all()):
        walker = np.arange(len(order)) % period
        order, lengths = order[np.argsort(walker, kind="stable")], np.bincount(walker)
    return order[_gathered(given.x[order], rng)], Chains(lengths)
