"""A real two-process cluster on loopback."""

import functools
import importlib

import naive
import numpy as np
import pytest
import runs
from targets import normal

import fastmis as fm

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path_factory.mktemp("dask")),
    )
    with cluster, distributed.Client(cluster) as connected:
        yield connected


def test_batches_equal_the_serial_ones(client):
    expected = fm.replicate(runs.experiment, 5, rng=1)
    for executor in (client, client.get_executor()):
        found = fm.replicate(lambda rng: runs.experiment(rng), 5, executor=executor, rng=1)
        for pair in zip(found, expected, strict=True):
            naive.assert_identical(*pair)
    assert set(fm.replicate(runs.threads_in_use, 4, executor=client)) == {1}


def test_targets_are_evaluated_on_the_cluster(client):
    q = fm.Gaussian(np.random.default_rng(0).normal(size=(101, 2)), 2.0)
    for call in (fm.sample, functools.partial(fm.amis, iterations=3, draws=9)):
        found = call(normal, q, executor=client.get_executor(), rng=1)
        naive.assert_identical(found, call(normal, q, rng=1))


def test_a_failing_run_is_named(client):
    with pytest.raises(fm.RunError, match="run 37 failed"):
        fm.replicate(runs.fails_at_37, 100, executor=client, rng=1)


def test_a_module_that_the_workers_lack_is_an_error_not_a_hang(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def run(rng):\n    return 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(fm.RunError, match="No module named 'only_here'"):
        fm.replicate(importlib.import_module("only_here").run, 9, executor=client)


def test_a_worker_that_dies_mid_batch_costs_nothing(client, tmp_path):
    run = functools.partial(runs.dies_once, str(tmp_path / "died"))
    found = fm.replicate(run, 200, executor=client.get_executor(), rng=1)
    assert (tmp_path / "died").exists()
    assert found == fm.replicate(runs.draw, 200, rng=1)
