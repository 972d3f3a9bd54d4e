"""Targets whose evidence and mean are known, written without fastmis."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


class Known(NamedTuple):
    log_density: Callable
    log_z: float
    mean: np.ndarray | None


def normal(x):
    """The standard normal in any dimension."""
    return -0.5 * (x * x).sum(axis=-1) - x.shape[-1] / 2 * np.log(2 * np.pi)


def half_normal(x):
    return np.where(x[:, 0] > 0, normal(x), -np.inf)


def nowhere(x):
    return np.full(len(x), -np.inf)


_MODES = [
    stats.multivariate_normal([-10, -10], [[2, 0.6], [0.6, 1]]),
    stats.multivariate_normal([0, 16], [[2, -0.4], [-0.4, 2]]),
    stats.multivariate_normal([13, 8], [[2, 0.8], [0.8, 2]]),
    stats.multivariate_normal([-9, 7], [[3, 0], [0, 0.5]]),
    stats.multivariate_normal([14, -14], [[2, -0.1], [-0.1, 2]]),
]


def _five_modes(x):
    return np.logaddexp.reduce([mode.logpdf(x) for mode in _MODES]) - np.log(5)


def _banana(x):
    """x0 ~ N(0, 10^2), and x1 + 0.03 (x0^2 - 100) ~ N(0, 1), times e^3."""
    straight = np.column_stack([x[:, 0] / 10, x[:, 1] + 0.03 * (x[:, 0] ** 2 - 100)])
    return normal(straight) - np.log(10) + 3


def _triangle(x):
    """An unnormalised Dirichlet(2, 3, 5)."""
    parts = np.column_stack([x, 1 - x.sum(axis=1)])
    inside = (parts > 0).all(axis=1)
    return np.where(inside, np.log(np.where(parts > 0, parts, 1)) @ [1, 2, 4], -np.inf)


def _skewed(x):
    return stats.gamma.logpdf(x, [2, 4]).sum(axis=1)


def _heavy(x):
    return stats.multivariate_t.logpdf(x, [1, -1], df=4)


FIVE_MODES = Known(_five_modes, 0.0, np.array([1.6, 1.4]))
BANANA = Known(_banana, 3.0, np.zeros(2))
TRIANGLE = Known(
    _triangle, special.gammaln([2, 3, 5]).sum() - special.gammaln(10), np.array([0.2, 0.3])
)
SKEWED = Known(_skewed, 0.0, np.array([2.0, 4.0]))
HEAVY = Known(_heavy, 0.0, np.array([1.0, -1.0]))


def _table(name):
    if not (DATA / name).exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not part of the project")
    return np.genfromtxt(DATA / name, delimiter=",", names=True)


def pima():
    """Logistic regression on the Pima diabetes data; the evidence is Friel and Wyse's."""
    table = _table("pima532.csv")
    columns = np.column_stack([table[name] for name in ("npreg", "glu", "bmi", "ped")])
    design = np.column_stack([np.ones(len(table)), stats.zscore(columns, ddof=1)])
    signed = design.T * (1 - 2 * table["type"])

    def log_density(beta):
        t = beta @ signed
        misfit = np.maximum(t, 0) + np.log1p(np.exp(-np.abs(t)))
        return normal(beta / 10) - 5 * np.log(10) - misfit.sum(axis=-1)

    return Known(log_density, -257.234, None)


def radiata():
    """Regression on the radiata pine data, in (intercept, slope, precision) as they stand."""
    table = _table("radiata_friel.csv")
    y, x = table["y"], table["x"] - table["x"].mean()

    def log_density(theta):
        alpha, beta, tau = theta.T
        sd = np.abs(tau) ** -0.5
        fit = stats.norm.logpdf(y, alpha[:, None] + beta[:, None] * x, sd[:, None]).sum(axis=1)
        prior = stats.norm.logpdf(alpha, 3000, sd / 0.06**0.5)
        prior += stats.norm.logpdf(beta, 185, sd / 6**0.5)
        return fit + prior + stats.gamma.logpdf(tau, 3, scale=1 / 180000)

    return Known(log_density, -310.128286, None)
