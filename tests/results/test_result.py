"""Estimates from weighted samples."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import assert_close, assert_identical, assert_mean_is
from scipy import special, stats
from targets import half_normal, normal

import fastmis as fm
from fastmis._statistics.logspace import pick, systematic

quiet = pytest.mark.filterwarnings("ignore::fastmis.UnreliableEstimateWarning")


def with_weights(log_weights):
    """A result on the points 0, 1, 2, ... whose weights are proportional to these."""
    x = np.arange(len(log_weights))
    return fm.reweight(x, log_weights, fm.Uniform([0], [len(x)]), n_mixtures=1)


@pytest.fixture(scope="module")
def result():
    return fm.sample(normal, fm.Gaussian(np.random.default_rng(0).normal(size=(1000, 3)), 2), rng=0)


def test_estimates_match_numpy(result):
    w, x = special.softmax(result.log_weights), result.samples
    assert_close(result.weights, w)
    assert_close(result.log_z, special.logsumexp(result.log_weights) - np.log(1000))
    assert_close(result.mean, w @ x)
    assert_close(result.cov, np.cov(x.T, aweights=w, ddof=0))
    assert_close(result.ess, 1 / (w @ w))
    assert_close(result.perplexity, np.exp(stats.entropy(w)))
    assert_close(result.expectation(lambda x: x[:, 0] > 1), w @ (x[:, 0] > 1))
    assert_close(result.expectation(lambda x: x[:, :, None] * x[:, None]), x.T * w @ x)
    assert_close(result.expectation(x), result.mean)
    assert_close(result.expectation_se(lambda x: 2 * x), 2 * result.mean_se)


def test_quantiles_invert_the_weighted_distribution(result):
    levels = np.array([0.025, 0.5, 0.9])
    found = result.quantile(levels)
    assert (result.expectation(lambda x: x[:, None] <= found) >= levels[:, None]).all()
    assert (result.expectation(lambda x: x[:, None] < found) < levels[:, None]).all()
    assert_close(result.quantile([0, 1]), [result.samples.min(axis=0), result.samples.max(axis=0)])
    assert result.quantile(0.5).shape == (3,)


def test_an_expectation_ignores_samples_where_the_target_is_zero():
    result = fm.sample(half_normal, fm.Gaussian([0], 2), draws=4000, rng=0)
    error = result.expectation(np.log) + (np.euler_gamma + np.log(2)) / 2
    assert abs(error) < 4 * result.expectation_se(np.log)
    assert result.quantile(0) > 0


@quiet
def test_large_offsets_cost_no_digits(rng):
    x = 1e9 + rng.normal(size=(5000, 2))
    values = normal(x - 1e9) * 1.5
    far = fm.reweight(x, values, fm.Gaussian([1e9, 1e9], 1))
    near = fm.reweight(x - 1e9, values, fm.Gaussian([0, 0], 1))
    assert_close(far.cov, near.cov, 1e-10)
    assert_close(far.mean_se, near.mean_se, 1e-8)


@quiet
def test_one_dominant_weight_leaves_no_diagnostic_nan():
    result = with_weights([0, -800, -np.inf])
    assert result.ess == result.perplexity == 1
    figures = [result.log_z, result.log_z_se, result.pareto_k, *result.mean_se, *result.cov[0]]
    assert not np.isnan(figures).any()
    assert "nan" not in str(result) + str(result.smoothed())


@quiet
@given(
    logs=st.lists(st.floats(-30, 30) | st.just(-np.inf), max_size=40),
    shift=st.sampled_from([0, -1e12]),
    n=st.integers(0, 300),
)
def test_resampling_is_systematic(logs, shift, n):
    result = with_weights(np.array([*logs, 0]) + shift)
    counts = np.bincount(result.resample(n, rng=n)[:, 0].astype(int), minlength=len(logs) + 1)
    assert counts.sum() == n
    assert (np.abs(counts - n * result.weights) < 1 + 1e-9).all()
    assert not counts[result.weights == 0].any()


@pytest.mark.parametrize("uniform", [0.0, np.nextafter(1, 0)])
def test_edge_draws_never_pick_a_zero_weight(uniform):
    weights = np.array([0, 0.1, 0.2, 0.3 - 1e-17, 0])
    assert set(systematic(weights, 1000, uniform)) == {1, 2, 3}
    assert pick(weights, np.array([uniform]))[0] in (1, 3)


@quiet
def test_resampling_is_unbiased(rng):
    result = with_weights(np.log([0.1, 0.6, 0.3]))
    assert_mean_is([result.resample(2, rng=rng)[0, 0] for _ in range(3000)], 1.2)


def test_a_result_is_immutable_even_after_pickling(result):
    copy = pickle.loads(pickle.dumps(result))
    assert_identical(result, copy)
    for one in (result, copy):
        with pytest.raises(dataclasses.FrozenInstanceError):
            one.samples = None
        for name in ("samples", "log_weights", "weights", "origin", "partition", "mean", "cov"):
            with pytest.raises(ValueError, match="read-only"):
                getattr(one, name)[0] = 0


def test_a_function_cannot_change_the_samples(result):
    before = result.samples.copy()
    result.expectation(lambda x: np.multiply(x, 2, out=x))
    np.testing.assert_array_equal(result.samples, before)


def test_the_summary_is_short_and_has_the_figures(result):
    text = str(result)
    saved = 100 * (1 - result.n_evaluations / 1000**2)
    for part in (
        f"{result.log_z:.3f} ± {result.log_z_se:.3f}",
        f"{result.ess:.1f}",
        f"{int(saved)}.",
    ):
        assert part in text
    assert len(text.splitlines()) == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.quantile(1.5), "q must be between 0 and 1"),
        (lambda r: r.quantile(np.nan), "q must be between 0 and 1"),
        (lambda r: r.resample(-1), "n must be"),
        (lambda r: r.expectation(lambda x: x[0]), "f must give one row per sample"),
        (lambda r: r.expectation(lambda x: x * np.nan), "f must be finite"),
    ],
)
def test_bad_arguments_are_named(result, call, message):
    with pytest.raises(ValueError, match=message):
        call(result)
