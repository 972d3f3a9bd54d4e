"""Feeding a ``concurrent.futures`` executor: a bounded number of tasks, one thread each."""

import contextlib
import functools
import os
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from .._kernels.loop.threads import single_threaded
from .blas import one_blas_thread

Finished = Iterator[tuple[Any, Future[Any]]]

_TASKS_PER_WORKER = 2  # one running, one waiting
_POLL_SECONDS = 1.0


def _as_worker(function: Callable[[Any], Any], argument: Any) -> Any:
    with single_threaded(), one_blas_thread():
        return function(argument)


def _call_pickled(payload: bytes, argument: Any) -> Any:
    return pickle.loads(payload)(argument)


def _sealed_for_dask(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function as bytes that only the task itself opens.

    If Dask's own machinery cannot import a function's module, it retries for ever. This way the
    task fails and says why, and a large closure is serialised only once.
    """
    import cloudpickle

    return functools.partial(_call_pickled, cloudpickle.dumps(function))


class Pool:
    """An executor, or a Dask client, which is asked for its executor."""

    def __init__(self, executor: Any) -> None:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask client, not "
                f"{type(executor).__name__}"
            )
        self._executor = executor
        is_dask = type(executor).__module__.partition(".")[0] == "distributed"
        self._client = getattr(executor, "_client", None) if is_dask else None

    def workers(self) -> int:
        """How many tasks can run at once. Executors have no public way to say, so this guesses."""
        if self._client is not None:
            return max(1, sum(self._client.nthreads().values()))
        size = getattr(self._executor, "_max_workers", None)
        return int(size or getattr(self._executor, "num_workers", None) or os.cpu_count() or 1)

    def _submit(self, function: Callable[[Any], Any], argument: Any) -> Future[Any]:
        """A pool that is already broken fails like any other task."""
        try:
            future: Future[Any] = self._executor.submit(_as_worker, function, argument)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        return future

    @contextlib.contextmanager
    def running(
        self, function: Callable[[Any], Any], tasks: Iterable[tuple[Any, Any]]
    ) -> Iterator[Finished]:
        """Run ``function`` on each (key, argument), and give (key, future) as each finishes.

        ``tasks`` is read only as places come free. Leaving the context cancels what waits.
        """
        pending: dict[Future[Any], Any] = {}
        if self._client is not None:
            function = _sealed_for_dask(function)

        def collect(timeout: float) -> Finished:
            for future in wait(pending, timeout, FIRST_COMPLETED).done:
                yield pending.pop(future), future

        def feed() -> Finished:
            limit, asked = _TASKS_PER_WORKER * self.workers(), time.monotonic()
            for key, argument in tasks:
                pending[self._submit(function, argument)] = key
                while len(pending) >= limit:
                    yield from collect(_POLL_SECONDS)
                    if time.monotonic() - asked > _POLL_SECONDS:  # a cluster can grow
                        limit, asked = _TASKS_PER_WORKER * self.workers(), time.monotonic()
            while pending:
                yield from collect(_POLL_SECONDS)

        try:
            yield feed()
        finally:
            for future in pending:
                future.cancel()
