"""The compiled standard errors against their formula, and the pairing of neighbours."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import assert_close
from scipy import spatial, special

from fastmis._statistics.neighbours import curve_order
from fastmis._statistics.strata import Strata, stratum_labels


@given(
    sizes=st.lists(st.sampled_from([0, 1, 2, 2, 2, 2, 3, 40]), min_size=1, max_size=150),
    columns=st.integers(1, 4),
    seed=st.integers(0, 2**32),
)
def test_errors_follow_the_stratified_formula(sizes, columns, seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(sizes) + 1), [*sizes, 2]))
    logs = np.where(rng.random(len(labels)) < 0.2, -np.inf, 3 * rng.normal(size=len(labels)))
    logs[0], values = 0.0, rng.normal(size=(len(labels), columns))
    weights = special.softmax(logs)
    terms = weights[:, None] * np.column_stack([values - weights @ values, np.ones(len(labels))])
    strata = [terms[labels == g] for g in np.unique(labels)]
    expected = sum(len(one) * one.var(axis=0, ddof=1) for one in strata if len(one) > 1)
    assert_close(Strata(labels).errors(logs - 1e3, values) ** 2, expected)


@given(
    n=st.integers(1, 300),
    dim=st.integers(1, 70),
    scale=st.sampled_from([0, 1e-300, 1, 1e308]),
)
def test_any_centres_are_paired(n, dim, scale):
    centres = scale * np.random.default_rng(n).uniform(-1, 1, (n, dim))
    assert sorted(curve_order(centres)) == list(range(n))
    sizes = np.bincount(stratum_labels(centres, None)).tolist()
    assert sizes == [2] * (n // 2 - 1) + [min(n, 2 + n % 2)]


@pytest.mark.parametrize("kind", ["uniform", "lattice", "outlier", "flat", "offset"])
def test_partners_are_near_neighbours(kind, rng):
    """A partner at random would be 60 times as far as the nearest neighbour."""
    points = rng.uniform(size=(4096, 2))
    if kind == "lattice":
        points = np.indices((64, 64)).reshape(2, -1).T.astype(float)
    points[0] += 1e4 * (kind == "outlier")
    points = points * [1, 1e-3 if kind == "flat" else 1] + 1e9 * (kind == "offset")
    first, second = points[curve_order(points)].reshape(-1, 2, 2).swapaxes(0, 1)
    nearest = spatial.KDTree(points).query(points, 2)[0][:, 1]
    assert np.median(np.linalg.norm(first - second, axis=1)) < 2.5 * np.median(nearest)
