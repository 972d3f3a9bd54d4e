"""What every population implements. `Part` and ``access.py`` say what each method is for."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import as_generator, as_indices, first_row, read_only
from .._base.types import Floats, Ints, Plain, Seed
from .._kernels.loop.family import Packed


class Shared(NamedTuple):
    """Gaussians of one covariance, as a grid needs them."""

    mean: Floats
    whitening: Floats
    """``(d, d)``, lower triangular."""
    growth: float
    """By how much whitening can magnify a rounding error, as its terms cancel."""
    peak: float
    """The largest log2 density."""


class Single(NamedTuple):
    """A family in float32, for the points ``(x - centre) * scale``."""

    packed: Packed
    centre: Floats
    scale: Floats
    shift: float
    """The true log2 densities are this much above the kernel's."""
    lowest: float
    """The kernel's log2 sums can be trusted down to here."""


class Part(NamedTuple):
    """The components of a population that belong to one family.

    Proposal j owns components ``starts[j]:starts[j + 1]``, which have ``log_weight`` within it.
    Both are None if the components simply are the proposals.
    """

    family: "Family"
    starts: Ints | None = None
    log_weight: Floats | None = None

    @property
    def packed(self) -> Packed | None:
        """The kernel's form of the components, or None if densities come from `logpdf`."""
        return self.family._packed

    @property
    def shared(self) -> Shared | None:
        """The components' form for a grid, if they have one."""
        return self.family._shared

    @property
    def single(self) -> Single | None:
        """Their form in float32, if that keeps enough digits."""
        return self.family._single

    @property
    def pair_ns(self) -> float:
        """Rough time of one density on one core, for sharing out and capping work."""
        return self.family._pair_ns

    @property
    def support(self) -> tuple[Floats, Floats] | None:
        """``(n, d)`` corners of the boxes on which the densities are positive, if bounded."""
        return self.family._support()

    def logpdf(self, x: Floats, j: int) -> Floats:
        """Component j's log density at points that it may overwrite."""
        return self.family._logpdf(x, j)


class Proposals(ABC):
    """A population of N normalised densities in d dimensions: ``len(q)`` and ``q.dim``.

    Use this class for annotations and ``isinstance``. To add a family, see `Custom`.
    """

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def dim(self) -> int:
        """The dimension d."""

    def draw(self, origin: ArrayLike | None = None, *, rng: Seed = None) -> Floats:
        """``(S, d)`` samples, row i from proposal ``origin[i]``; by default one from each."""
        if origin is None:
            origin = np.arange(len(self))
        return self._finite_draw(as_indices(origin, "origin", None, len(self)), as_generator(rng))

    def _finite_draw(self, origin: Ints, rng: np.random.Generator) -> Floats:
        x = self._draw(origin, rng)
        if not np.isfinite(x).all():
            raise ValueError(
                f"proposals: proposal {origin[first_row(~np.isfinite(x))]} drew a point that is "
                "not finite in float64 (a Student-t can, if df is far below 1)"
            )
        return x

    @abstractmethod
    def _draw(self, origin: Ints, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def _parts(self) -> Sequence[Part]: ...

    @abstractmethod
    def _centres(self) -> Floats: ...

    def _state(self) -> Plain | None:
        return None

    def _moved(self, mean: Floats) -> "Proposals":
        raise TypeError(f"proposals must be Gaussian or Student-t to be adapted, not {self!r}")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: N = {len(self)}, d = {self.dim}>"

    def __getstate__(self) -> Plain:
        cached = functools.cached_property
        kind = type(self)
        return {k: v for k, v in vars(self).items() if type(getattr(kind, k, None)) is not cached}

    def __setstate__(self, state: Plain) -> None:
        for name, value in state.items():
            vars(self)[name] = read_only(value) if isinstance(value, np.ndarray) else value


class Family(Proposals):
    """A population with one formula for all its members."""

    def _parts(self) -> Sequence[Part]:
        return (Part(self),)

    @property
    def _packed(self) -> Packed | None:
        return None

    @property
    def _shared(self) -> Shared | None:
        return None

    @property
    def _single(self) -> Single | None:
        return None

    @property
    def _pair_ns(self) -> float:
        return 100.0

    def _logpdf(self, x: Floats, j: int) -> Floats:
        raise NotImplementedError

    def _support(self) -> tuple[Floats, Floats] | None:
        return None

    def _kind(self) -> Hashable:
        """Families of equal kind can be joined into one."""
        return id(self)

    @classmethod
    def _join(cls, families: Sequence[Self]) -> Self | None:
        """One family of all these, or None if they have to stay apart."""
        return None


def rows_for(table: Floats, index: Ints) -> Floats:
    """Entries of a repeating table for these proposals; a shared one is left to broadcast."""
    return table if len(table) == 1 else table.take(index, axis=0, mode="wrap")


def expand(table: Floats, n: int) -> Floats:
    """A repeating table with one entry for each of ``n`` proposals."""
    return np.broadcast_to(rows_for(table, np.arange(n)), (n, *table.shape[1:]))


def compact(table: Floats) -> Floats:
    """One entry if all are equal."""
    return table[:1].copy() if len(table) > 1 and (table == table[0]).all() else table
