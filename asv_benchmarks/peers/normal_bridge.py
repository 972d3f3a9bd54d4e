"""Bridge sampling with one normal, fitted to half of the draws and bridged to the other half."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

Floats = NDArray[np.float64]


def _opened(x: Floats, low: float, high: float) -> Floats:
    if np.isfinite(low) and np.isfinite(high):
        return special.ndtri((x - low) / (high - low))
    return np.log(x - low) if np.isfinite(low) else np.log(high - x) if np.isfinite(high) else x


def _closed(z: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """The parameter, and the log Jacobian."""
    if np.isfinite(low) and np.isfinite(high):
        return low + (high - low) * special.ndtr(z), np.log(high - low) + stats.norm.logpdf(z)
    if np.isfinite(low) or np.isfinite(high):
        return (low + np.exp(z) if np.isfinite(low) else high - np.exp(z)), z
    return z, np.zeros(len(z))


def normal_bridge(
    log_target: Callable[[Floats], Floats],
    x: Floats,
    bounds: Sequence[tuple[float, float]] | None,
    rng: np.random.Generator,
) -> float:
    """log Z from independent ``(S, d)`` draws and S new points, by Meng and Wong's iteration."""
    bounds = bounds or [(-np.inf, np.inf)] * x.shape[1]
    z = np.column_stack([_opened(column, *ends) for column, ends in zip(x.T, bounds, strict=True)])
    fitted, held = np.array_split(z, 2)
    q = stats.multivariate_normal(fitted.mean(axis=0), np.cov(fitted.T))

    def log_ratio(points: Floats) -> Floats:
        parts = [_closed(column, *ends) for column, ends in zip(points.T, bounds, strict=True)]
        columns, log_jacobians = np.swapaxes(parts, 0, 1)
        return log_target(columns.T) + log_jacobians.sum(axis=0) - q.logpdf(points)

    old, new = log_ratio(held), log_ratio(q.rvs(len(x), rng).reshape(x.shape))
    log_z, odds = float(np.median(old)), np.log(len(old) / len(new))
    for _ in range(1000):
        step = np.log(special.expit(new + odds - log_z).sum())
        step -= np.log(special.expit(log_z - odds - old).sum())
        log_z += step
        if abs(step) < 1e-10:
            break
    return log_z
