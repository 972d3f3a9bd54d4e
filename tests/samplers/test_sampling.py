"""``sample``, ``reweight`` and ``reweight_levels`` at a given partition."""

import itertools
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import naive
import numba
import numpy as np
import pytest
from targets import normal

import fastmis as fm

pytestmark = pytest.mark.filterwarnings("ignore::fastmis.UnreliableEstimateWarning")


@pytest.fixture
def proposals(rng):
    return fm.Gaussian(rng.normal(size=(101, 2)), scale=1.5)


@pytest.mark.parametrize("partition", ["random", "balanced"])
@pytest.mark.parametrize("blocks", [1, 2, 13, 101])
@pytest.mark.parametrize("draws", [1, 3, np.arange(101) % 4], ids=["one", "three", "uneven"])
def test_sample_matches_the_definition(proposals, partition, blocks, draws):
    result = fm.sample(
        normal, proposals, draws=draws, n_mixtures=blocks, partition=partition, rng=1
    )
    x, origin, labels = result.samples, result.origin, result.partition
    table = naive.gaussian_table(x, proposals)
    naive.assert_close(result.log_weights, naive.log_weights(table, normal(x), labels, origin))
    np.testing.assert_array_equal(np.bincount(origin, minlength=101), np.broadcast_to(draws, 101))
    assert result.n_mixtures == len(set(labels)) == blocks
    assert result.n_evaluations == naive.evaluations(labels, origin)
    assert result.search is None


def test_own_labels_fix_the_blocks(proposals):
    labels = 1000 * (np.arange(101) % 7) ** 2
    result = fm.sample(normal, proposals, partition=labels, rng=1)
    again = fm.reweight(result.samples, result.log_target, proposals, partition=labels)
    naive.assert_identical(result, again)
    np.testing.assert_array_equal(result.partition, labels)
    assert result.n_mixtures == 7
    assert labels.flags.writeable


def test_evidence_is_unbiased_with_uneven_draws_and_blocks(rng):
    proposals = fm.Gaussian([[-1.0], [0.0], [2.0], [1.0]], scale=[[1.2], [3], [1.5], [2]])
    call = {"draws": [1, 5, 2, 0], "partition": [0, 0, 1, 1], "rng": rng}
    naive.assert_mean_is(
        [np.exp(fm.sample(normal, proposals, **call).log_z) for _ in range(4000)], 1
    )


def point(x):
    return -0.5 * (x[0] * x[0] + x[1] * x[1])


def rows(x):
    return -0.5 * (x[:, 0] * x[:, 0] + x[:, 1] * x[:, 1])


@pytest.mark.parametrize(
    ("target", "vectorized"),
    [
        (point, False),
        (numba.njit(point), False),
        (numba.njit(rows), True),
        (lambda x: rows(x)[:, None], True),
        (lambda x: rows(x).tolist(), True),
        (lambda x: np.array([point(x)]), False),
    ],
)
def test_every_kind_of_target_gives_the_same_result(proposals, target, vectorized):
    result = fm.sample(target, proposals, vectorized=vectorized, rng=1)
    naive.assert_identical(result, fm.sample(rows, proposals, rng=1))


def test_the_target_sees_each_sample_once(proposals):
    seen = []
    result = fm.sample(lambda x: seen.append(x) or normal(x), proposals, draws=3000, rng=1)
    np.testing.assert_array_equal(np.concatenate(seen), result.samples)


@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_an_executor_changes_nothing(proposals, pool):
    with pool(2) as executor:
        for target, vectorized in ((rows, True), (point, False)):
            result = fm.sample(target, proposals, vectorized=vectorized, executor=executor, rng=1)
            naive.assert_identical(result, fm.sample(rows, proposals, rng=1))
        adapted = fm.pmc(rows, proposals, iterations=3, executor=executor, rng=1)
    naive.assert_identical(adapted, fm.pmc(rows, proposals, iterations=3, rng=1))


def test_a_target_that_fails_in_a_worker_raises_its_own_error(proposals):
    with ThreadPoolExecutor(2) as executor, pytest.raises(ZeroDivisionError):
        fm.sample(lambda x: 1 / 0, proposals, executor=executor)


@pytest.mark.parametrize("partition", ["random", "balanced"])
def test_levels_are_nested_and_each_is_right(proposals, partition, rng):
    origin = rng.integers(101, size=300)
    x = proposals.draw(origin, rng=rng)
    levels = fm.reweight_levels(x, normal, proposals, origin=origin, partition=partition, rng=rng)
    assert [level.n_mixtures for level in levels] == [len(set(origin)), 32, 16, 8, 4, 2, 1]
    table = naive.gaussian_table(x, proposals)
    for level in levels:
        expected = naive.log_weights(table, normal(x), level.partition, origin)
        naive.assert_close(level.log_weights, expected)
        assert level.n_evaluations == naive.evaluations(level.partition, origin)
    for fine, coarse in itertools.pairwise(levels):
        pairs = zip(fine.partition[origin], coarse.partition[origin], strict=True)
        assert len(set(pairs)) == fine.n_mixtures
    some = fm.reweight_levels(x, normal, proposals, origin=origin, min_mixtures=10)
    assert some[-1].n_mixtures == 16


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"n_mixtures": 0}, ValueError, "n_mixtures"),
        ({"n_mixtures": 102}, ValueError, "n_mixtures.*101"),
        ({"n_mixtures": "all"}, ValueError, "n_mixtures"),
        ({"partition": "sorted"}, ValueError, "partition must be one of"),
        ({"partition": [0, 1]}, ValueError, r"partition must have shape \(101,\)"),
        ({"partition": np.zeros(101), "n_mixtures": 2}, ValueError, "partition has 1 blocks"),
        ({"draws": 0}, ValueError, "draws"),
        ({"draws": 1.5}, ValueError, "draws"),
        ({"draws": np.zeros(101)}, ValueError, "draws must not be zero"),
        ({"draws": -np.ones(101)}, ValueError, r"draws\[0\]"),
        ({"draws": 10**13}, MemoryError, "draws.*GiB"),
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"tolerance": 0.1, "n_mixtures": 1}, ValueError, "tolerance"),
        ({"max_evaluations": 100}, ValueError, "max_evaluations.*101"),
        ({"settle": 3}, TypeError, "settle"),
        ({"executor": 2}, TypeError, "executor"),
        ({"rng": "seed"}, TypeError, "rng"),
    ],
)
def test_bad_arguments_are_refused_before_the_target_is_called(
    proposals, arguments, error, message
):
    with pytest.raises(error, match=message):
        fm.sample(lambda x: pytest.fail("the target was called"), proposals, **arguments)
