"""One task: a chunk of work, done up to its first error."""

import os
import pickle
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

from .._kernels.loop.threads import single_threaded
from .blas import one_blas_thread

Work = Callable[[Any, list[Any]], None]
"""``work(chunk, values)`` appends each value as it gets it, so an error loses none before it."""


class Outcome(NamedTuple):
    values: list[Any]
    seconds: float
    error: BaseException | None


def attempt(work: Work, chunk: object) -> Outcome:
    values: list[Any] = []
    began = time.perf_counter()
    try:
        work(chunk, values)
    except BaseException as error:
        return Outcome(values, time.perf_counter() - began, error)
    return Outcome(values, time.perf_counter() - began, None)


def _sendable(error: BaseException, dumps: Callable[[object], bytes]) -> BaseException:
    """An exception that survives the way home from another process, with its traceback."""
    text = "".join(traceback.format_exception(error))
    try:
        pickle.loads(dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{text}")
    return error


def as_worker(work: Work, home: int, dumps: Callable[[object], bytes], chunk: object) -> Outcome:
    """`attempt` on one thread. ``home`` is the caller's process id; ``dumps`` pickles for it."""
    with single_threaded(), one_blas_thread():
        outcome = attempt(work, chunk)
    if outcome.error is None or os.getpid() == home:
        return outcome
    return outcome._replace(error=_sendable(outcome.error, dumps))
