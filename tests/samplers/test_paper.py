"""The experiment of Elvira, Martino, Luengo and Bugallo (2015), and real data."""

import itertools

import numpy as np
import pytest
from naive import assert_mean_at_most, assert_mean_is
from scipy import optimize
from targets import FIVE_MODES, pima

import fastmis as fm

# M: the published mean squared errors of the mean and of Z, each from 500 runs
PUBLISHED = {
    8: (0.9678, 0.0076),
    16: (0.8078, 0.0064),
    64: (0.7648, 0.0058),
    4096: (0.7406, 0.0058),
}


@pytest.fixture(scope="module")
def errors():
    """By M: ``(runs, 3)`` errors of Z and of the two coordinates of the mean."""

    def run(rng):
        proposals = fm.Gaussian(rng.uniform(-20, 20, (4096, 2)), scale=10)
        levels = fm.reweight_levels(
            proposals.draw(rng=rng), FIVE_MODES.log_density, proposals, rng=rng
        )
        return [[np.expm1(level.log_z), *(level.mean - FIVE_MODES.mean)] for level in levels]

    table = np.swapaxes(fm.replicate(run, 500, rng=0), 0, 1)
    return {2**level: rows for level, rows in enumerate(table)}


@pytest.mark.parametrize("size", PUBLISHED)
@pytest.mark.slow
def test_rows_of_the_table(errors, size):
    squared = errors[size] ** 2
    both = np.column_stack([squared[:, 1:].mean(axis=1), squared[:, 0]])
    assert_mean_is(both, PUBLISHED[size], sigmas=3 * np.sqrt(2))  # theirs is as noisy as ours
    assert_mean_is(errors[size][:, 0], 0)


@pytest.mark.slow
def test_error_falls_as_blocks_grow(errors):
    squared = {size: (rows[:, 1:] ** 2).mean(axis=1) for size, rows in errors.items()}
    for small, large in itertools.pairwise(squared.values()):
        assert_mean_at_most(large - small, 0)
    assert squared[1].mean() > squared[4].mean() > squared[16].mean() > squared[4096].mean()


def test_pima_evidence_from_proposals_round_a_laplace_fit(rng):
    known = pima()
    fit = optimize.minimize(lambda beta: -known.log_density(beta), np.zeros(5))
    means = rng.multivariate_normal(fit.x, fit.hess_inv / 4, 20000)
    result = fm.sample(known.log_density, fm.StudentT(means, fit.hess_inv, df=8), rng=rng)
    assert abs(result.log_z - known.log_z) < min(0.05, 4 * np.hypot(result.log_z_se, 0.002))
