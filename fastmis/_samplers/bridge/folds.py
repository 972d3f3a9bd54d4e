"""A density for each run of the draws, fitted to the others, and new points from those densities.

A draw would look too likely under a density that was fitted to it, or to its neighbours in the
chain, and log Z would come out low.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Ints
from ..._statistics.chains import Chains
from .density import fit_density

FOLDS = 4


def folds(chains: Chains, gap: float) -> Iterator[tuple[slice, Ints]]:
    """Runs of rows, each with the rows that are at least ``gap`` steps from it along a chain."""
    count = len(chains.chain)
    rows, gap = np.arange(count), min(math.ceil(gap), count // (2 * FOLDS))
    for start, stop in itertools.pairwise(np.arange(FOLDS + 1) * count // FOLDS):
        first, last = chains.chain[start], chains.chain[stop - 1]
        before = (rows < start - gap) | (chains.chain < first)
        after = (rows >= stop + gap) | (chains.chain > last)
        yield slice(start, stop), rows[before | after]


class Proposed(NamedTuple):
    """New points, and the log density of each draw and then each new point under its own fit."""

    z: Floats
    log_density: Floats


def propose(
    z: Floats, chains: Chains, times: Floats, count: int, rng: np.random.Generator
) -> Proposed:
    """``count`` new points for the draws z, whose coordinates have these autocorrelation times."""
    points, old, new = [], [], []
    sizes = np.diff(np.arange(FOLDS + 1) * count // FOLDS)
    for size, (held, rest) in zip(sizes, folds(chains, 2 * times.max()), strict=True):
        density = fit_density(z[rest], float(np.median(times)), rng)
        points.append(density.draw(size, rng))
        old.append(density.logpdf(z[held]))
        new.append(density.logpdf(points[-1]))
    return Proposed(np.concatenate(points), np.concatenate(old + new))
