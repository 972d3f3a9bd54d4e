"""Runs that would be silently wrong: each is warned of, and the warning's advice works."""

import math
import warnings

import numpy as np
import pytest
from naive import assert_close
from scipy import signal, stats
from targets import normal

import fastmis as fm
from fastmis._base.warnings import warn_unreliable

quiet = pytest.mark.filterwarnings("ignore::fastmis.UnreliableEstimateWarning")
EPOCH = 2459000.5


def warned(match):
    return pytest.warns(fm.UnreliableEstimateWarning, match=match)


def assert_right(result, log_z=0.0):
    assert result.warnings == ()
    assert abs(result.log_z - log_z) < 4 * result.log_z_se


def reweighted(call):
    def run(target, q):
        x = q.draw(np.zeros(4000, int), rng=0)
        return call(x, target(x), q)

    return run


def last_level(*arguments, **options):
    result = fm.reweight_levels(*arguments, **options)[-1]
    warn_unreliable(result.warnings)
    return result


def twice(target, q):
    with warnings.catch_warnings(action="ignore"):
        run = fm.amis(target, q, iterations=3, draws=1500, rng=0)
    return fm.reweight_run(run)


ESTIMATORS = {
    "sample": lambda target, q: fm.sample(target, q, draws=4000, rng=0),
    "fixed": lambda target, q: fm.sample(target, q, draws=4000, n_mixtures=1, rng=0),
    "reweight": reweighted(fm.reweight),
    "levels": reweighted(last_level),
    "pmc": lambda target, q: fm.pmc(target, q, iterations=3, draws=1500, rng=0),
    "apis": lambda target, q: fm.apis(target, q, iterations=3, epoch=1, draws=1500, rng=0),
    "amis": lambda target, q: fm.amis(target, q, iterations=3, draws=1500, rng=0),
    "reweight_run": twice,
}
ALL = {**ESTIMATORS, "log_weights": reweighted(lambda *a: fm.log_weights(*a, partition=[0]))}
estimators = pytest.mark.parametrize("entry", ESTIMATORS.values(), ids=ESTIMATORS)
entries = pytest.mark.parametrize("entry", ALL.values(), ids=ALL)


@quiet
@entries
@pytest.mark.parametrize("stand_in", [-1e30, -1e100, -1e300, np.finfo(float).min])
@pytest.mark.parametrize("edge", [0, 100])
def test_stand_ins_act_as_minus_infinity(entry, stand_in, edge):
    def weights(outside):
        found = entry(lambda x: np.where(x[:, 0] > edge, normal(x), outside), fm.Gaussian([0], 2))
        return getattr(found, "log_weights", found)

    np.testing.assert_array_equal(weights(stand_in), weights(-np.inf))


def test_amis_still_climbs_a_target_that_is_truly_that_low():
    def narrow(x):
        return normal(x * 1e13) + math.log(1e13)

    run = fm.amis(narrow, fm.StudentT([1], 1, df=5), iterations=30, draws=1000, rng=0)
    assert_right(run)


@entries
@pytest.mark.parametrize("constant", [-1e13, 1e15, np.float32(-1e7)])
def test_a_constant_that_rounds_the_weights_away(entry, constant):
    with warned("leave its constant out"):
        entry(lambda x: normal(x).astype(np.result_type(constant)) + constant, fm.Gaussian([0], 4))
    entry(lambda x: normal(x).astype(np.result_type(constant)), fm.Gaussian([0], 4))


def line(x, centre=EPOCH, kind=np.float32):
    return normal((x.astype(kind) - kind(centre)) / kind(0.01)).astype(kind) + kind(math.log(100))


@entries
@pytest.mark.parametrize("scale", [0.02, 0.2])
def test_float32_that_cannot_resolve_the_samples(entry, scale):
    with warned("float32, which cannot resolve.*nearby origin"):
        entry(line, fm.Gaussian([EPOCH], scale=scale))
    entry(lambda x: line(x, kind=np.float64), fm.Gaussian([EPOCH], scale=scale))
    entry(lambda x: line(x, centre=0), fm.Gaussian([0], scale=scale))


