"""The pypmc counterparts: 10 runs of 5000 samples, 20 full-covariance components each, d = 10."""

import numpy as np

import fastmis as fm

from .cases import population, require, speedup


class Pypmc:
    def setup(self) -> None:
        require("compat")
        try:
            import pypmc
        except ImportError:
            raise NotImplementedError("needs the extra pypmc") from None
        rng = np.random.default_rng(0)
        parts = [population("full", 20, 10, rng) for _ in range(10)]
        self.mixtures = [
            pypmc.density.mixture.create_gaussian_mixture(q.mean, q.cov) for q in parts
        ]
        self.samples = [q.draw(rng.integers(20, size=5000), rng=rng) for q in parts]
        self.arguments = self.samples, list(rng.random((10, 5000))), self.mixtures
        self.theirs = pypmc.sampler.importance_sampling.combine_weights
        self.time_combine_weights()

    def time_combine_weights(self) -> None:
        fm.compat.pypmc.combine_weights(*self.arguments)

    def track_combine_weights_speedup(self) -> float:
        return speedup(lambda: self.theirs(*self.arguments), self.time_combine_weights)

    def track_multi_evaluate_speedup(self) -> float:
        mixture, x = self.mixtures[0], self.samples[0]
        return speedup(
            lambda: mixture.multi_evaluate(x), lambda: fm.compat.pypmc.multi_evaluate(mixture, x)
        )
