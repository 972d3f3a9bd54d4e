"""Targets that give something wrong."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from targets import normal

import fastmis as fm

Q = fm.Gaussian([0, 0], 2.0)
CALLS = {
    "sample": lambda target, n, **more: fm.sample(target, Q, draws=n, **more),
    "amis": lambda target, n, **more: fm.amis(target, Q, draws=n, iterations=2, **more),
    "progress": lambda target, n, **more: fm.sample(target, Q, draws=n, progress=max, **more),
    "reweight": lambda target, n, **more: fm.reweight(np.ones((n, 2)), target, Q, **more),
}


def bad_at_third(bad, seen, x):
    seen.append(x)
    return bad if len(seen) == 3 else 0.0


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_bad_value_raises_at_once(call, bad):
    with pytest.raises(ValueError, match=f"{bad} at row 2,"):
        call(functools.partial(bad_at_third, bad, seen := []), 20_000, vectorized=False)
    assert len(seen) == 3


def test_a_bad_value_soon_stops_an_executor():
    target = functools.partial(bad_at_third, np.nan, seen := [])
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="nan at row 2,"):
        fm.sample(target, Q, draws=20_000, vectorized=False, executor=pool)
    assert len(seen) < 100


def test_a_compiled_target_names_its_first_bad_row():
    target = numba.njit(lambda x: np.nan if x[0] > 6.5 else 0.0)
    with pytest.raises(ValueError, match=r"nan at row 7, x = \[7"):
        fm.reweight(np.arange(50.0), target, fm.Gaussian([0], 2.0), vectorized=False)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("target", "vectorized"),
    [
        (lambda x: (normal(x), x), True),
        (lambda x: (normal(x), normal(x)), True),
        (lambda x: (normal(x), {"chi2": 1}), True),
        (lambda x: (0.0, 1.0), True),
        (lambda x: (0.0, 1.0), False),
        (lambda x: (0.0, x, "blob"), False),
    ],
)
def test_a_tuple_with_extras_is_named(call, target, vectorized):
    with pytest.raises(ValueError, match=r"tuple .* extras") as caught:
        call(target, 50, vectorized=vectorized)
    assert "vectorized" not in str(caught.value)


def test_rows_with_extras_are_not_taken_for_a_per_point_target():
    with pytest.raises(ValueError, match=r"not \(50, 2\); sum any terms, and drop any extras$"):
        fm.sample(lambda x: [(0.0, 1.0) for _ in x], Q, draws=50)


def test_a_tuple_of_one_value_per_sample_is_accepted():
    found = fm.sample(lambda x: tuple(normal(x)), Q, draws=2000, rng=1)
    np.testing.assert_array_equal(found.log_target, normal(found.samples))
