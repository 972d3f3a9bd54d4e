"""Partitions: an order of the proposals, cut into blocks of near-equal size."""

from typing import Any

import numpy as np

from .._base.checks import Floats, Ints, Seed, as_count, as_generator
from .._base.memory import require_memory
from .._kernels.arrays.ordering import split_level
from .._kernels.vector.jit import frozen
from .._proposals.adapters.convert import as_proposals
from .._proposals.base import Proposals

ORDERS = ("random", "balanced")
_SPLITS_TO_SMALL = 2  # per coordinate


def block_edges(n: int, blocks: int) -> Ints:
    """Bounds of near-equal blocks. They nest whenever one block count divides another."""
    return np.arange(blocks + 1) * n // blocks


def labels_from(order: Ints, edges: Ints) -> Ints:
    """Label b for the proposals ``order[edges[b]:edges[b + 1]]``."""
    labels = np.empty(len(order), np.intp)
    labels[order] = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    return labels


def neighbour_order(points: Floats, rng: np.random.Generator | None = None) -> Ints:
    """An order, by recursive median splits, in which neighbours in space are close together.

    ``rng`` picks the side of each split that comes first. A balanced block takes the same place in
    every cell. Small cells share their sides, which makes the block a lattice; large ones must not,
    or the block would keep to one side of each coordinate that is split late.
    """
    n, dim = points.shape
    order = np.arange(n) if rng is None else rng.permutation(n)
    points, keys, edges = frozen(points), np.empty(n), np.array([0, n])
    for level in range((n - 1).bit_length()):
        by_cell = rng is not None and level < _SPLITS_TO_SMALL * dim
        count = len(edges) - 1 if by_cell else dim
        signs = np.ones(dim) if rng is None else 2.0 * rng.integers(2, size=count) - 1
        edges = split_level(points, order, keys, edges, signs, by_cell)
    return order


def dealt_order(n: int) -> Ints:
    """``range(n)`` with its two halves interleaved, recursively: any run of it is spread evenly.

    For a power of two this is the bit-reversed order.
    """
    order, size = np.zeros(n, np.intp), np.full(n, n)
    rest = np.arange(n)
    for _ in range((n - 1).bit_length()):
        second, first_half = rest & 1, (size + 1) >> 1
        order += second * first_half
        size, rest = first_half - (second & size), rest >> 1
    return order


def make_order(kind: str, proposals: Proposals, chosen: Ints, rng: np.random.Generator) -> Ints:
    """The ``chosen`` proposals in random or balanced order."""
    if kind == "random":
        return rng.permutation(chosen)
    centres = proposals._centres()
    near = neighbour_order(centres if len(chosen) == len(centres) else centres[chosen], rng)
    return chosen[near[dealt_order(len(chosen))]]


def random_partition(n: int, n_mixtures: int, *, rng: Seed = None) -> Ints:
    """``(n,)`` labels from 0 to ``n_mixtures - 1``: random blocks, equal in size to within 1."""
    n = as_count(n, "n")
    blocks = as_count(n_mixtures, "n_mixtures", 1, n)
    require_memory(3 * n, f"n: a partition of {n:,} proposals")
    return labels_from(as_generator(rng).permutation(n), block_edges(n, blocks))


def balanced_partition(proposals: Any, n_mixtures: int, *, rng: Seed = None) -> Ints:
    """``(N,)`` labels of blocks that each resemble the whole population.

    Proposals are ordered by median splits of their means, and neighbours are dealt to different
    blocks. No sample is looked at, so the evidence stays unbiased. With the same seed, the
    partition for P refines the partition for any divisor of P.
    """
    population = as_proposals(proposals)
    n = len(population)
    blocks = as_count(n_mixtures, "n_mixtures", 1, n)
    order = make_order("balanced", population, np.arange(n), as_generator(rng))
    return labels_from(order, block_edges(n, blocks))
