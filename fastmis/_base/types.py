"""Names for the types that recur."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Records = NDArray[np.void]

FilePath = str | os.PathLike[str]
Plain = dict[str, Any]
"""Named values that a file can hold."""

Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | NDArray[np.integer]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | np.random.RandomState
    | None
)
"""A source of randomness: whatever ``numpy.random.default_rng`` takes."""

LogTarget = Callable[[Floats], ArrayLike]
"""An unnormalised log density."""
Observable = Callable[[Floats], ArrayLike]
"""A function of ``(S, d)`` points, with one row of values for each."""
Precision = Literal["double", "single"]


class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


class MapPool(Protocol):
    def map(self, function: Callable[[Any], Any], items: list[Any], /) -> Iterable[Any]: ...


Workers = Executor | DaskClient | MapPool
"""What ``executor=`` takes."""
