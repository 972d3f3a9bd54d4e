"""What the checks for silent faults cost a healthy run."""

import numpy as np

import fastmis as fm
from fastmis._samplers.given import with_rows_checked
from fastmis._statistics.rounding import without_stand_ins
from fastmis._statistics.screen import Cloud, cloud_problems
from fastmis._weighting.weights import Draws

from .cases import five_modes, scattered


class Checks:
    params = (512, 4096, 262_144)
    param_names = ("n",)

    def setup(self, n: int) -> None:
        rng = np.random.default_rng(0)
        proposals = scattered(n, 5, rng)
        r = self.result = fm.sample(five_modes, proposals, rng=rng)
        self.cloud = Cloud(r.samples, r.log_target, r.log_weights, r.weights, r.mean, r.ess)
        self.draws = Draws(proposals, r.samples, None)
        self.time_rows(n)

    def time_values(self, _: int) -> None:
        without_stand_ins(self.result.log_target)
        cloud_problems(self.cloud, self.result.log_z, lambda: None)

    def time_rows(self, _: int) -> None:
        with_rows_checked(self.result, self.draws)
