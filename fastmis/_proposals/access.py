"""What the layers above may ask of a population.

`Proposals` is public, so its workings are underscored, and only this layer touches them.
"""

from collections.abc import Sequence

import numpy as np

from .._base.types import Floats, Ints, Plain
from .base import Part, Proposals
from .combined import concatenate, pieces_of
from .elliptical import Elliptical


def parts_of(q: Proposals) -> Sequence[Part]:
    """The components, family by family."""
    return q._parts()


def centres_of(q: Proposals) -> Floats:
    """``(N, d)`` finite locations, which say which proposals are neighbours."""
    return q._centres()


def state_of(q: Proposals) -> Plain | None:
    """Plain data for `restore`, or None if the population holds code."""
    return q._state()


def draw_from(q: Proposals, origin: Ints, rng: np.random.Generator) -> Floats:
    """`Proposals.draw` for arguments that are already checked."""
    return q._finite_draw(origin, rng)


def moved(q: Proposals, mean: Floats) -> Proposals:
    """The same shapes at new means, which the result then owns."""
    return q._moved(mean)


def only_moved(new: Proposals, old: Proposals) -> bool:
    """Whether `moved` makes ``new`` from ``old``."""
    before, after = pieces_of(old), pieces_of(new)
    return (
        len(before) == len(after)
        and all(
            isinstance(a, Elliptical)
            and isinstance(b, Elliptical)
            and a._spread is b._spread
            and a._df is b._df
            and np.array_equal(owners, others)
            for (a, owners, _), (b, others, _) in zip(before, after, strict=True)
        )
        and sum(len(family) for family, _, _ in after) == len(new)
    )


def appended(past: Proposals, latest: Proposals) -> Proposals:
    """Both, in one family where possible, so that the whole has ``mean`` and ``cov``."""
    joined = past._followed_by(latest) if isinstance(past, Elliptical) else None
    return joined or concatenate([past, latest])
