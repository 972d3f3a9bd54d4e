"""A first result, timed as a whole process."""

import os
import subprocess
import sys
import tempfile

from .cases import best_time

SCRIPT = """
import numpy as np, fastmis as fm
proposals = fm.Gaussian(np.random.default_rng(0).normal(size=(4096, 2)), scale=1.0)
print(fm.sample(lambda x: -0.5 * (x * x).sum(axis=1), proposals, rng=0))
"""


class FirstResult:
    unit = "seconds"

    def setup(self) -> None:
        self.cache = tempfile.TemporaryDirectory()

    def teardown(self) -> None:
        self.cache.cleanup()

    def _run(self) -> None:
        environment = {**os.environ, "NUMBA_CACHE_DIR": self.cache.name}
        subprocess.run(
            [sys.executable, "-c", SCRIPT], env=environment, check=True, capture_output=True
        )

    def track_cold(self) -> float:
        return best_time(self._run, 0)

    def track_cached(self) -> float:
        self._run()
        return best_time(self._run, 4)
