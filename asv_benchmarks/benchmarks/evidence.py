"""`integrate`: likelihood calls, time outside the likelihood, and the error of log Z."""

import math
import time
import warnings

import fastmis as fm

from .cases import Floats, require
from .problems import PROBLEMS, Evidence


class Metered:
    """A problem's likelihood, which counts its calls and CPU seconds, and can end a run."""

    def __init__(self, problem: Evidence, most_seconds: float = math.inf) -> None:
        self._function, self._most_seconds = problem.log_likelihood, most_seconds
        self.calls, self._inside, self._began = 0, 0.0, time.process_time()

    def __call__(self, x: Floats) -> Floats:
        if (now := time.process_time()) - self._began > self._most_seconds:
            raise TimeoutError
        values = self._function(x)
        self.calls, self._inside = self.calls + len(x), self._inside + time.process_time() - now
        return values

    def seconds_outside(self) -> float:
        return time.process_time() - self._began - self._inside


def warm_up() -> None:
    """Compile, or load, every kernel that a run needs."""
    problem = PROBLEMS["rings2"]()
    fm.integrate(problem.log_likelihood, problem.prior, target_ess=500, rng=0)


class _Run:
    timeout = 600

    def run(self, name: str, target_ess: int) -> None:
        require("integrate")
        warnings.simplefilter("ignore", fm.UnreliableEstimateWarning)
        warm_up()
        problem = PROBLEMS[name]()
        metered = Metered(problem)
        result = fm.integrate(metered, problem.prior, target_ess=target_ess, rng=0)
        self.calls, self.seconds = metered.calls, metered.seconds_outside()
        self.error = abs(result.log_z - problem.log_z)


class Integrate(_Run):
    params = ("regression3", "eggbox2", "modes8", "funnel10")
    param_names = ("problem",)

    def setup(self, name: str) -> None:
        self.run(name, 10_000)

    def track_calls(self, name: str) -> int:
        return self.calls

    def track_own_seconds(self, name: str) -> float:
        return self.seconds

    def track_error(self, name: str) -> float:
        return self.error


class Growth(_Run):
    """Time and memory should be no worse than linear in the ESS."""

    params = (10_000, 100_000)
    param_names = ("target_ess",)

    def setup(self, target_ess: int) -> None:
        require("integrate")

    def track_own_seconds(self, target_ess: int) -> float:
        self.run("skewed10", target_ess)
        return self.seconds

    def peakmem_run(self, target_ess: int) -> None:
        self.run("skewed10", target_ess)
