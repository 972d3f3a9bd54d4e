"""Calling the user's log target, once per sample."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from .._base.checks import require_callable
from .._base.types import Floats, Ints, LogTarget, Workers
from .executor import Pool
from .task import Work
from .values import bad_value, checked, one_value, shaped

_MOST_ROWS = 2**18  # per call, which bounds the target's own temporary arrays
_PANEL = 16  # BLAS rounds a ragged last panel of rows differently
_FINE_CHUNKS = 64

Chunk = tuple[Ints, Floats]
"""Some rows' numbers, and their points."""
Loop = Callable[[Floats, Floats], int]


@functools.lru_cache(maxsize=32)
def _compiled_loop(log_target: Callable[[Floats], float]) -> Loop | None:
    """Counts the good values before a bad one. None if the target does not return a float."""

    def loop(x: Floats, out: Floats) -> int:
        for i in range(len(x)):
            out[i] = log_target(x[i])
            if not out[i] < math.inf:
                return i
        return len(x)

    try:
        compiled: Loop = numba.njit("intp(float64[:, ::1], float64[::1])", nogil=True)(loop)
    except NumbaError:
        return None
    return compiled


def _all_at_once(log_target: LogTarget, chunk: Chunk, found: list[Floats]) -> None:
    rows, x = chunk
    found.append(checked(shaped(log_target(x.copy()), len(x)), x, rows))


def _point_by_point(log_target: LogTarget, chunk: Chunk, found: list[float]) -> None:
    rows, x = chunk
    for point in x.copy():
        if not (value := one_value(log_target(point))) < math.inf:
            raise bad_value(value, rows[len(found)], x[len(found)])
        found.append(value)


def _compiled(log_target: LogTarget, chunk: Chunk, found: list[Any]) -> None:
    (rows, x), start, step = chunk, 0, 4
    if (loop := _compiled_loop(log_target)) is None:
        return _point_by_point(log_target, chunk, found)
    while start < len(x):  # back in Python often enough for Ctrl-C
        began, points = time.perf_counter(), x[start : start + step].copy()
        good = loop(points, values := np.empty(len(points)))
        found.append(values[:good])
        if good < len(points):
            raise bad_value(values[good], rows[start + good], x[start + good])
        start += step
        step *= 4 if time.perf_counter() - began < 0.05 else 1


def _joined(found: list[Floats] | list[float]) -> Floats:
    return np.array(found) if isinstance(found[0], float) else np.concatenate(found)


class Target:
    """A log target together with the way to call it.

    The target gets copies, which it may overwrite. A bad value raises as soon as it is seen.
    """

    def __init__(
        self, log_target: LogTarget, vectorized: bool = True, executor: Workers | None = None
    ) -> None:
        require_callable(log_target, "log_target")
        self._function, self._vectorized = log_target, bool(vectorized)
        self._pool = None if executor is None else Pool(executor, self._work())

    def _work(self) -> Work:
        if self._vectorized:
            return functools.partial(_all_at_once, self._function)
        each = _compiled if is_jitted(self._function) else _point_by_point
        return functools.partial(each, self._function)

    def __call__(self, x: Floats) -> Floats:
        if not len(x):
            return np.empty(0)
        if self._pool is None and len(x) <= _MOST_ROWS:
            if self._vectorized:
                return checked(shaped(self._function(x.copy()), len(x)), x)
            found: list[float] = []
            self._work()((range(len(x)), x), found)
            return _joined(found)
        values = np.empty(len(x))
        self._spread(x, np.arange(len(x)), values.__setitem__, watched=False)
        return values

    def in_steps(self, x: Floats, rows: Ints, keep: Callable[[Ints, Floats], object]) -> None:
        """Evaluate these rows of ``x``, handing ``keep(rows, values)`` each few as they come.

        What was finished before an error, or Ctrl-C, is handed over before it is raised.
        """
        self._spread(x, rows, keep, watched=True)

    def _step(self, pool: Pool, count: int, watched: bool) -> int:
        """Rows per call of a vectorised target. It may have a cost per call, so these are few."""
        step = count if self._pool is None else -(-count // (4 * pool.workers()))
        if watched or (pool.can_grow and step * pool.item_seconds > 1):
            step = min(step, max(_PANEL, count // _FINE_CHUNKS))
        return min(_MOST_ROWS, step - step % _PANEL if step > _PANEL else step)

    def _spread(
        self, x: Floats, rows: Ints, keep: Callable[[Ints, Floats], object], watched: bool
    ) -> None:
        def cut(span: slice) -> Chunk:
            return rows[span], x[rows[span]]

        def hand_over(start: int, found: list[Floats] | list[float]) -> None:
            if len(values := _joined(found)):
                keep(rows[start : start + len(values)], values)

        pool = self._pool or Pool(None, self._work())
        step = self._step(pool, len(x), watched) if self._vectorized else None
        if failure := pool.run(len(rows), cut, hand_over, step=step, salvage=watched):
            raise failure.error


def target_values(log_target: LogTarget | ArrayLike, x: Floats, vectorized: bool = True) -> Floats:
    """``(S,)`` checked values in a new array, from a function or from the values themselves."""
    if callable(log_target):
        return Target(log_target, vectorized)(x)
    return checked(shaped(log_target, len(x)), x)
