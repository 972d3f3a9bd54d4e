"""Slow, plain twins of the fast paths, and the table of families that they are compared on."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

import fastmis as fm

FORMS = ("isotropic", "isotropic-each", "diagonal", "diagonal-each", "full", "full-each")
FAMILIES = (*FORMS, *(f"t-{form}" for form in FORMS), "uniform", "mixed")


class Case(NamedTuple):
    """The same population twice: ours, and one function of x for each proposal."""

    proposals: fm.Proposals
    densities: list

    def table(self, x):
        """``(S, N)`` log densities."""
        return np.column_stack([density(x) for density in self.densities])


def box_density(low, high):
    return lambda x: stats.uniform.logpdf(x, low, high - low).sum(axis=1)


def make_case(family, n, dim, rng):
    mean = rng.normal(size=(n, dim))
    if family == "uniform":
        low, high = mean - rng.uniform(1, 3, (n, dim)), mean + rng.uniform(1, 3, (n, dim))
        return Case(fm.Uniform(low, high), list(map(box_density, low, high)))
    if family == "mixed":
        kinds = ["isotropic", "t-full", "uniform", "full"]
        cases = [make_case(kinds[j % 4], 1, dim, rng) for j in range(n)]
        return Case(fm.as_proposals([c.proposals for c in cases]), [c.densities[0] for c in cases])
    form, _, each = family.removeprefix("t-").partition("-")
    count = n if each else 1
    if form == "full":
        root = rng.normal(size=(count, dim, dim))
        matrices = np.eye(dim) / 2 + root @ root.transpose(0, 2, 1) / dim
        matrix, scale = matrices if each else matrices[0], None
    else:
        matrix, scale = None, rng.uniform(0.7, 2, (count, dim if form == "diagonal" else 1))
        matrices = scale[:, :, None] ** 2 * np.eye(dim)
    matrices = np.broadcast_to(matrices, (n, dim, dim))
    if family.startswith("t-"):
        df = np.broadcast_to(rng.uniform(1, 12, count), n)
        proposals = fm.StudentT(mean, matrix, scale=scale, df=df)
        frozen = map(stats.multivariate_t, mean, matrices, df)
    else:
        proposals = fm.Gaussian(mean, matrix, scale=scale)
        frozen = map(stats.multivariate_normal, mean, matrices)
    return Case(proposals, [one.logpdf for one in frozen])


def gaussian_table(x, proposals):
    pairs = zip(proposals.mean, proposals.cov, strict=True)
    return np.column_stack([stats.multivariate_normal.logpdf(x, *pair) for pair in pairs])


def log_weights(table, log_target, labels, origin=None):
    """The definition, sample by sample, from the ``(S, N)`` table of all log densities."""
    labels = np.asarray(labels)
    origin = np.arange(len(table)) if origin is None else np.asarray(origin)
    counts = np.bincount(origin, minlength=len(labels))
    out = np.empty(len(table))
    for i, j in enumerate(origin):
        block = (labels == labels[j]) & (counts > 0)
        shares = counts[block] / counts[block].sum()
        out[i] = log_target[i] - special.logsumexp(table[i, block] + np.log(shares))
    return out


def evaluations(labels, origin):
    counts = np.bincount(origin, minlength=len(labels))
    return sum(int(((labels == labels[j]) & (counts > 0)).sum()) for j in origin)


def assert_close(actual, expected, tolerance=1e-12):
    """Within ``tolerance`` relative to max(1, |value|); infinities must match."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(actual[~finite], expected[~finite])
    error = np.abs(actual[finite] - expected[finite]) / np.maximum(1, np.abs(expected[finite]))
    assert (error <= tolerance).all(), error.max()


def assert_identical(first, second):
    """Two results that agree in every bit that a user can see."""
    for name in ("samples", "log_weights", "log_target", "origin", "partition"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), strict=True)
    for name in ("n_mixtures", "n_evaluations", "log_z", "log_z_se", "pareto_k", "warnings"):
        assert getattr(first, name) == getattr(second, name), name
    for name in ("search", "history"):
        records = [getattr(result, name) for result in (first, second)]
        np.testing.assert_equal(*(None if one is None else vars(one) for one in records))
    assert str(first) == str(second)


def assert_mean_is(values, expected, sigmas=4):
    """The average of independent values is within so many standard errors of ``expected``."""
    values = np.asarray(values)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    assert (np.abs(values.mean(axis=0) - expected) <= sigmas * error).all(), (values.mean(0), error)


def assert_mean_at_most(values, limit, sigmas=3):
    values = np.asarray(values)
    error = values.std(ddof=1) / np.sqrt(len(values))
    assert values.mean() <= limit + sigmas * error, (values.mean(), error)
