"""`bridge` from 4000 draws: its own time and memory, and its error."""

import warnings

import numpy as np

import fastmis as fm

from .chains import WARPED, autoregressive, independent

DRAWS = {"independent": independent, "AR(0.95)": autoregressive}


class Bridge:
    params = (["normal, d = 20", "funnel, d = 5", "8 modes, d = 3"], list(DRAWS))
    param_names = ("posterior", "draws")

    def setup(self, posterior: str, draws: str) -> None:
        if not hasattr(fm, "bridge"):
            raise NotImplementedError("this fastmis has no bridge")
        warnings.simplefilter("ignore", fm.UnreliableEstimateWarning)
        self.posterior, rng = WARPED[posterior], np.random.default_rng(0)
        self.sets = [DRAWS[draws](self.posterior, rng) for _ in range(8)]
        self._log_z(0)

    def _log_z(self, i: int) -> float:
        p = self.posterior
        return fm.bridge(p.log_target, self.sets[i], bounds=p.bounds, rng=i).log_z

    def time_bridge(self, posterior: str, draws: str) -> None:
        self._log_z(0)

    def peakmem_bridge(self, posterior: str, draws: str) -> None:
        self._log_z(0)

    def track_rmse(self, posterior: str, draws: str) -> float:
        return float(np.sqrt(np.mean([self._log_z(i) ** 2 for i in range(len(self.sets))])))
