"""Densities at far points, large offsets and wild scales, against exact arithmetic."""

import mpmath
import numpy as np
import pytest
from naive import FORMS, assert_close, make_case
from scipy import special, stats

import fastmis as fm


def exact_logpdf(x, mean, matrix, df=None):
    with mpmath.workdps(80):
        dim, u = len(x), mpmath.matrix(x.tolist()) - mpmath.matrix(mean.tolist())
        matrix = mpmath.matrix(matrix.tolist())
        distance, half = (u.T * mpmath.lu_solve(matrix, u))[0], mpmath.mpf(dim) / 2
        peak = -mpmath.log(mpmath.det(matrix)) / 2
        if df is None:
            return float(peak - half * mpmath.log(2 * mpmath.pi) - distance / 2)
        df = mpmath.mpf(df)
        peak += mpmath.loggamma(df / 2 + half) - mpmath.loggamma(df / 2)
        fall = (df / 2 + half) * mpmath.log1p(distance / df)
        return float(peak - half * mpmath.log(df * mpmath.pi) - fall)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("df", [None, 0.3, 4.3, 1e6])
@pytest.mark.parametrize(
    ("offset", "units", "spread", "out"),
    [
        (0, [1, 1, 1], 1, 50),
        (0, [1, 1, 1], 1, 1e4),
        (1e9, [1, 1, 1], 1, 1),
        (0, [1, 1, 1], 1e9, 1),
        (0, [1e-6, 1, 1e6], 1, 1),
        (1e5, [1e-6, 1, 1e6], 100, 3),
    ],
)
def test_extreme_geometry(form, df, offset, units, spread, out, rng):
    plain = make_case(form, 3, 3, rng).proposals
    mean, matrices = (offset + spread * plain.mean) * units, plain.cov * np.outer(units, units)
    x = mean[np.arange(9) % 3] + out * rng.normal(size=(9, 3)) * units
    proposals = fm.Gaussian(mean, matrices) if df is None else fm.StudentT(mean, matrices, df=df)
    table = [[exact_logpdf(point, mean[j], matrices[j], df) for j in range(3)] for point in x]
    expected = special.logsumexp(table, axis=1, b=1 / 3)
    assert_close(fm.mixture_logpdf(x, proposals), expected, 1e-10)
    assert_close(fm.mixture_logpdf(x[:2], proposals), expected[:2], 1e-10)


def test_zero_weight_on_the_only_near_proposal():
    found = fm.mixture_logpdf([[50]], fm.Gaussian([[0], [50]], scale=1), [1, 0])
    assert found[0] == pytest.approx(-1250.9189385332047, abs=1e-10)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("n", [3, 300])
def test_determinants_beyond_float64(scale, n, rng):
    mean, x = scale * rng.normal(size=(n, 50)), scale * rng.normal(size=(40, 50))
    expected = special.logsumexp(stats.norm.logpdf(x[:, None], mean, scale).sum(axis=2), 1, b=1 / n)
    for proposals in (fm.Gaussian(mean, scale=scale), fm.Gaussian(mean, scale**2 * np.eye(50))):
        assert_close(fm.mixture_logpdf(x, proposals), expected)


@pytest.mark.parametrize("df", [1e15, 1e300, np.inf, [np.inf, 1e15, 1e18]])
def test_huge_df_gives_the_gaussian(df, rng):
    gaussian = make_case("full-each", 3, 4, rng).proposals
    student, x = fm.StudentT(gaussian.mean, gaussian.cov, df=df), rng.normal(size=(50, 4))
    assert_close(fm.mixture_logpdf(x, student), fm.mixture_logpdf(x, gaussian))
    assert np.isfinite(student.draw(rng=rng)).all()


@pytest.mark.parametrize("far", [1e100, 1e150, 1e200, 1e308])
def test_points_near_the_end_of_float64_are_never_nan_or_too_high(far):
    x = np.full((8, 2), far)
    for proposals in (fm.Gaussian([0, 0], 1.0), fm.StudentT([0, 0], [[2, -1], [-1, 2]], df=3)):
        df = getattr(proposals, "df", [None])[0]
        matrix = (proposals.cov if df is None else proposals.shape)[0]
        expected = exact_logpdf(x[0], np.zeros(2), matrix, df)
        for found in (*fm.mixture_logpdf(x, proposals), *fm.mixture_logpdf(x[:1], proposals)):
            assert found == pytest.approx(expected, rel=1e-12) or (far > 1e150 and found == -np.inf)


def test_boxes_are_closed():
    x = [[0, 0], [1, 2], [np.nextafter(1, 2), 2], [0.5, -1e-300]]
    expected = [-np.log(2), -np.log(2), -np.inf, -np.inf]
    for copies in (1, 10):
        found = fm.mixture_logpdf(x * copies, fm.Uniform([0, 0], [1, 2]))
        assert_close(found, expected * copies)
