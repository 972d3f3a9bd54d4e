"""The block kernel called from a user's compiled code."""

import naive
import numba
import numpy as np
import pytest
from scipy import special

import fastmis as fm
from fastmis.backend import block_logpdf, pack


@numba.njit(parallel=True)
def own_densities(packed, x, blocks):
    out = np.empty(len(x))
    for b in numba.prange(len(blocks)):
        out[blocks[b]] = block_logpdf(packed, x[blocks[b]], blocks[b])
    return out


@pytest.mark.parametrize("family", ["isotropic", "t-full-each", "uniform"])
def test_inside_a_prange_loop(family, rng):
    case = naive.make_case(family, 300, 4, rng)
    x, blocks = case.proposals.draw(rng=rng), rng.permutation(300).reshape(6, 50)
    labels = np.argsort(blocks.ravel()) // 50
    expected = -naive.log_weights(case.table(x), np.zeros(300), labels)
    naive.assert_close(own_densities(pack(case.proposals), x, blocks), expected)


def test_from_python_with_repeated_members_and_any_layout(rng):
    case = naive.make_case("isotropic", 3, 2, rng)
    x, members = rng.normal(size=(2, 20)).T[::-2], np.array([2, 0, 2], np.int32)
    expected = special.logsumexp(case.table(x)[:, members], axis=1, b=1 / 3)
    naive.assert_close(block_logpdf(pack(case.proposals), x, members), expected)


@pytest.mark.parametrize(
    ("x", "members", "message"),
    [
        ([[0.0]], [0], "x must have one column"),
        ([[0.0, np.nan]], [0], "x must be finite"),
        ([[0.0, 0.0]], [1], "members must be indices"),
        ([[0.0, 0.0]], [-1], "members must be indices"),
        ([[0.0, 0.0]], [], "members must not be empty"),
    ],
)
def test_bad_input_is_refused(x, members, message):
    with pytest.raises(ValueError, match=message):
        block_logpdf(pack(fm.Gaussian([0, 0], 1)), np.array(x), np.array(members, np.intp))


def test_mixed_families_cannot_be_packed():
    with pytest.raises(TypeError, match="proposals must be one"):
        pack([fm.Gaussian([0], 1), fm.Uniform([0], [1])])
