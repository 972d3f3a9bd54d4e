"""Zhang and Stephens's estimator of the generalised Pareto distribution."""

import math

import numpy as np

from ..._base.types import Floats
from ..vector.elementary import LN2, log2_1p
from ..vector.jit import keep_small, kernel
from ..vector.lanes import LANES, load, splat, store


@kernel
def fit_pareto(excess: Floats) -> tuple[float, float]:
    """Shape and scale for ascending excesses: a posterior mean over a grid of -shape/scale."""
    keep_small()
    n = excess.size
    points, quartile = 30 + int(math.sqrt(n)), excess[int(n / 4 + 0.5) - 1]
    if not quartile > 1e-300:
        return math.inf, 0.0
    table = np.empty((2, points + LANES))
    grid, likelihood = table[0], table[1]
    for j in range(grid.size):
        grid[j] = 1 / excess[n - 1] + (1 - math.sqrt(points / (j + 0.5))) / (3 * quartile)
    for j in range(0, points, LANES):
        logs = splat(0.0)
        for i in range(n):
            logs = logs + log2_1p(load(grid, j) * -excess[i])
        store(likelihood, j, logs * (LN2 / n))
    top = -math.inf
    for j in range(points):
        likelihood[j] = n * (math.log(-grid[j] / likelihood[j]) - likelihood[j] - 1)
        top = likelihood[j] if likelihood[j] > top else top
    theta = total = shape = 0.0
    for j in range(points):
        if likelihood[j] > top - 40:
            posterior = math.exp(likelihood[j] - top)
            theta, total = theta + grid[j] * posterior, total + posterior
    theta /= total
    for i in range(n):
        shape += log2_1p(-theta * excess[i])
    shape *= LN2 / n
    return shape, -shape / theta
