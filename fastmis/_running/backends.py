"""Pools of several kinds behind one face: tasks go in, and futures come out."""

import contextlib
import functools
import os
import pickle
import time
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from typing import Any

from .task import Outcome, Work, as_worker, attempt

_SIZES = ("_max_workers", "num_workers", "_processes", "size", "ncpus")


class Backend:
    """A ``concurrent.futures`` executor, and the base of the other kinds."""

    can_grow = False
    """Whether workers may join in the middle of a call."""
    sending_seconds = 0.0
    """What each task costs the caller, whatever its size."""

    def __init__(self, pool: Any, work: Work) -> None:
        self._pool = pool
        self._task = functools.partial(as_worker, work, os.getpid(), pickle.dumps)
        if not isinstance(pool, ThreadPoolExecutor):
            with contextlib.suppress(Exception):  # the pool may have a better pickle, or need none
                began = time.perf_counter()
                pickle.dumps(work)
                self.sending_seconds = time.perf_counter() - began

    def workers(self) -> int:
        """How many tasks can run at once. Pools have no common way to say, so this guesses."""
        sizes = (getattr(self._pool, name, None) for name in _SIZES)
        return max(1, next((n for n in sizes if isinstance(n, int)), os.cpu_count() or 1))

    def window(self, workers: int, waited: float, task_seconds: float | None) -> int:
        """How many tasks to have in flight, given the call's age and the last task's length."""
        return 2 * workers  # one running, one waiting

    def submit(self, chunk: object) -> Future[Outcome]:
        future: Future[Outcome] = self._pool.submit(self._task, chunk)
        return future

    def tend(self) -> None:
        """Called before each wait. Raises if the tasks in flight will never finish."""


class Inline(Backend):
    """No pool: the caller's own thread does each task, with all its kernel and BLAS threads."""

    def __init__(self, work: Work) -> None:
        self._work = work

    def workers(self) -> int:
        return 1

    def window(self, workers: int, waited: float, task_seconds: float | None) -> int:
        return 1

    def submit(self, chunk: object) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(attempt(self._work, chunk))
        return future


def _settle(future: Future[Outcome], value: Outcome | BaseException) -> None:
    with contextlib.suppress(InvalidStateError):  # it was cancelled
        if isinstance(value, BaseException):
            future.set_exception(value)
        else:
            future.set_result(value)


class Multiprocessing(Backend):
    """``multiprocessing.Pool``, which itself waits for ever for the task of a worker that died."""

    def __init__(self, pool: Any, work: Work) -> None:
        super().__init__(pool, work)
        self._seen = set(self._processes())

    def _processes(self) -> list[Any]:
        return list(getattr(self._pool, "_pool", ()))

    def submit(self, chunk: object) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        settle = functools.partial(_settle, future)
        self._pool.apply_async(self._task, (chunk,), callback=settle, error_callback=settle)
        return future

    def tend(self) -> None:
        if getattr(self._pool, "_state", None) == "TERMINATE":
            raise RuntimeError("executor was terminated before its tasks were done")
        self._seen.update(self._processes())
        if codes := [process.exitcode for process in self._seen if process.exitcode]:
            raise RuntimeError(f"a worker of executor died, with exit code {codes[0]}")


class Mapping(Backend):
    """A pool with only ``map``, which gets tasks in waves, from the caller's own thread."""

    def __init__(self, pool: Any, work: Work) -> None:
        super().__init__(pool, work)
        self._wave: dict[Future[Outcome], object] = {}

    def window(self, workers: int, waited: float, task_seconds: float | None) -> int:
        return 4 * workers  # workers idle at the end of each wave

    def submit(self, chunk: object) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        self._wave[future] = chunk
        return future

    def tend(self) -> None:
        wave = {future: chunk for future, chunk in self._wave.items() if not future.cancelled()}
        self._wave = {}
        if wave:
            outcomes = self._pool.map(self._task, list(wave.values()))
            for future, outcome in zip(wave, outcomes, strict=True):
                future.set_result(outcome)
