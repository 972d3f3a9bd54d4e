"""Populations that mix families, or whose proposals are themselves weighted mixtures."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._base.types import Floats, Ints, Plain
from .base import Family, Part, Proposals


class Combined(Proposals):
    """Proposal j is the weighted sum of its components in all the parts."""

    def __init__(self, n: int, pieces: Sequence[tuple[Family, Ints, Floats]]) -> None:
        """Each piece is a family, its components' proposals (ascending) and their log weights."""
        self._n, self._pieces = n, tuple(pieces)

    def __len__(self) -> int:
        return self._n

    @property
    def dim(self) -> int:
        """The dimension d."""
        return self._pieces[0][0].dim

    @functools.cached_property
    def _indexed(self) -> list[Part]:
        proposals = np.arange(self._n + 1)
        return [Part(q, owner.searchsorted(proposals), w) for q, owner, w in self._pieces]

    def _parts(self) -> Sequence[Part]:
        return self._indexed

    def _choose(self, origin: Ints, rng: np.random.Generator) -> Ints:
        """A component of each row's proposal, as an index into all the pieces end to end."""
        owner = np.concatenate([owner for _, owner, _ in self._pieces])
        order = np.argsort(owner, kind="stable")
        if len(order) == self._n:
            return order[origin]
        weights = np.exp(np.concatenate([w for _, _, w in self._pieces]))[order]
        order, weights = order[weights > 0], weights[weights > 0]
        starts = owner[order].searchsorted(np.arange(self._n + 1))
        low, high = starts[origin], starts[origin + 1]
        edges = np.concatenate([[0.0], weights.cumsum()])
        point = edges[low] + rng.random(len(origin)) * (edges[high] - edges[low])
        return order[np.clip(edges.searchsorted(point, "right") - 1, low, high - 1)]

    def _draw(self, origin: Ints, rng: np.random.Generator) -> Floats:
        chosen, x, offset = self._choose(origin, rng), np.empty((len(origin), self.dim)), 0
        for family, _, _ in self._pieces:
            rows = np.flatnonzero((chosen >= offset) & (chosen < offset + len(family)))
            if rows.size:
                x[rows] = family._draw(chosen[rows] - offset, rng)
            offset += len(family)
        return x

    def _centres(self) -> Floats:
        centres = np.zeros((self._n, self.dim))
        for family, owner, log_weight in self._pieces:
            np.add.at(centres, owner, np.exp(log_weight)[:, None] * family._centres())
        return centres

    def _moved(self, mean: Floats) -> Proposals:
        if sum(len(family) for family, _, _ in self._pieces) != self._n:
            raise TypeError("proposals must be Gaussian or Student-t to be moved, not mixtures")
        moved: list[Any] = [(q._moved(mean[owner]), owner, w) for q, owner, w in self._pieces]
        return Combined(self._n, moved)

    def _state(self) -> Plain | None:
        pieces = [[family._state(), owner, w] for family, owner, w in self._pieces]
        if any(piece[0] is None for piece in pieces):
            return None
        return {"kind": "combined", "n": self._n, "pieces": pieces}

    def __repr__(self) -> str:
        families = " + ".join(sorted({type(q).__name__ for q, _, _ in self._pieces}))
        return f"<Proposals ({families}): N = {len(self)}, d = {self.dim}>"


def pieces_of(population: Proposals) -> Sequence[tuple[Family, Ints, Floats]]:
    """Any population in the form that `Combined` takes."""
    if isinstance(population, Combined):
        return population._pieces
    assert isinstance(population, Family)
    return [(population, np.arange(len(population)), np.zeros(len(population)))]


def concatenate(populations: Sequence[Proposals]) -> Proposals:
    """One population of all these proposals, in order, with like families joined."""
    first = populations[0]
    for i, other in enumerate(populations):
        if other.dim != first.dim:
            raise ValueError(
                f"proposals must share one dimension, but item 0 has {first.dim} and item {i} "
                f"has {other.dim}"
            )
    if len(populations) == 1:
        return first
    kinds = {q._kind() if isinstance(q, Family) else None for q in populations}
    plain: Any = populations
    if len(kinds) == 1 and isinstance(first, Family) and (whole := first._join(plain)) is not None:
        return whole

    by_kind: dict[Hashable, list[tuple[Family, Ints, Floats]]] = {}
    n = 0
    for population in populations:
        for family, owner, log_weight in pieces_of(population):
            by_kind.setdefault(family._kind(), []).append((family, owner + n, log_weight))
        n += len(population)
    pieces = []
    for alike in by_kind.values():
        families, owners, log_weights = zip(*alike, strict=True)
        joined = families[0]._join(families) if len(alike) > 1 else None
        if joined is None:
            pieces += alike
        else:
            pieces.append((joined, np.concatenate(owners), np.concatenate(log_weights)))
    return Combined(n, pieces)


def mix(components: Proposals, log_weights: Floats) -> Combined:
    """One proposal: the sum of all ``components``, each times its weight."""
    pieces = pieces_of(components)
    return Combined(
        1, [(q, np.zeros_like(owner), w + log_weights[owner]) for q, owner, w in pieces]
    )
