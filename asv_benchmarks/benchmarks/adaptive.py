"""The adaptive loop's own time, which is flat in T for spatial weights."""

import functools
import time
import warnings
from collections.abc import Callable

import numpy as np

import fastmis as fm

from .cases import Floats, normal

SCHEMES: dict[str, Callable[..., fm.Result]] = {
    "local pmc": fm.pmc,
    "global pmc": functools.partial(fm.pmc, resampling="global"),
    "apis": fm.apis,
}


class Overhead:
    params = (list(SCHEMES), (500, 2000, 8000))
    param_names = ("scheme", "T")
    unit = "microseconds"

    def setup(self, scheme: str, iterations: int) -> None:
        warnings.simplefilter("ignore", fm.UnreliableEstimateWarning)
        self.start = fm.Gaussian(np.random.default_rng(0).normal(size=(100, 2)), 1.0)

    def _own_seconds(self, scheme: str, iterations: int) -> float:
        spent = []

        def timed(x: Floats) -> Floats:
            began = time.perf_counter()
            values = normal(x)
            spent.append(time.perf_counter() - began)
            return values

        began = time.perf_counter()
        SCHEMES[scheme](timed, self.start, iterations=iterations, rng=0)
        return time.perf_counter() - began - sum(spent)

    def track_per_iteration(self, scheme: str, iterations: int) -> float:
        return 1e6 * min(self._own_seconds(scheme, iterations) for _ in range(5)) / iterations


class Amis:
    params = (1, 4)
    param_names = ("components",)

    def setup(self, components: int) -> None:
        self.time_amis(components)

    def time_amis(self, components: int) -> None:
        start = fm.StudentT(np.ones(5), scale=10, df=4)
        fm.amis(normal, start, iterations=20, draws=5000, components=components, rng=0)
