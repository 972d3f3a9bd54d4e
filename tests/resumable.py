"""Calls that take a checkpoint, and a way to interrupt them."""

import functools

import naive
import numpy as np

import fastmis as fm


class Counted:
    """A function that counts its calls and points, and raises in place of one of them."""

    def __init__(self, function, fail_at=None, error=KeyboardInterrupt):
        self.function, self.fail_at, self.error, self.calls = function, fail_at, error, 0
        self.points = 0

    def __call__(self, argument):
        if self.calls == self.fail_at:
            raise self.error
        self.calls += 1
        self.points += len(argument) if np.ndim(argument) == 2 else 1
        return self.function(argument)


def start(family, n=7):
    return naive.make_case(family, n, 4, np.random.default_rng(0)).proposals


CALLS = {
    "local": functools.partial(fm.pmc, proposals=start("t-full-each"), draws=3),
    "global": functools.partial(
        fm.pmc, proposals=start("full", 300), resampling="global", weighting="partial"
    ),
    "two families": functools.partial(
        fm.pmc, proposals=[start("full"), start("t-diagonal")], weighting="full"
    ),
    "apis": functools.partial(fm.apis, proposals=start("diagonal"), epoch=2, weighting="temporal"),
    "amis": functools.partial(fm.amis, proposals=start("t-isotropic", 1), draws=90),
    "amis population": functools.partial(fm.amis, proposals=start("full", 300), draws=1),
    "amis mixture": functools.partial(fm.amis, proposals=start("mixed", 3), draws=40, components=2),
    "amis auto": functools.partial(
        fm.amis, proposals=start("t-isotropic", 1), draws=90, components="auto"
    ),
    "early stop": functools.partial(
        fm.amis, proposals=start("isotropic", 1), draws=90, target_ess=200
    ),
}
