"""Priors as maps from normal scores, and the errors that bad ones get."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fastmis._samplers.integrate.loop import integrate
from fastmis._samplers.integrate.prior import as_prior

FAMILIES = [
    stats.norm(3, 2),
    stats.uniform(-1, 4),
    stats.gamma(3, scale=1e-5),
    stats.beta(5, 2),
    stats.halfnorm(0, 2),
    stats.loguniform(1e-3, 10),
    stats.t(4),
    stats.exponnorm(2),  # each of its quantiles is a root search
]


@functools.cache
def prior_of(family):
    return as_prior([FAMILIES[family]], None, True)


@given(st.sampled_from(range(len(FAMILIES))), st.floats(-5, 5))
def test_a_score_keeps_its_probability(family, score):
    q = FAMILIES[family]
    prior = prior_of(family)
    x = prior.parameters(np.array([[score]]))
    tail = q.cdf(x[0, 0]) if score < 0 else q.sf(x[0, 0])
    assert tail == pytest.approx(stats.norm.sf(abs(score)), rel=2e-5)
    assert prior.log_density(x)[0] == pytest.approx(q.logpdf(x[0, 0]))


def test_far_tails_keep_their_digits_and_stay_inside_the_support():
    prior = as_prior([stats.expon(), (0, 1), stats.norm(), stats.gamma(0.01)], None, True)
    low, high, lowest, highest = prior.parameters(
        np.array([[-30.0], [30], [-1e3], [1e3]]) + [0] * 4
    )
    assert high[0] == pytest.approx(-stats.norm.logsf(30))
    assert low[1] == pytest.approx(stats.norm.cdf(-30), rel=1e-12, abs=0)
    assert highest[2] == 1e3
    assert (lowest[[0, 1, 3]] > 0).all()
    assert highest[1] < 1


@pytest.mark.parametrize(
    ("prior", "options", "error", "message"),
    [
        ({"a": (0, 1), "b": (2, 1)}, {}, ValueError, r"prior\['b'\] must be finite with low <"),
        ([(0, np.inf)], {}, ValueError, r"prior\[0\] must be finite"),
        ({"n": stats.poisson(3)}, {}, TypeError, r"prior\['n'\] must be continuous"),
        ([(0, 1), stats.norm(0, -1)], {}, ValueError, r"prior\[1\] has invalid"),
        ([stats.norm([0, 1])], {}, ValueError, r"prior\[0\] must be one distribution"),
        ([stats.gamma], {}, TypeError, r"prior\[0\] must be a distribution with its"),
        ([stats.multivariate_normal([0, 0])], {}, TypeError, r"prior\[0\] must be a continuous"),
        ({"a": "wide"}, {}, TypeError, r"prior\['a'\] must be a continuous"),
        ({"a": (0, 1), "b": np.nan}, {}, ValueError, r"prior\['b'\] must be finite"),
        ((0, 1), {}, ValueError, "must leave a parameter free"),
        (stats.norm(), {}, TypeError, r"write \[prior\]"),
        (np.sqrt, {}, ValueError, "dim, the number"),
        (lambda u: u[0], {"dim": 2}, ValueError, "vectorized=False"),
        (lambda u: u * [1, np.nan], {"dim": 2}, ValueError, "nan for parameter 1"),
        ([(0, 1)], {"dim": 2}, ValueError, "dim is 2"),
        ([(0, 1)], {"periodic": [1]}, ValueError, "periodic lists 1"),
        ({"a": (0, 1)}, {"periodic": ["b"]}, ValueError, "periodic must list"),
        ({"a": stats.norm()}, {"periodic": "a"}, ValueError, "must then be bounded"),
        ([(0, 1)], {"max_calls": 10}, ValueError, "max_calls"),
        ([(0, 1)], {"target_ess": 0}, ValueError, "target_ess"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(prior, options, error, message):
    with pytest.raises(error, match=message):
        integrate(lambda x: pytest.fail("called"), prior, **options)


def test_bad_values_are_blamed_on_the_likelihood():
    with pytest.raises(ValueError, match="log_likelihood is nan at row"):
        integrate(lambda x: np.where(x[:, 0] > 0.5, np.nan, 0), [(0, 1)], rng=0)
