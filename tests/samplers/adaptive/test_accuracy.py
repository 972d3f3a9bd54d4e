"""Known answers, published figures and bias, for the adaptive schemes."""

import numpy as np
import pytest
from naive import assert_mean_is
from scipy import stats
from targets import BANANA, FIVE_MODES, TRIANGLE, normal, pima, radiata

import fastmis as fm

quiet = pytest.mark.filterwarnings("ignore::fastmis.UnreliableEstimateWarning")


@pytest.mark.parametrize(
    ("load", "start", "uncertainty"),
    [
        (pima, fm.StudentT(np.zeros(5), scale=10, df=4), 0.002),
        (radiata, fm.StudentT([3000, 185, 1.7e-5], scale=[1000, 100, 1e-5], df=4), 0),
    ],
    ids=["pima", "radiata"],
)
@pytest.mark.slow
def test_amis_finds_real_evidences_from_the_prior(load, start, uncertainty):
    known = load()
    results = [
        fm.amis(known.log_density, start, iterations=20, draws=5000, rng=seed) for seed in range(10)
    ]
    errors = np.array([result.log_z - known.log_z for result in results])
    assert np.abs(errors).max() < 0.05
    scores = errors / np.hypot([result.log_z_se for result in results], uncertainty)
    assert stats.chi2.sf(scores @ scores, 10) > 0.001


@pytest.mark.parametrize(
    ("known", "start", "components"),
    [
        (BANANA, fm.StudentT([10, 10], scale=30, df=4), 4),
        (TRIANGLE, fm.StudentT([1, -1], scale=5, df=4), 1),
        (TRIANGLE, fm.Uniform([0, 0], [1, 1]), 1),
        (FIVE_MODES, fm.StudentT([0, 0], scale=20, df=4), 5),
    ],
    ids=["banana", "bounded", "bounded-from-a-box", "five-modes"],
)
def test_amis_from_a_poor_start(known, start, components):
    for seed in range(5):
        result = fm.amis(
            known.log_density, start, iterations=20, draws=2000, components=components, rng=seed
        )
        assert abs(result.log_z - known.log_z) < 4 * result.log_z_se
        assert (np.abs(result.mean - known.mean) < 4 * result.mean_se).all()
        assert result.ess > len(result.samples) / 2


@quiet
@pytest.mark.parametrize(
    ("scheme", "reach", "scale", "options", "coordinates", "published"),
    [
        (fm.pmc, 4, 5, {"iterations": 400, "draws": 5}, 2, 0.008),
        (fm.pmc, 4, 10, {"iterations": 400, "draws": 5, "resampling": "global"}, 2, 0.013),
        (fm.apis, 20, 2, {"iterations": 2000}, 1, 0.0005),
    ],
    ids=["local-pmc", "global-pmc", "apis"],
)
@pytest.mark.slow
def test_published_errors(scheme, reach, scale, options, coordinates, published):
    def squared_error(rng):
        start = fm.Gaussian(rng.uniform(-reach, reach, (100, 2)), scale=scale)
        result = scheme(FIVE_MODES.log_density, start, rng=rng, **options)
        return np.mean((result.mean - FIVE_MODES.mean)[:coordinates] ** 2)

    runs = 20
    freedom = runs * coordinates
    ratio = np.mean(fm.replicate(squared_error, runs, rng=0)) / published
    assert 0.001 < stats.chi2.cdf(ratio * freedom, freedom) < 0.999


def resampled(rng, dim=10, **options):
    start = fm.Gaussian(rng.normal(size=(100, dim)), 1)
    return fm.pmc(normal, start, iterations=20, resampling="global", rng=rng, **options)


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"weighting": "partial"}, {"weighting": "partial", "n_mixtures": 40}]
)
@pytest.mark.slow
def test_blocks_within_iterations_leave_the_evidence_unbiased(options):
    assert_mean_is(fm.replicate(lambda rng: np.exp(resampled(rng, **options).log_z), 150, rng=0), 1)


@quiet
def test_blocks_across_iterations_are_biased_and_say_so():
    results = fm.replicate(lambda rng: resampled(rng, weighting="full"), 50, rng=0)
    evidences = np.exp([result.log_z for result in results])
    assert stats.ttest_1samp(evidences, 0.9, alternative="less").pvalue < 1e-3
    assert all("span iterations" in " ".join(result.warnings) for result in results)


def test_blocks_across_iterations_are_quiet_where_the_bias_is_slight(rng):
    assert abs(resampled(rng, dim=2, weighting="full").log_z) < 0.05


def test_amis_warns_when_it_overfits(rng):
    with pytest.warns(fm.UnreliableEstimateWarning, match="may be low|bias the evidence"):
        result = fm.amis(
            normal, fm.StudentT(np.ones(20), 9, df=5), iterations=20, draws=500, rng=rng
        )
    cured = fm.reweight_run(result, weighting="spatial", drop=14)
    assert result.log_z < -4 * result.log_z_se
    assert abs(cured.log_z) < 4 * cured.log_z_se


@quiet
@pytest.mark.parametrize(
    "scheme",
    [
        lambda *a, **k: fm.pmc(*a, draws=5, iterations=20, **k),
        lambda *a, **k: fm.pmc(*a, resampling="global", iterations=60, **k),
        lambda *a, **k: fm.apis(*a, iterations=51, **k),
    ],
    ids=["local", "global", "apis"],
)
@pytest.mark.slow
def test_error_bars_cover(scheme):
    def covered(rng):
        result = scheme(normal, fm.StudentT(rng.uniform(-3, 3, (40, 2)), 1.5, df=5), rng=rng)
        return np.abs([result.log_z, *result.mean]) < 1.96 * np.array(
            [result.log_z_se, *result.mean_se]
        )

    coverage = np.mean(fm.replicate(covered, 300, rng=0), axis=0)
    assert (coverage > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)).all(), coverage
