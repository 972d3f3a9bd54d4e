"""Friel and Wyse's two regressions of radiata pine strength, compared by both routes."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from fastmis._results.comparison import compare
from fastmis._samplers.bridge.estimate import bridge
from fastmis._samplers.integrate.loop import integrate

FILE = Path(__file__).parents[3] / "shared/data/radiata_friel.csv"
SHAPE, RATE = 3, 180_000
PRIOR = [stats.norm(), stats.norm(), stats.gamma(SHAPE, scale=1 / RATE)]


class Model:
    """The coefficients are (3000, 185) plus standard normals over sqrt((0.06, 6) tau)."""

    def __init__(self, column):
        table = np.genfromtxt(FILE, delimiter=",", names=True)
        design = np.column_stack([np.ones(len(table)), table[column] - table[column].mean()])
        self.y, self.design = table["y"] - design @ [3000, 185], design / np.sqrt([0.06, 6])
        self.cov = np.eye(len(table)) + self.design @ self.design.T
        self.log_z = stats.multivariate_t.logpdf(
            self.y, shape=self.cov * RATE / SHAPE, df=2 * SHAPE
        )

    def log_likelihood(self, x):
        sd = x[:, 2:] ** -0.5
        return stats.norm.logpdf(self.y, sd * (x[:, :2] @ self.design.T), sd).sum(axis=1)

    def by_integrate(self, rng):
        return integrate(self.log_likelihood, PRIOR, rng=rng)

    def by_bridge(self, rng):
        def log_target(x):
            return self.log_likelihood(x) + sum(q.logpdf(x[:, k]) for k, q in enumerate(PRIOR))

        rate = RATE + self.y @ np.linalg.solve(self.cov, self.y) / 2
        tau = rng.gamma(SHAPE + len(self.y) / 2, 1 / rate, (4000, 1))
        cov = np.linalg.inv(np.eye(2) + self.design.T @ self.design)
        b = np.sqrt(tau) * (cov @ self.design.T @ self.y) + rng.multivariate_normal(
            [0, 0], cov, 4000
        )
        return bridge(log_target, np.hstack([b, tau]), bounds=[q.support() for q in PRIOR], rng=rng)


@pytest.mark.skipif(not FILE.exists(), reason="needs ../shared/data/radiata_friel.csv")
@pytest.mark.parametrize("route", [Model.by_integrate, Model.by_bridge])
def test_bayes_factor_equals_the_closed_form(route, rng):
    plain, adjusted = Model("x"), Model("z")
    found = compare({"density": route(plain, rng), "adjusted": route(adjusted, rng)})
    assert found.best == "adjusted"
    error = found.log_bayes_factor["density"] - (plain.log_z - adjusted.log_z)
    assert abs(error) < 4 * found.log_bayes_factor_se["density"] < 0.06
