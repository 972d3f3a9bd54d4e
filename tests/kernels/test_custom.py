"""A user's own family, in NumPy and compiled."""

import pickle

import naive
import numba
import numpy as np
import pytest
from scipy import stats
from targets import normal

import fastmis as fm


def laplace(x, theta):
    return -np.abs(x - theta[:-1]).sum(axis=1) / theta[-1] - x.shape[1] * np.log(2 * theta[-1])


def draw_laplace(theta, rng):
    return rng.laplace(theta[:, :-1], theta[:, -1:])


compiled_laplace = numba.njit(laplace)
both = pytest.mark.parametrize("logpdf", [laplace, compiled_laplace], ids=["numpy", "numba"])


def population(logpdf, n, rng):
    theta = np.column_stack([rng.normal(size=(n, 3)), rng.uniform(1, 2, n)])
    return theta, fm.Custom(theta, logpdf, draw_laplace, dim=3, centres=theta[:, :3])


@both
@pytest.mark.parametrize("blocks", [1, 5, 60, 150, "auto"])
def test_weights_match_scipy(logpdf, blocks, rng):
    theta, proposals = population(logpdf, 150, rng)
    result = fm.sample(normal, proposals, draws=2 + np.arange(150) % 3, n_mixtures=blocks, rng=rng)
    x = result.samples
    table = stats.laplace.logpdf(x[:, None], theta[:, :3], theta[:, 3:]).sum(axis=2)
    expected = naive.log_weights(table, normal(x), result.partition, result.origin)
    naive.assert_close(result.log_weights, expected)
    assert abs(result.log_z) < 4 * result.log_z_se


def test_compiled_density_is_never_called_from_python(rng, monkeypatch):
    _, proposals = population(compiled_laplace, 400, rng)
    monkeypatch.delattr(fm.Custom, "_logpdf")
    assert np.isfinite(fm.mixture_logpdf(proposals.draw(rng=rng), proposals)).all()


def test_only_densities_within_blocks_are_evaluated(rng):
    pairs = []

    def counting(x, theta):
        pairs.append(len(x))
        return laplace(x, theta)

    _, proposals = population(counting, 203, rng)
    for blocks in (29, "auto"):
        pairs.clear()
        result = fm.sample(normal, proposals, draws=3, n_mixtures=blocks, rng=rng)
        assert sum(pairs) == result.n_evaluations
        assert result.n_evaluations == naive.evaluations(result.partition, result.origin)


@both
def test_mixes_with_other_families_and_pickles(logpdf, rng):
    theta, own = population(logpdf, 2, rng)
    x = rng.normal(size=(20, 3))
    proposals = fm.as_proposals([own, fm.Gaussian(np.zeros(3), 1.0), own])
    expected = np.log((2 * sum(np.exp(laplace(x, row)) for row in theta) + np.exp(normal(x))) / 5)
    naive.assert_close(fm.mixture_logpdf(x, proposals), expected)
    naive.assert_close(fm.mixture_logpdf(x, pickle.loads(pickle.dumps(proposals))), expected)


def gives_nan(x, theta):
    return np.where(x[:, 0] > 0, np.nan, 0.0)


def gives_too_few(x, theta):
    return x[1:, 0]


def raises(x, theta):
    if theta[0] < 1:
        raise ValueError("my own message")
    return x[:, 0]


@pytest.mark.parametrize("wrap", [lambda f: f, numba.njit], ids=["numpy", "numba"])
@pytest.mark.parametrize(
    ("logpdf", "message"),
    [(gives_nan, "nan at row 7"), (gives_too_few, "shape"), (raises, "my own")],
)
def test_a_faulty_density_is_reported(wrap, logpdf, message):
    proposals = fm.Custom([[0.0]], wrap(logpdf), draw_laplace, dim=1)
    with pytest.raises(ValueError, match=message):
        fm.mixture_logpdf(np.arange(-6.0, 6.0), proposals)


def test_a_faulty_draw_is_reported():
    with pytest.raises(ValueError, match=r"draw must return shape \(1, 2\)"):
        fm.Custom([0, 1], laplace, draw_laplace, dim=2).draw()
