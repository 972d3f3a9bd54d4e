"""Nested partitions, walked from fine to coarse at the cost of the last one alone."""

import math
from collections.abc import Sequence

import numpy as np

from .._base.types import Floats, Ints
from .._kernels.arrays.grouping import group_by
from .._kernels.loop.launch import add_groups
from .._kernels.loop.levels import Levels, mark_levels
from .._kernels.vector.jit import frozen
from .._kernels.vector.lanes import LANES
from .._proposals.access import parts_of
from .coverage import blocks_cover, spanning
from .groups import add_densities
from .pairs import make_groups
from .partition import block_edges
from .weights import Draws, divide


def halvings(n: int) -> list[int]:
    """Block counts from n to 1 such that each step merges every block with at least one other."""
    return [n, *(2**level for level in range(n.bit_length() - 2, -1, -1))]


class Nest:
    """Blocks are runs of ``order``. Merging them evaluates only the pairs not yet seen."""

    log_density: Floats
    """Each sample's, under its own block; sample i is at ``places[i]``."""

    def __init__(
        self, draws: Draws, order: Ints, block_counts: Sequence[int] | None = None, unit: int = 1
    ) -> None:
        """``order`` lists the proposals that gave samples; by default the levels are halvings.

        Blocks larger than ``unit`` proposals are whole multiples of it.
        """
        self._draws, self._order, self._unit = draws, frozen(order), unit
        self._counts, self._level = block_counts or halvings(len(order)), -1
        active, self._log2_factor = draws.members()
        self._spans = spanning(draws.proposals, active)
        self.places = np.zeros(len(draws.proposals), np.intp)
        self._row_starts = np.arange(len(order) + 1)
        self.places[order] = self._row_starts[:-1]
        self._rows = self._order
        if draws.origin is not None:
            self._rows, self._row_starts = group_by(self.places[draws.origin], len(order))
            self.places = np.empty(len(draws.x), np.intp)
            self.places[self._rows] = np.arange(len(draws.x))
        self._layouts: dict[int, tuple[Ints, Ints]] = {}
        self._fine, self._costs = self._fine_levels()
        self._log_sums: Floats | None = None

    def _layout(self, blocks: int) -> tuple[Ints, Ints]:
        """Where a level's blocks begin and end, among the proposals and among the rows."""
        if blocks not in self._layouts:
            n = len(self._order)
            unit = self._unit if blocks * self._unit < n else 1
            edges = block_edges(n, blocks) if unit == 1 else block_edges(n // unit, blocks) * unit
            bounds = edges if self._draws.origin is None else self._row_starts[edges]
            self._layouts[blocks] = frozen(edges), frozen(bounds)
        return self._layouts[blocks]

    def _fine_levels(self) -> tuple[list[Floats], list[int]]:
        """The log densities and costs of the levels whose blocks fit a tile, if that can be."""
        draws, n = self._draws, len(self._order)
        part, *others = parts_of(draws.proposals)
        most = LANES if draws.origin is None else LANES // int(np.diff(self._row_starts).max())
        most = most if self._unit == 1 else min(most, self._unit)
        counts = [blocks for blocks in self._counts if n <= blocks * most]
        packed = None if others or part.starts is not None else part.packed
        if len(counts) < 2 or packed is None or packed.ceiling == math.inf:
            return [], []
        starts = frozen(self._row_starts)
        depth, costs = mark_levels(starts, np.array(counts))
        edges, bounds = self._layout(counts[-1])
        groups = make_groups(self._rows, bounds, self._order, edges[:-1], edges[1:])
        out, levels = np.empty((len(counts), len(draws.x))), Levels(*groups, depth, starts)
        add_groups(packed, frozen(draws.x), levels, self._log2_factor, out, part.pair_ns)
        return (list(out), costs.tolist()) if out.item(out[0].argmin()) > -math.inf else ([], [])

    @property
    def n_mixtures(self) -> int:
        return self._counts[self._level]

    @property
    def n_evaluations(self) -> int:
        return self._costs[self._level]

    @property
    def exhausted(self) -> bool:
        return self._level == len(self._counts) - 1

    def _even_size(self, blocks: int) -> int:
        """The rows in each block, if that is one for each proposal and the same in all; else 0."""
        size, spare = divmod(len(self._order), blocks)
        return size if self._draws.origin is None and self._unit == 1 and not spare else 0

    def next_cost(self) -> int:
        """The evaluations made in all once the next level is reached."""
        if len(self._costs) == self._level + 1:
            blocks = self._counts[self._level + 1]
            if size := self._even_size(blocks):
                self._costs.append(size * len(self._order))
            else:
                edges, bounds = self._layout(blocks)
                self._costs.append(int((bounds[1:] - bounds[:-1]) @ (edges[1:] - edges[:-1])))
        return self._costs[self._level + 1]

    def _new_pairs(self, new: Ints) -> tuple[Ints, list[tuple[Ints, Ints]]]:
        """Bounds of runs of rows, and the ranges of members that they have yet to meet."""
        if self._level < 0:
            return self._row_starts[new], [(new[:-1], new[1:])]
        old, bounds = self._layout(self.n_mixtures)
        if len(old) == 2 * len(new) - 1 and self._unit == 1:  # each meets its sibling
            sibling = np.arange(len(old) - 1) ^ 1
            return bounds, [(old.take(sibling), old[1:].take(sibling))]
        parent = new.searchsorted(old[:-1], "right")
        ranges = (new[parent - 1], old[:-1]), (old[1:], new[parent])  # before it, and after
        return bounds, [(first, last) for first, last in ranges if (last > first).any()]

    def _log_sizes(self, blocks: int) -> Floats | float:
        if size := self._even_size(blocks):
            return math.log(size)
        bounds = self._layout(blocks)[1]
        sizes = bounds[1:] - bounds[:-1]
        return np.log(sizes).repeat(sizes)

    def advance(self) -> None:
        """Move to the next level."""
        self.next_cost()
        draws, blocks = self._draws, self._counts[self._level + 1]
        if self._fine:
            self.log_density = self._fine.pop(0)
        else:
            if self._level < 0:
                self._log_sums = np.full(len(draws.x), -np.inf)
            elif self._log_sums is None:
                self._log_sums = self.log_density + self._log_sizes(self.n_mixtures)
            bounds, ranges = self._new_pairs(self._layout(blocks)[0])
            factor, sums = self._log2_factor, self._log_sums
            for first, last in ranges:
                groups = make_groups(self._rows, bounds, self._order, first, last)
                add_densities(draws.proposals, draws.x, groups, factor, sums, draws.precision)
            self.log_density = sums - self._log_sizes(blocks)
        self._level += 1

    def covered(self) -> bool:
        return self._spans is None or blocks_cover(
            self._spans, self._order, self._layout(self.n_mixtures)[0]
        )

    def log_weights(self, log_target: Floats) -> Floats:
        return divide(log_target, self.log_density.take(self.places))

    def labels(self) -> Ints:
        """The current partition; proposals that gave no sample join block 0, to no effect."""
        edges = self._layout(self.n_mixtures)[0]
        labels = np.zeros(len(self._draws.proposals), np.intp)
        labels[self._order] = np.arange(self.n_mixtures).repeat(edges[1:] - edges[:-1])
        return labels
