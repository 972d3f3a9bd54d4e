"""Calling the user's log target, once per sample, and checking what comes back."""

import functools
import math
import time
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from .._base.checks import as_floats, first_row, require_callable
from .._base.types import Floats, LogTarget, Workers
from .executor import Pool

_MOST_ROWS = 2**18  # per call, which bounds the target's own temporary arrays


def _shaped(values: Any, count: int) -> Floats:
    array = as_floats(values, "log_target's values", copy=True)
    if array.shape not in ((count,), (count, 1)) and (count, array.shape) != (1, ()):
        raise ValueError(
            f"log_target must give shape ({count},), one value per sample, not {array.shape}; "
            "a function of a single point needs vectorized=False"
        )
    return array.reshape(count)


def _checked(values: Floats, x: Floats) -> Floats:
    if values.size and not values.max() < math.inf:
        i = first_row(~(values < math.inf))
        raise ValueError(
            f"log_target is {values[i]} at row {i}, x = {x[i]}; it must be finite, or -inf for "
            "zero density"
        )
    return values


def _one_value(value: Any) -> float:
    if isinstance(value, float):
        return value
    array = as_floats(value, "log_target's value")
    if array.size != 1:
        raise ValueError(
            f"log_target must give one number, shape (), when vectorized=False, not {array.shape}"
        )
    return float(array.item())


@functools.lru_cache(maxsize=32)
def _compiled_loop(log_target: Any) -> Any:
    """A compiled loop over a compiled per-point target; None if it does not return a float."""

    def loop(x: Floats, out: Floats) -> None:
        for i in range(len(x)):
            out[i] = log_target(x[i])

    try:
        return numba.njit("void(float64[:, ::1], float64[::1])", nogil=True)(loop)
    except NumbaError:
        return None


def _evaluate(log_target: LogTarget, vectorized: bool, x: Floats) -> Floats:
    x = x.copy()  # the target may overwrite its argument
    if vectorized:
        return _shaped(log_target(x), len(x))
    loop = _compiled_loop(log_target) if is_jitted(log_target) else None
    if loop is None:
        return np.array([_one_value(log_target(point)) for point in x], np.float64)
    values, start, step = np.empty(len(x)), 0, 4
    while start < len(x):  # back in Python often enough for Ctrl-C
        began = time.perf_counter()
        loop(x[start : start + step], values[start : start + step])
        start += step
        step *= 4 if time.perf_counter() - began < 0.05 else 1
    return values


class Target:
    """A log target together with the way to call it."""

    def __init__(
        self, log_target: LogTarget, vectorized: bool = True, executor: Workers | None = None
    ) -> None:
        require_callable(log_target, "log_target")
        self._evaluate = functools.partial(_evaluate, log_target, bool(vectorized))
        self._pool = None if executor is None else Pool(executor)

    def __call__(self, x: Floats) -> Floats:
        if self._pool is None and len(x) <= _MOST_ROWS:
            return _checked(self._evaluate(x) if len(x) else np.empty(0), x)
        step = _MOST_ROWS
        if self._pool is not None:
            step = min(step, -(-len(x) // (4 * self._pool.workers())))
            step -= step % 16 if step > 16 else 0  # BLAS rounds a ragged last panel differently
        values = np.empty(len(x))
        chunks = ((start, x[start : start + step]) for start in range(0, len(x), step))
        if self._pool is None:
            for start, chunk in chunks:
                values[start : start + step] = self._evaluate(chunk)
        else:
            with self._pool.running(self._evaluate, chunks) as finished:
                for start, future in finished:
                    values[start : start + step] = future.result()
        return _checked(values, x)


def target_values(log_target: LogTarget | ArrayLike, x: Floats, vectorized: bool = True) -> Floats:
    """``(S,)`` checked values in a new array, from a function or from the values themselves."""
    if callable(log_target):
        return Target(log_target, vectorized)(x)
    return _checked(_shaped(log_target, len(x)), x)
