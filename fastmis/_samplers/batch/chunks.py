"""Runs in chunks: what a worker does with one, and how large the next should be."""

import os
import pickle
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .streams import Streams

Run = Callable[[np.random.Generator], Any]

_CHUNK_SECONDS = 0.2  # long beside a cluster's few milliseconds per task, short beside a batch
_FASTEST_GROWTH = 4


class Outcome(NamedTuple):
    """The values of a chunk's runs, up to the first that raised ``error``."""

    values: list[Any]
    seconds: float
    error: BaseException | None


def _sendable(error: BaseException) -> BaseException:
    """An exception that survives the way home from another process, with its traceback."""
    text = "".join(traceback.format_exception(error))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{text}")
    return error


def run_chunk(run: Run, streams: Streams, home: int, indices: list[int]) -> Outcome:
    """``home`` is the caller's process id."""
    values, error, began = [], None, time.perf_counter()
    try:
        for index in indices:
            values.append(run(np.random.default_rng(streams.seed(index))))
    except BaseException as caught:
        error = caught if os.getpid() == home else _sendable(caught)
    return Outcome(values, time.perf_counter() - began, error)


def next_size(outcome: Outcome, left: int, workers: int) -> int:
    """Aim at a fixed time per chunk, but leave enough chunks for the workers to end together."""
    done = len(outcome.values)
    by_time = done * min(_FASTEST_GROWTH, _CHUNK_SECONDS / max(outcome.seconds, 1e-9))
    return max(1, min(int(by_time), left // (4 * workers)))