def test_float32_is_seen_in_one_coordinate_and_behind_float64_terms():
    def plane(x):
        return line(x[:, 1:]) + normal(x[:, :1]).astype(np.float32)

    with warned("float32.*coordinate 1"):
        fm.sample(plane, fm.Gaussian([0, EPOCH], scale=[2, 0.2]), draws=4000, rng=0)
    with warned("float32"):
        ALL["sample"](lambda x: line(x).astype(float) + math.pi, fm.Gaussian([EPOCH], scale=0.2))


def test_flat_and_stepped_float64_targets_far_from_the_origin_are_quiet():
    box = fm.Uniform([EPOCH], [EPOCH + 0.1])
    assert ALL["sample"](lambda x: np.zeros(len(x)), box).warnings == ()
    assert ALL["sample"](lambda x: -1e6 - (x > EPOCH + 0.05), box).warnings == ()


def cauchy(x):
    return stats.cauchy.logpdf(x).sum(axis=1)


@estimators
def test_weights_that_still_rise(entry):
    with warned("still rise.*StudentT with df=1"):
        entry(cauchy, fm.Gaussian([0], scale=4))
    assert_right(entry(cauchy, fm.StudentT([0], scale=4, df=1)))


def test_a_loaded_result_has_the_same_warnings(tmp_path, rng):
    with warned("still rise"):
        result = fm.sample(cauchy, fm.Gaussian(rng.uniform(-5, 5, (4096, 1)), scale=2), rng=rng)
    result.save(tmp_path / "result.npz")
    assert fm.Result.load(tmp_path / "result.npz").warnings == result.warnings


def test_weights_may_rise_to_the_targets_own_end_or_to_a_bound():
    def flat(x):
        return np.where(np.abs(x[:, 0]) < 2.5, -math.log(5), -np.inf)

    assert_right(ALL["sample"](flat, fm.Gaussian([0], 1)))
    rising = ALL["sample"](lambda x: 5 * x, fm.Uniform([0], [1]))
    assert_right(rising, math.log(math.expm1(5) / 5))


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda x: np.exp(5 * x[:, 0]), math.exp(12.5)),
        (lambda x: x[:, 0] > 4.5, stats.norm.sf(4.5)),
        (lambda x: x[:, 0] < 4.5, stats.norm.cdf(4.5)),
        (lambda x: np.hstack([x, np.maximum(x - 4.5, 0)]), [0, 6.942e-7]),
    ],
    ids=["heavy", "rare", "nearly-sure", "one-column"],
)
def test_an_expectation_is_diagnosed_on_its_own_terms(f, truth):
    narrow = ALL["sample"](normal, fm.Gaussian([0], scale=1.2))
    assert narrow.warnings == ()
    for method in (narrow.expectation, narrow.expectation_se):
        for given in (f, f(narrow.samples)):
            with warned("expectation.*widen") as caught:
                method(given)
            assert caught[0].filename == __file__
    wide = ALL["sample"](normal, fm.Gaussian([0], scale=4))
    assert np.all(np.abs(wide.expectation(f) - truth) < 4 * wide.expectation_se(f))


def test_an_expectation_that_does_not_exist_warns():
    result = ALL["sample"](cauchy, fm.StudentT([0], scale=1, df=1))
    with warned("expectation"):
        result.expectation(np.square)
    assert_close(result.expectation(np.ones_like), [1])


@pytest.mark.parametrize(
    "start",
    [fm.Uniform([0, 0], [5, 5]), fm.Uniform([[0, 0], [0, 0]], [5, 5]), stats.expon(scale=2)],
    ids=["box", "boxes", "half-line"],
)
def test_amis_that_leaves_a_bounded_start(start):
    def amis(target, q):
        return fm.amis(target, q, iterations=8, draws=1000, rng=0)

    with warned("outside the bounded start"):
        run = amis(normal, start)
    with warned("outside the bounded start"):
        fm.reweight_run(run, drop=2)
    dim = run.samples.shape[1]
    inside = amis(lambda x: np.where((x > 0).all(axis=1), normal(x), -np.inf), start)
    assert_right(inside, dim * math.log(0.5))
    assert_right(amis(normal, fm.StudentT([2] * dim, scale=3, df=5)))


def far(scheme, rng, place=20):
    start = fm.Gaussian(rng.uniform(-5, 5, (50, 5)), scale=1.5)
    options = {"iterations": 100, "draws": 10} if scheme is fm.pmc else {"iterations": 300}
    return scheme(lambda x: normal(x - place), start, rng=rng, **options)


