"""Dask as a backend: it sees enough of the work to scale by it, and gets the function once."""

import os
import pickle
import threading
import uuid
import warnings
from concurrent.futures import Future
from typing import Any

from .backends import Backend
from .task import Outcome, Work, as_worker

_SMALL = 2**16  # bytes that may as well travel with each task
_PATIENCE = 0.5  # seconds with no result, after which the tasks are taken to be long
_LONG_TASK = 0.05  # seconds, beside which the scheduler's own time per task is small
_BACKLOG = 128  # tasks per worker

# A thread's latest work. Dask drops idle replicas and fetches them again, so it is kept apart.
_opened = threading.local()


class _Sealed:
    """The work as bytes that only a task opens, once on each of a worker's threads.

    If Dask's own machinery cannot import a function's module, it retries for ever. This way the
    task fails and says why. Threads get a copy each, since the work may keep scratch space.
    """

    def __init__(self, payload: bytes) -> None:
        self._payload, self._token = payload, uuid.uuid4().hex

    def __sizeof__(self) -> int:
        return len(self._payload)

    def open(self) -> Work:
        if getattr(_opened, "token", None) != self._token:
            _opened.work, _opened.token = pickle.loads(self._payload), self._token
        work: Work = _opened.work
        return work


def _run(sealed: _Sealed, home: int, chunk: object) -> Outcome:
    import cloudpickle

    return as_worker(sealed.open(), home, cloudpickle.dumps, chunk)


class Cluster(Backend):
    """The executor of a Dask client."""

    can_grow = True

    def __init__(self, executor: Any, client: Any, work: Work) -> None:
        self._pool, self._client, self._work = executor, client, work
        self._sealed: object = None

    def workers(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def window(self, workers: int, waited: float, task_seconds: float | None) -> int:
        """An adaptive cluster grows by the work that is queued. Short tasks soon become longer."""
        if task_seconds is None:
            return 2 * workers + (_BACKLOG if waited > _PATIENCE else 0)
        return (_BACKLOG if task_seconds > _LONG_TASK else 2) * workers

    def _seal(self) -> object:
        """Large work is the value of a task: unlike scattered data, it outlives its workers."""
        import cloudpickle

        payload = cloudpickle.dumps(self._work)
        if len(payload) <= _SMALL:
            return _Sealed(payload)
        placing = getattr(self._pool, "_kwargs", {})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"fastmis_function-{uuid.uuid4().hex}"
            return self._client.submit(_Sealed, payload, key=key, **placing)

    def submit(self, chunk: object) -> Future[Outcome]:
        if self._sealed is None:
            self._sealed = self._seal()
        key = f"fastmis-{uuid.uuid4().hex}"
        future: Future[Outcome] = self._pool.submit(
            _run, self._sealed, os.getpid(), chunk, key=key, fifo_timeout="0 ms"
        )
        return future

    def tend(self) -> None:
        if self._client.status == "closed":
            raise RuntimeError("executor's Dask client was closed before its tasks were done")
