"""Two local workers against none, on work that is all Python."""

import contextlib
import functools
import math
import multiprocessing
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import fastmis as fm

from .cases import Floats, require, speedup


def slow_target(x: Floats) -> float:
    total = 0.0
    for i in range(20_000):
        total += math.sin(i)
    return total - 0.5 * float(x @ x)


def slow_run(rng: np.random.Generator) -> float:
    return slow_target(rng.normal(size=2))


def heavy_run(data: Floats, rng: np.random.Generator) -> float:
    return float(data[0]) + sum(slow_run(rng) for _ in range(40))


class TwoWorkers:
    params = ("processes", "pool", "dask")
    param_names = ("executor",)
    unit = "times serial"

    def setup(self, kind: str) -> None:
        self.stack = contextlib.ExitStack()
        require("replicate")
        if kind == "pool":
            require("sample", "progress")  # which came with pools that only map
        sys.path.append(str(Path(__file__).parents[1]))  # for the workers to import this module
        pool: Any
        if kind == "processes":
            pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
        elif kind == "pool":
            pool = multiprocessing.get_context("spawn").Pool(2)
        else:
            try:
                from distributed import Client
            except ImportError:
                raise NotImplementedError("needs the extra dask") from None
            pool = Client(
                n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
            )
        self.executor = self.stack.enter_context(pool)

    def teardown(self, kind: str) -> None:
        self.stack.close()

    def track_sample(self, kind: str) -> float:
        def call(executor: Executor | None) -> None:
            proposals = fm.Gaussian(np.zeros((2048, 2)), 2.0)
            fm.sample(slow_target, proposals, vectorized=False, executor=executor, rng=0)

        return speedup(lambda: call(None), lambda: call(self.executor))

    def track_large_closure(self, kind: str) -> float:
        run = functools.partial(heavy_run, np.ones(5_000_000))  # 40 MB

        def call(executor: Executor | None) -> None:
            fm.replicate(run, 100, executor=executor, rng=0)

        return speedup(lambda: call(None), lambda: call(self.executor), rounds=1)

    def track_replicate(self, kind: str) -> float:
        def call(executor: Executor | None) -> None:
            fm.replicate(slow_run, 3000, executor=executor, rng=0)

        return speedup(lambda: call(None), lambda: call(self.executor))