@pytest.mark.parametrize("scheme", [fm.pmc, fm.apis])
def test_iterations_spent_arriving(scheme, rng, tmp_path):
    with warned('arriving.*drop="auto"'):
        run = far(scheme, rng, place=25)
    assert run.log_z < -4 * run.log_z_se
    run.save(tmp_path / "run.npz")
    loaded = fm.Result.load(tmp_path / "run.npz")
    assert loaded.warnings == run.warnings
    with warned("arriving"):
        too_few = fm.reweight_run(loaded, drop=2)
    for result in (loaded, too_few):
        later = fm.reweight_run(result, drop="auto")
        assert_right(later)
        assert len(later.samples) > len(run.samples) / 3
    with pytest.raises(ValueError, match="drop must be one of 'auto'"):
        fm.reweight_run(run, drop="all")


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("scheme", [fm.pmc, fm.apis])
def test_intervals_cover_once_the_arrival_is_dropped(scheme):
    def outcome(rng):
        run = far(scheme, rng)
        later = fm.reweight_run(run, drop="auto")
        silent = abs(run.log_z) > 4 * run.log_z_se and not run.warnings
        return silent, abs(later.log_z) < 1.96 * later.log_z_se

    silent, covered = np.mean(fm.replicate(outcome, 150, rng=0), axis=0)
    assert silent <= 0.1
    assert covered > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 150)


def test_a_run_that_starts_on_the_mass_is_quiet_and_keeps_most_iterations():
    for rng in np.random.default_rng(0).spawn(10):
        start = fm.Gaussian(rng.uniform(-5, 5, (50, 2)), scale=1.5)
        run = fm.pmc(normal, start, iterations=30, draws=5, rng=rng)
        assert len(fm.reweight_run(run, drop="auto").samples) > len(run.samples) / 2


def chains(rng, steps, walkers):
    """``(steps, walkers)`` states of AR(0.98) chains whose law is N(0, 1.5²)."""
    noise = 1.5 * rng.normal(size=(steps, walkers))
    noise[1:] *= math.sqrt(1 - 0.98**2)
    return signal.lfilter([1], [1, -0.98], noise, axis=0)


LAYOUTS = {
    "one proposal": lambda x: (x.T.ravel(), None, 1),
    "interleaved": lambda x: (x.ravel(), None, 1),
    "a proposal per chain": lambda x: (x.ravel(), np.arange(x.size) % 8, 8),
    "a proposal per row": lambda x: (x.T.ravel(), None, x.size),
    "and its origin": lambda x: (x.T.ravel(), np.arange(x.size), x.size),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("call", [fm.reweight, last_level])
def test_rows_that_are_not_independent(layout, call, rng):
    def run(states):
        x, origin, count = layout(states)
        q = fm.Gaussian(np.zeros((count, 1)), scale=1.5)
        return call(x, normal, q, origin=origin, rng=0)

    with warned("not independent.*Thin"):
        run(chains(rng, 400, 8))
    assert_right(run(chains(rng, 20_000, 8)[::100]))


def test_order_alone_is_no_dependence(rng):
    means = np.linspace(-4, 4, 2000)[:, None]
    skewed = fm.Custom(
        means[::10] - 6,
        lambda x, theta: stats.gamma.logpdf(x[:, 0], 9, loc=theta[0], scale=2 / 3),
        lambda theta, rng: theta + rng.gamma(9, 2 / 3, theta.shape),
        dim=1,
    )
    for q, draws in ((fm.Gaussian(means, 1), 1), (skewed, 1), (skewed, 10)):
        origin = np.repeat(np.arange(len(q)), draws)
        assert_right(fm.reweight(q.draw(origin, rng=rng), normal, q, origin=origin, n_mixtures=1))
    x, q = rng.normal(0, 1.5, (4000, 2)), fm.Gaussian([0, 0], scale=1.5)
    even = stats.norm.ppf(stats.qmc.Sobol(2, bits=52, seed=rng).random(4096), scale=1.5)
    assert_right(fm.reweight(even, normal, q))
    for key in (x[:, 1], normal(x)):
        assert_right(fm.reweight(x[np.argsort(key)], normal, q))
