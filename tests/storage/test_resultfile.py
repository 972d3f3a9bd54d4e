"""Saving and loading a result."""

import json
import os
import pickle

import naive
import numpy as np
import pytest
from scipy import stats
from targets import normal, nowhere

import fastmis as fm

pytestmark = pytest.mark.filterwarnings("ignore::fastmis.UnreliableEstimateWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result"


def population(family):
    return naive.make_case(family, 20, 2, np.random.default_rng(0)).proposals


MAKERS = {
    **{
        f: lambda f=f: fm.sample(normal, population(f), draws=3, rng=1)
        for f in ("isotropic", "t-full-each", "uniform", "mixed")
    },
    "fixed": lambda: fm.sample(
        normal, population("diagonal"), partition=np.arange(20) // 3 * 99, rng=1
    ),
    "smoothed": lambda: fm.sample(normal, population("full"), draws=9, rng=1).smoothed(),
    "empty": lambda: fm.sample(nowhere, population("full"), rng=1),
    "apis": lambda: fm.apis(
        normal, population("t-diagonal-each"), iterations=7, weighting="partial", rng=1
    ),
    "amis": lambda: fm.amis(
        normal, fm.StudentT([0, 0], 4, df=3), iterations=3, draws=99, components=2, rng=1
    ),
    "dropped": lambda: fm.reweight_run(
        fm.pmc(normal, population("full-each"), iterations=4, rng=1), drop=2
    ),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_result_comes_back_whole(make, path):
    result = make()
    result.save(path)
    loaded = fm.Result.load(str(path))
    naive.assert_identical(loaded, result)
    np.testing.assert_array_equal(
        *(fm.mixture_logpdf(r.samples, r.proposals) for r in (loaded, result))
    )
    if result.history is not None:
        naive.assert_identical(*(fm.reweight_run(r, weighting="full") for r in (loaded, result)))
    assert not loaded.samples.flags.writeable
    assert os.listdir(path.parent) == ["result"]
    with np.load(path, allow_pickle=False) as archive:
        np.testing.assert_array_equal(archive["log_weights"], result.log_weights)


def test_proposals_that_hold_code_are_left_out_and_the_estimates_stay(path):
    result = fm.sample(normal, stats.laplace(np.linspace(-1, 1, 60)), n_mixtures=3, rng=1)
    result.save(path)
    fm.Result.load(path).save(path)
    loaded = fm.Result.load(path)
    assert loaded.proposals is None
    naive.assert_identical(loaded, result)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    MAKERS["fixed"]().save(path)
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        MAKERS["mixed"]().save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["result"]


def test_a_missing_directory_is_named(path):
    with pytest.raises(FileNotFoundError, match=r"inner.npz"):
        MAKERS["fixed"]().save(path / "inner.npz")


def test_a_truncated_file(path):
    MAKERS["fixed"]().save(path)
    whole = path.read_bytes()
    for size in [0, 1, 2, *range(3, len(whole), 37), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            fm.Result.load(path)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("something was unpickled",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2, newer"),
        ({"format": "other"}, "not a result saved by fastmis"),
        (
            {"tree": np.frombuffer(json.dumps(3).encode(), np.uint8)},
            "not a result saved by fastmis",
        ),
        ({"samples": np.array([Tripwire()])}, "damaged"),
        ({"samples": np.zeros((20, 1))}, "damaged"),
        ({"origin": np.arange(1, 21)}, "damaged"),
        ({"log_weights": np.zeros(3)}, "damaged"),
    ],
)
def test_an_altered_file(path, change, message):
    MAKERS["fixed"]().save(path)
    with np.load(path) as archive:
        arrays = {**archive, **change}
    with open(path, "wb") as file:
        np.savez(file, **arrays)
    with pytest.raises(ValueError, match=message):
        fm.Result.load(path)


@pytest.mark.parametrize(
    "write",
    [lambda f: np.savez(f, a=1), lambda f: np.save(f, 1), lambda f: pickle.dump(Tripwire(), f)],
)
def test_a_foreign_file(path, write):
    with open(path, "wb") as file:
        write(file)
    with pytest.raises(ValueError, match="not a result saved by fastmis"):
        fm.Result.load(path)


def test_a_warning_that_needs_the_proposals_outlives_them(path):
    with pytest.warns(fm.UnreliableEstimateWarning, match="still rise"):
        result = fm.sample(stats.cauchy.logpdf, stats.logistic(), draws=4096, rng=0)
    result.save(path)
    loaded = fm.Result.load(path)
    assert (loaded.proposals, loaded.warnings) == (None, result.warnings)
