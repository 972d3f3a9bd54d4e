"""Other libraries' objects as proposals, against those libraries."""

import naive
import numpy as np
import pytest
from naive import assert_close
from scipy import special, stats
from targets import normal

import fastmis as fm

COV = [[2, 0.5], [0.5, 1]]
modern = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")


def on_the_kernel(proposals):
    return all(part.family._packed is not None for part in proposals._parts())


@pytest.mark.parametrize(
    ("make", "fast"),
    [
        (lambda: stats.multivariate_normal([1, 2], COV), True),
        (lambda: stats.multivariate_normal([1, 2], stats.Covariance.from_precision(COV)), True),
        (lambda: stats.multivariate_normal([1, 2], stats.Covariance.from_diagonal([2, 3])), True),
        (lambda: stats.multivariate_normal(1, 4), True),
        (lambda: stats.multivariate_t([1, 2], COV, df=3.5), True),
        (lambda: stats.multivariate_t([1, 2], COV, df=np.inf), True),
        (lambda: stats.norm(1, scale=2), True),
        (lambda: stats.norm, True),
        (lambda: stats.t(4, 1, 2), True),
        (lambda: stats.t(scale=2, df=4), True),
        (lambda: stats.uniform(1, 2), True),
        (lambda: stats.gamma(3, scale=2), False),
        (lambda: stats.truncnorm(-1, 2), False),
        (lambda: stats.rv_histogram(([1, 3], [0, 1, 2]), density=True), False),
        pytest.param(lambda: stats.Normal(mu=1, sigma=2), True, marks=modern),
        pytest.param(lambda: stats.Uniform(a=1, b=3), True, marks=modern),
        pytest.param(lambda: stats.exp(stats.Normal()), False, marks=modern),
        pytest.param(lambda: stats.make_distribution(stats.gamma)(a=3), False, marks=modern),
        pytest.param(
            lambda: stats.Mixture(
                [stats.Normal(mu=2), stats.Uniform(a=0, b=1)], weights=[0.3, 0.7]
            ),
            True,
            marks=modern,
        ),
    ],
)
def test_scipy_distributions(make, fast, rng):
    theirs = make()
    ours = fm.as_proposals(theirs)
    assert (len(ours), on_the_kernel(ours)) == (1, fast)
    x = ours.draw(np.zeros(2000, int), rng=rng)
    wider = np.vstack([x, 3 * x - 2])
    with np.errstate(divide="ignore"):
        assert_close(fm.mixture_logpdf(wider, theirs), np.ravel(theirs.logpdf(wider)))
    if ours.dim == 1:
        assert stats.kstest(x[:, 0], lambda v: np.ravel(theirs.cdf(v[:, None]))).pvalue > 1e-4
    np.testing.assert_array_equal(ours.draw(rng=1), ours.draw(rng=1))


@pytest.mark.parametrize(
    "frozen", [stats.norm([0, 1, 2], 2), stats.t([3, 4, 5]), stats.gamma([1, 2, 3], -4)]
)
def test_array_parameters_are_a_population(frozen, rng):
    x = rng.normal(size=(9, 1))
    assert_close(fm.mixture_logpdf(x, frozen), special.logsumexp(frozen.logpdf(x), axis=1, b=1 / 3))


@pytest.mark.parametrize("dim", [1, 3])
def test_a_weighted_kde(dim, rng):
    kde = stats.gaussian_kde(rng.normal(size=(dim, 400)), weights=rng.random(400))
    x = rng.normal(size=(50, dim))
    assert len(fm.as_proposals(kde)) == 1
    assert_close(fm.mixture_logpdf(x, kde), kde.logpdf(x.T))


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize("size", [1, 3, 4])
def test_a_fitted_gaussian_mixture(kind, size, rng):
    mixture = pytest.importorskip("sklearn.mixture")
    data = rng.normal(size=(300, 3)) * [1, 2, 1] + rng.choice([0, 0, 2], (300, 1))
    model = mixture.GaussianMixture(size, covariance_type=kind, random_state=0)
    with pytest.raises(ValueError, match="not fitted"):
        fm.as_proposals(model)
    assert_close(fm.mixture_logpdf(data, model.fit(data)), model.score_samples(data))
    result = fm.sample(normal, model, draws=4000, rng=rng)
    assert abs(result.log_z) < 4 * result.log_z_se


@pytest.mark.filterwarnings("ignore::fastmis.UnreliableEstimateWarning")
def test_a_mixed_list_keeps_its_order_and_each_mixtures_weights(rng):
    kde = stats.gaussian_kde([0, 1, 3], weights=[1, 2, 5])
    theirs = [
        stats.norm(1),
        stats.laplace(),
        kde,
        stats.t(3),
        stats.norm(0, 3),
        stats.uniform(-9, 18),
    ]
    for blocks in (1, 3, 6):
        result = fm.sample(normal, theirs, draws=[3, 9, 40, 1, 0, 7], n_mixtures=blocks, rng=rng)
        x = result.samples
        table = np.column_stack([one.logpdf(x[:, 0]) for one in theirs])
        assert_close(
            result.log_weights, naive.log_weights(table, normal(x), result.partition, result.origin)
        )


def test_every_entry_point_converts(rng):
    theirs = [stats.multivariate_normal(mean, COV) for mean in rng.normal(size=(50, 2))]
    ours = fm.Gaussian([one.mean for one in theirs], COV)
    x = ours.draw(rng=rng)
    for call in (
        lambda q: fm.balanced_partition(q, 5, rng=1),
        lambda q: fm.log_weights(x, normal, q, partition=np.arange(50) % 3),
        lambda q: fm.reweight_levels(x, normal, q, rng=1)[-1].log_weights,
        lambda q: fm.pmc(normal, q, iterations=9, draws=4, rng=1).log_weights,
        lambda q: fm.apis(normal, q, iterations=9, rng=1).log_weights,
        lambda q: fm.amis(normal, q, iterations=3, draws=30, rng=1).log_weights,
    ):
        assert_close(call(theirs), call(ours), 1e-10)


@pytest.mark.parametrize(
    "obj", [stats.poisson(3), stats.gamma, np.zeros((3, 2)), "normal", None, [1.0]]
)
def test_anything_else_is_refused_with_what_is_accepted(obj):
    with pytest.raises(TypeError, match=r"proposals must be.*SciPy.*pypmc.*GaussianMixture"):
        fm.as_proposals(obj)
