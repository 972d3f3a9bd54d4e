"""Kernel density estimates at their own points. The data are whitened, so one bandwidth serves."""

from collections.abc import Callable

import numpy as np
from benchmarks.cases import Floats
from scipy import interpolate, stats

Estimate = Callable[[], Floats]


def scipy_kde(x: Floats, bandwidth: float) -> Estimate:
    return lambda: np.log(stats.gaussian_kde(x.T, bandwidth).pdf(x.T))


def sklearn_kde(x: Floats, bandwidth: float) -> Estimate:
    from sklearn.neighbors import KernelDensity

    return lambda: KernelDensity(bandwidth=bandwidth, rtol=1e-8).fit(x).score_samples(x)


def kdepy_fft(x: Floats, bandwidth: float) -> Estimate:
    """Binned on its default grid, and interpolated."""
    from KDEpy import FFTKDE

    def call() -> Floats:
        nodes, density = FFTKDE(bw=bandwidth).fit(x).evaluate()
        axes = [np.unique(column) for column in nodes.reshape(len(nodes), -1).T]
        table = density.reshape([len(axis) for axis in axes])
        return np.log(np.maximum(interpolate.interpn(axes, table, x), 1e-300))

    return call
