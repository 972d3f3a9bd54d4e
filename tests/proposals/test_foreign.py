"""Objects whose draws and densities are not what they seem: wrapped, overridden or infinite."""

import pickle

import numpy as np
import pytest
from naive import assert_close
from scipy import stats

import fastmis as fm


def assert_finds_z(log_target, proposals, draws=20_000, log_z=0.0):
    result = fm.sample(lambda x: log_target(x[:, 0]), proposals, draws=draws, rng=0)
    assert abs(result.log_z - log_z) < 4 * result.log_z_se
    return result


@pytest.mark.parametrize(
    "circular",
    [
        stats.vonmises(1),
        stats.vonmises(2, loc=3),
        stats.vonmises(1, loc=-8, scale=0.5),
        stats.vonmises(1, scale=2.3),
        stats.vonmises_line(1),
        stats.vonmises_line(1, loc=2),
        stats.wrapcauchy(0.4),
        stats.wrapcauchy(0.4, loc=2),
        stats.vonmises([1, 2], loc=[0, 2]),
    ],
)
def test_circular_distributions_have_the_density_of_their_draws(circular):
    assert_finds_z(stats.norm(0, 4).logpdf, [circular, stats.norm(0, 6)])
    q = fm.as_proposals(circular)
    grid = np.linspace(-10, 10, 40_001)
    cdf = np.exp(fm.mixture_logpdf(grid, q)).cumsum() * (grid[1] - grid[0])
    theirs = circular.rvs(size=(2000, len(q)), random_state=0).ravel()
    assert cdf[-1] == pytest.approx(1, abs=1e-3)
    assert stats.kstest(theirs, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-4


class Shifted(stats.rv_continuous):
    def __init__(self, shift=0.0, **options):
        super().__init__(**options)
        self.shift = shift

    def _pdf(self, x):
        return stats.laplace.pdf(x, self.shift)

    def _ppf(self, q):
        return stats.laplace.ppf(q, self.shift)


def test_a_subclass_keeps_its_state():
    theirs, x = Shifted(5.0), np.linspace(-3, 9, 7)
    assert_close(fm.mixture_logpdf(x, theirs), stats.laplace.logpdf(x, 5))
    assert_finds_z(stats.norm(5).logpdf, theirs)
    frozen = theirs(loc=[0, 0])
    frozen.dist.shift = 5.0
    assert_close(fm.mixture_logpdf(x, pickle.loads(pickle.dumps(fm.as_proposals(theirs)))),
                 fm.mixture_logpdf(x, frozen))  # fmt: skip


def doubled(base, density, draw):
    """A subclass of a one-dimensional ``base`` that stands for twice its variable."""

    def own_density(self, x):
        values = getattr(base, density)(self, np.asarray(x) / 2)
        return values / 2 if density in ("pdf", "evaluate") else values - np.log(2)

    def own_draw(self, *arguments, **options):
        found = getattr(base, draw)(self, *arguments, **options)
        return (2 * found[0], found[1]) if isinstance(found, tuple) else 2 * found

    return type("Doubled", (base,), {density: own_density, draw: own_draw})


def fitted(data):
    base = pytest.importorskip("sklearn.mixture").GaussianMixture
    return [cls(2, random_state=0).fit(data[:, None])
            for cls in (base, doubled(base, "score_samples", "sample"))]  # fmt: skip


def pair(base, density, draw, *arguments):
    return base(*arguments), doubled(base, density, draw)(*arguments)


@pytest.mark.parametrize(
    "make",
    [
        lambda data: pair(stats.gaussian_kde, "logpdf", "resample", data),
        lambda data: pair(stats.gaussian_kde, "evaluate", "resample", data),
        lambda data: pair(type(stats.norm()), "logpdf", "rvs", stats.norm),
        lambda data: pair(type(stats.multivariate_normal()), "logpdf", "rvs", [0]),
        fitted,
    ],
    ids=["kde-logpdf", "kde-evaluate", "frozen", "multivariate", "sklearn"],
)
def test_overridden_methods_are_used(make, rng):
    plain, own = make(rng.normal(size=50))
    x = np.linspace(-3, 3, 7)
    assert_close(fm.mixture_logpdf(x, own), fm.mixture_logpdf(x / 2, plain) - np.log(2))
    assert_finds_z(stats.norm(0, 0.7).logpdf, own, draws=2000)


def own_gamma():
    return fm.Custom(
        [0.2],
        lambda x, theta: stats.gamma.logpdf(x[:, 0], theta[0], loc=1),
        lambda theta, rng: 1 + rng.gamma(theta),
        dim=1,
        support=(1, np.inf),
    )


@pytest.mark.parametrize(
    ("proposals", "target"),
    [
        (stats.beta(0.25, 0.25), stats.uniform()),
        (stats.gamma(0.2, loc=1), stats.uniform(1, 1)),
        (stats.betaprime(0.2, 2, loc=1), stats.uniform(1, 1)),
        ([stats.gamma(0.2, loc=1), stats.norm(1, 1)], stats.uniform(1, 1)),
        (fm.mixture([stats.norm(1, 1), stats.gamma(0.2, loc=1)]), stats.uniform(1, 1)),
        (own_gamma(), stats.uniform(1, 1)),
    ],
    ids=["beta", "gamma", "open-support", "list", "mixture", "custom"],
)
def test_a_draw_that_rounds_onto_a_pole_has_zero_weight(proposals, target):
    result = assert_finds_z(target.logpdf, proposals, draws=100_000)
    on_the_pole = result.samples[:, 0] == 1
    assert on_the_pole.any()
    assert (result.log_weights[on_the_pole] == -np.inf).all()


@pytest.mark.parametrize("kind", ["tied", "full", "diag", "spherical"])
def test_a_mixture_fitted_in_float32(kind):
    sklearn = pytest.importorskip("sklearn.mixture")
    x = pytest.importorskip("sklearn.datasets").load_iris().data.astype(np.float32)
    model = sklearn.GaussianMixture(3, covariance_type=kind, random_state=0).fit(x)
    np.testing.assert_allclose(fm.mixture_logpdf(x, model), model.score_samples(x), atol=1e-3)
