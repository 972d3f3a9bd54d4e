"""Nested partitions, walked from fine to coarse at the cost of the last one alone."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Floats, Ints
from .._kernels.arrays.grouping import group_by
from .coverage import blocks_cover, spanning
from .groups import add_densities, block_means
from .pairs import make_groups
from .partition import block_edges
from .weights import Draws, divide


def halvings(n: int) -> list[int]:
    """Block counts from n to 1 such that each step merges every block with at least one other."""
    return [n, *(2**level for level in range(n.bit_length() - 2, -1, -1))]


class Nest:
    """Blocks are runs of ``order``. Merging them evaluates only the pairs not yet seen."""

    def __init__(
        self, draws: Draws, order: Ints, block_counts: Sequence[int] | None = None, unit: int = 1
    ) -> None:
        """``order`` lists the proposals that gave samples; by default the levels are halvings.

        Blocks larger than ``unit`` proposals are whole multiples of it.
        """
        self._draws, self._order, self._unit = draws, order, unit
        self._remaining = list(block_counts or halvings(len(order)))
        active, self._log2_factor = draws.members()
        self._spans = spanning(draws.proposals, active)
        self._rows: Ints = order
        self._row_starts: Ints | None = None
        if draws.origin is not None:
            place = np.zeros(len(draws.proposals), np.intp)
            place[order] = np.arange(len(order))
            self._rows, self._row_starts = group_by(place[draws.origin], len(order))
        self._log_sums = np.full(len(draws.x), -np.inf)
        self._edges = np.empty(0, np.intp)
        self.n_evaluations = 0

    @property
    def n_mixtures(self) -> int:
        return len(self._edges) - 1

    @property
    def exhausted(self) -> bool:
        return not self._remaining

    def _row_bounds(self, edges: Ints) -> Ints:
        return edges if self._row_starts is None else self._row_starts[edges]

    def _next_edges(self) -> Ints:
        n, blocks = len(self._order), self._remaining[0]
        unit = self._unit if blocks * self._unit < n else 1
        return block_edges(n // unit, blocks) * unit

    def _cost(self, edges: Ints) -> int:
        bounds = self._row_bounds(edges)
        return int((bounds[1:] - bounds[:-1]) @ (edges[1:] - edges[:-1]))

    def next_cost(self) -> int:
        """The evaluations made in all once the next level is reached."""
        return self._cost(self._next_edges())

    def _add(self, edges: Ints, first: Ints, last: Ints) -> None:
        if (last > first).any():
            groups = make_groups(self._rows, self._row_bounds(edges), self._order, first, last)
            draws = self._draws
            add_densities(draws.proposals, draws.x, groups, self._log2_factor, self._log_sums)

    def advance(self) -> None:
        """Move to the next level."""
        old, new = self._edges, self._next_edges()
        if not old.size:
            self._add(new, new[:-1], new[1:])
        else:  # each old block meets what lies before it in its new block, then what lies after
            parent = new.searchsorted(old[:-1], "right")
            self._add(old, new[parent - 1], old[:-1])
            self._add(old, old[1:], new[parent])
        self._edges, self.n_evaluations = new, self._cost(new)
        del self._remaining[0]

    def covered(self) -> bool:
        return blocks_cover(self._spans, self._order, self._edges)

    def log_weights(self, log_target: Floats) -> Floats:
        density = block_means(self._log_sums, self._rows, self._row_bounds(self._edges))
        return divide(log_target, density)

    def labels(self) -> Ints:
        """The current partition; proposals that gave no sample join block 0, to no effect."""
        labels = np.zeros(len(self._draws.proposals), np.intp)
        labels[self._order] = np.repeat(np.arange(self.n_mixtures), np.diff(self._edges))
        return labels
