"""``replicate``."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from ..._base.checks import as_count, require_callable
from ..._base.memory import require_memory
from ..._base.progress import Progress, reporting
from ..._base.types import FilePath, Seed, Workers
from ..._results.result import RESULTS
from ..._running.executor import Pool
from ..._storage.codec import STORABLE
from ..._storage.journal import Journal, open_journal
from .chunks import Outcome, Run, next_size, run_chunk
from .streams import Streams

T = TypeVar("T")


class RunError(RuntimeError):
    """A run of `replicate` failed. The exception that it raised is this one's ``__cause__``."""

    __module__ = "fastmis"

    index: int
    """Which run."""
    seed: np.random.SeedSequence
    """``run(np.random.default_rng(seed))`` repeats that run alone."""
    results: dict[int, Any]
    """The values of the runs that finished, by index."""


class _Batch:
    """The finished runs, each kept and checkpointed as it arrives."""

    def __init__(
        self, runs: int, streams: Streams, journal: Journal | None, report: Callable[..., Any]
    ) -> None:
        self.streams, self._journal, self._report = streams, journal, report
        stored = journal.records if journal else []
        self.results: dict[int, Any] = {i: value for i, value in stored if i < runs}
        if self.results:
            report(len(self.results))

    def keep(self, index: int, value: Any) -> None:
        if self._journal is not None:
            try:
                self._journal.append((index, value))
            except TypeError as error:
                raise TypeError(
                    f"checkpoint cannot hold what run {index} returned: {error}. "
                    f"It takes {STORABLE}"
                ) from None
        self.results[index] = value
        self._report(len(self.results))

    def failure(self, indices: list[int], cause: BaseException) -> BaseException:
        """What to raise when one of these runs failed."""
        if not isinstance(cause, Exception):  # Ctrl-C or sys.exit
            return cause
        index = indices[0]
        which = f"run {index}" + (f" (or another up to {indices[-1]})" if indices[1:] else "")
        kept = "this error's .results" + (" and the checkpoint" if self._journal else "")
        error = RunError(
            f"{which} failed with {type(cause).__name__}: {cause}\n"
            f"To rerun it alone: run({self.streams.source(index)})\n"
            f"Finished runs ({len(self.results)}) are kept in {kept}."
        )
        error.index, error.seed, error.__cause__ = index, self.streams.seed(index), cause
        error.results = dict(sorted(self.results.items()))
        return error


def _in_turn(batch: _Batch, run: Run, todo: list[int]) -> None:
    for index in todo:
        try:
            value = run(np.random.default_rng(batch.streams.seed(index)))
        except Exception as error:
            raise batch.failure([index], error) from error
        batch.keep(index, value)


def _on_pool(batch: _Batch, run: Run, todo: list[int], pool: Pool) -> None:
    """After a failure no chunk is started, but those under way are awaited and kept."""
    failures: list[tuple[list[int], BaseException]] = []
    size, left, workers = 1, len(todo), pool.workers()

    def chunks() -> Iterator[tuple[list[int], list[int]]]:
        waiting = iter(todo)
        while not failures and (indices := list(itertools.islice(waiting, size))):
            yield indices, indices

    task = functools.partial(run_chunk, run, batch.streams, os.getpid())
    with pool.running(task, chunks()) as finished:
        for indices, future in finished:
            try:
                outcome: Outcome = future.result()
            except Exception as error:  # the worker died, or the task could not be sent
                failures.append((indices, error))
                continue
            for index, value in zip(indices, outcome.values, strict=False):
                batch.keep(index, value)
            if outcome.error is not None:
                failures.append(([indices[len(outcome.values)]], outcome.error))
            left -= len(indices)
            size = next_size(outcome, left, workers)
    if failures:
        raise batch.failure(*min(failures, key=lambda failure: failure[0]))


def replicate(
    run: Callable[[np.random.Generator], T],
    runs: int,
    *,
    executor: Workers | None = None,
    progress: Progress = None,
    checkpoint: FilePath | None = None,
    rng: Seed = None,
) -> list[T]:
    """Call ``run(rng)`` ``runs`` times, on independent streams, and list the values in order.

    Parameters
    ----------
    run
        Takes a ``numpy.random.Generator``, and draws all its randomness from it.
    executor
        Any ``concurrent.futures.Executor``, or a Dask client. It does not change the values.
    progress
        True for a tqdm bar, or a function called with ``(done, total)``.
    checkpoint
        A file that keeps each finished run; the same call resumes from it, and one with more
        ``runs`` extends it. ``run`` must then return numbers, strings, None, arrays, results, or
        tuples, lists and dicts of them.
    rng
        Anything ``numpy.random.default_rng`` takes. For a seed, run i gets the stream
        ``default_rng(seed).spawn(runs)[i]``.

    Raises
    ------
    RunError
        If a run fails. It says how to repeat that run, and holds the finished ones.
    """
    require_callable(run, "run")
    runs, pool = as_count(runs, "runs", low=0), None if executor is None else Pool(executor)
    require_memory(16 * runs, f"runs: {runs:,} results")
    streams, journal = Streams.from_seed(rng), None
    with contextlib.ExitStack() as stack:
        report = stack.enter_context(reporting(progress, runs, "run"))
        if checkpoint is not None:
            seed = None if rng is None else streams.describe()
            settings = {"call": "replicate", "rng (the seed)": seed}
            journal = stack.enter_context(
                open_journal(
                    checkpoint,
                    settings,
                    tuple(streams),
                    RESULTS,
                    kind="replicate",
                    limits={"runs": runs},
                )
            )
            streams = Streams(*journal.start)
        batch = _Batch(runs, streams, journal, report)
        todo = [index for index in range(runs) if index not in batch.results]
        if pool is None:
            _in_turn(batch, run, todo)
        else:
            _on_pool(batch, run, todo, pool)
    return [batch.results[index] for index in range(runs)]
