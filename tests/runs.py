"""Runs that worker processes can import."""

import os
import signal
from pathlib import Path

import numba
import numpy as np
from targets import normal

import fastmis as fm


def index_of(rng):
    return rng.bit_generator.seed_seq.spawn_key[-1]


def draw(rng):
    return rng.random()


def experiment(rng):
    return fm.sample(normal, fm.Gaussian(rng.normal(size=(400, 2)), 2.0), rng=rng)


class AwkwardError(Exception):
    """Pickles, but does not unpickle."""

    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


def fails_at_37(rng):
    if index_of(rng) == 37:
        raise AwkwardError("drew", rng.random())
    return rng.random()


def dies_once(marker, rng):
    if index_of(rng) == 37 and not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return rng.random()


def blas_threads():
    from threadpoolctl import threadpool_info

    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def threads_in_use(rng):
    from fastmis._kernels.loop import threads

    np.ones((2, 2)) @ np.ones((2, 2))
    numba.get_num_threads()
    return max([threads.thread_count(), *blas_threads()])
