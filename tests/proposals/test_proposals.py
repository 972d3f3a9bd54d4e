"""Constructing populations, and drawing from them."""

import pickle

import numpy as np
import pytest
from naive import FORMS, assert_close, assert_mean_is, make_case
from scipy import stats

import fastmis as fm

LEVEL = 1e-4  # of each goodness-of-fit test


@pytest.mark.parametrize("family", [*FORMS, *(f"t-{form}" for form in FORMS)])
def test_draws_follow_their_own_proposal(family, rng):
    q = make_case(family, 3, 3, rng).proposals
    origin = rng.integers(3, size=6000)
    x, student = q.draw(origin, rng=rng), family.startswith("t-")
    for j in range(3):
        root = np.linalg.cholesky((q.shape if student else q.cov)[j])
        z = np.linalg.solve(root, (x[origin == j] - q.mean[j]).T)
        line, radius = (
            (stats.t(q.df[j]), stats.f(3, q.df[j]))
            if student
            else (stats.norm, stats.chi2(3, scale=1 / 3))
        )
        assert stats.kstest(z.sum(axis=0) / np.sqrt(3), line.cdf).pvalue > LEVEL
        assert stats.kstest((z * z).mean(axis=0), radius.cdf).pvalue > LEVEL


def test_uniform_draws_fill_their_boxes(rng):
    q = fm.Uniform([[0, 10], [-5, 1]], [1, 12])
    x = q.draw(np.tile([0, 1], 2000), rng=rng).reshape(-1, 2, 2)
    assert stats.kstest(((x - q.low) / (q.high - q.low)).ravel(), "uniform").pvalue > LEVEL


def test_mixtures_draw_components_by_weight(rng):
    parts = [fm.Gaussian([[0], [10]], scale=0.1), fm.Uniform([20], [21])]
    q = fm.as_proposals([fm.mixture(parts, [1, 0, 3]), fm.mixture(parts, [0, 1, 1])])
    x = q.draw(np.tile([0, 1], 4000), rng=rng).reshape(-1, 2)
    assert not (np.abs(x - [10, 0]) < 5).any()
    assert_mean_is(x > 15, [0.75, 0.5])


@pytest.mark.parametrize(
    "spread",
    [
        {"cov": 4},
        {"cov": [4, 4]},
        {"cov": 4 * np.eye(2)},
        {"cov": [4 * np.eye(2)] * 2},
        {"scale": 2},
        {"scale": [2, 2]},
        {"scale": [[2], [2]]},
        {"scale": np.full((2, 2), 2)},
    ],
)
def test_every_way_to_give_a_covariance(spread):
    q = fm.Gaussian([[0, 1], [2, 3]], **spread)
    assert (len(q), q.dim) == (2, 2)
    np.testing.assert_array_equal(q.cov, [4 * np.eye(2)] * 2)


def test_as_many_proposals_as_dimensions_is_not_ambiguous():
    mean = np.zeros((2, 2))
    np.testing.assert_array_equal(fm.Gaussian(mean, [1, 4]).cov, [np.diag([1, 4])] * 2)
    np.testing.assert_array_equal(
        fm.Gaussian(mean, scale=[[1], [2]]).cov, [np.eye(2), 4 * np.eye(2)]
    )


def test_a_shared_covariance_is_stored_once():
    q = fm.Gaussian(np.zeros((5000, 30)), np.eye(30) + 0.1)
    assert len(pickle.dumps(q)) < 1.1 * q.mean.nbytes


def test_parameters_are_private_copies():
    mean, cov = np.zeros((2, 2)), np.array([[2.0, 1], [1, 2]])
    q = fm.Gaussian(mean, cov)
    expected = stats.multivariate_normal.logpdf([[1, 1]], mean[0], cov)
    mean += 5
    cov *= 2
    assert_close(fm.mixture_logpdf([1, 1], q), [expected])
    with pytest.raises(ValueError, match="read-only"):
        q.mean[0] = 1


def test_with_mean_moves_and_keeps_shapes(rng):
    q = make_case("t-full-each", 4, 3, rng).proposals
    x = rng.normal(size=(10, 3))
    assert_close(fm.mixture_logpdf(x + 1, q.with_mean(q.mean + 1)), fm.mixture_logpdf(x, q))
    with pytest.raises(ValueError, match="mean must have shape"):
        q.with_mean(q.mean[1:])


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ([[1, 0.5], [0.2, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 1], [1, 1]], "not positive definite"),
        ([[1, 0], [0, -1]], "positive definite"),
        ([[1, np.nan], [np.nan, 1]], "NaN"),
    ],
)
def test_a_bad_covariance_names_its_proposal(bad, cause):
    matrices = [np.eye(2), np.eye(2), bad]
    with pytest.raises(ValueError, match=f"cov.*proposal 2.*{cause}"):
        fm.Gaussian(np.zeros((3, 2)), matrices)
    with pytest.raises(ValueError, match=f"shape.*proposal 2.*{cause}"):
        fm.StudentT(np.zeros((3, 2)), matrices, df=3)


def test_asymmetry_from_rounding_is_accepted():
    assert_close(fm.Gaussian([0, 0], [[2, 1 + 1e-15], [1, 2]]).cov[0], [[2, 1], [1, 2]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fm.Gaussian([0, 0]), "exactly one of cov and scale"),
        (lambda: fm.Gaussian([0, 0], 1, scale=1), "exactly one of cov and scale"),
        (lambda: fm.Gaussian([[0, 0], [0, np.inf]], 1), "mean.*proposal 1"),
        (lambda: fm.Gaussian([], 1), "mean must have shape"),
        (lambda: fm.Gaussian([[0, 0], [0]], 1), "mean must be a regular array"),
        (lambda: fm.Gaussian([1j], 1), "mean must hold real numbers"),
        (lambda: fm.Gaussian(np.zeros((3, 2)), [1, 1, 1]), "cov must be"),
        (lambda: fm.Gaussian(np.zeros((3, 2)), scale=[1, 1, 1]), "scale of shape"),
        (lambda: fm.Gaussian([0], scale=0), "scale.*positive"),
        (lambda: fm.StudentT([[0], [0]], 1, df=[1, 0]), "df of proposal 1"),
        (lambda: fm.StudentT([0], 1, df=np.nan), "df of proposal 0"),
        (lambda: fm.StudentT([0], 1, df=[1, 2]), "df must be a scalar"),
        (lambda: fm.Uniform([[0], [1]], [1]), "high must exceed low.*proposal 1"),
        (lambda: fm.Uniform([0], [np.inf]), "high must be finite"),
        (lambda: fm.Uniform([0, 0], [1, 1, 1]), "do not broadcast"),
        (lambda: fm.mixture(fm.Gaussian([0], 1), [-1]), "weights must not be negative"),
        (lambda: fm.mixture(fm.Gaussian([0], 1), [0]), "weights must not all be zero"),
        (lambda: fm.as_proposals([fm.Gaussian([0], 1), fm.Gaussian([0, 0], 1)]), "one dimension"),
        (lambda: fm.Gaussian([0], 1).draw([1]), "origin must be from 0 to 0"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
