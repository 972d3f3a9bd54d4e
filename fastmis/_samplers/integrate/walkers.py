"""Looking for modes that tempering starved.

A narrow mode has next to no mass while the likelihood's power is low, so the proposals leave it
before it counts. Walkers set out from the prior draws that stand out from their neighbours, and
each goes on only while a valley parts it from the known posterior and from better walkers.

These routines are generators: they yield points, and are sent the log posterior there.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtr

from ..._base.types import Bools, Floats, Ints
from ..._kernels.fitting.peaks import count_beaten
from ..._kernels.vector.jit import frozen

T = TypeVar("T")
Asking = Generator[Floats, Floats, T]

_MOST_STARTS = 12_000  # ranking them takes quadratic time
_ALONG = np.array([0.08, 0.25, 0.55])  # where a line is probed for a valley
_DEPTH = 0.5  # of a valley, in log density
_ACCEPTED = 0.25  # the share of steps that a walker aims for
_STAGES, _FIRST_STAGE_CALLS = 20, 12_000


class Walkers(NamedTuple):
    z: Floats
    height: Floats
    """The log posterior."""
    step: Floats

    def take(self, rows: Ints | Bools) -> "Walkers":
        return Walkers(*(array[rows] for array in self))


def _steps(dim: int) -> int:
    """In a stage: enough to get well inside a basin, from which a valley can be seen."""
    return 3 * dim + 8


def starts(z: Floats, log_like: Floats, log_prior: Floats) -> Walkers:
    """From prior draws with a positive likelihood."""
    dim = z.shape[1]
    order = np.argsort(-log_like, kind="stable")[:_MOST_STARTS]
    # Neighbours in the unit cube: among the scores, outlying points would have too few.
    beaten = count_beaten(frozen(ndtr(z[order]).T.astype(np.float32)))
    count = min(40 * dim, max(_FIRST_STAGE_CALLS // _steps(dim), 128))
    rows = order[np.argsort(-beaten, kind="stable")[:count]]
    step = len(z) ** (-1 / dim) / math.sqrt(dim)
    return Walkers(z[rows], log_like[rows] + log_prior[rows], np.full(len(rows), step))


def _lengthwise(roots: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
    """Strides along each shape's longest axes, where steps in all directions would only creep."""
    for _ in range(2):
        noise = np.einsum("wij,wi->wj", roots, np.einsum("wij,wj->wi", roots, noise))
        noise /= np.sqrt(np.einsum("wj,wj->w", noise, noise))[:, None]
    return noise * rng.normal(0, 2, (len(noise), 1))


def walk(
    walkers: Walkers,
    steps: int,
    rng: np.random.Generator,
    roots: Floats | None = None,
    lure: Callable[[Floats, Floats], Floats | float] = lambda z, heights: 0.0,
) -> Asking[Walkers]:
    """Metropolis steps of adapting size, which climb to a mode and then take its measure.

    ``roots`` shape each walker's steps, and ``lure`` is added to the log posterior.
    """
    z, height, step = walkers
    rate, level = 1.5 / math.sqrt(z.shape[1] + 1), height + lure(z, height)
    for count in range(steps):
        noise, stride = rng.standard_normal(z.shape), roots is not None and count % 2 == 1
        if roots is None:
            tried = z + step[:, None] * noise
        else:
            noise = _lengthwise(roots, noise, rng) if stride else step[:, None] * noise
            tried = z + np.einsum("wij,wj->wi", roots, noise)
        values = yield tried
        levels = values + lure(tried, values)
        moved = levels > level - rng.standard_exponential(len(z))
        z, height = np.where(moved[:, None], tried, z), np.where(moved, values, height)
        level = np.where(moved, levels, level)
        step = step if stride else step * np.exp(rate * (moved - _ACCEPTED))
    return Walkers(z, height, step)


def _parted(walkers: Walkers, z: Floats, height: Floats, allowed: Bools | bool) -> Asking[Bools]:
    """Whether a valley lies between each walker and the nearest allowed of these points."""
    gaps = z - walkers.z[:, None]
    nearest = np.where(allowed, np.einsum("wsk,wsk->ws", gaps, gaps), math.inf).argmin(axis=1)
    line = walkers.z[:, None] + _ALONG[:, None] * (z[nearest] - walkers.z)[:, None]
    inner = (yield line.reshape(-1, z.shape[1])).reshape(len(line), -1)
    profile = np.column_stack([walkers.height, inner, height[nearest]])
    left = np.maximum.accumulate(profile, axis=1)
    right = np.maximum.accumulate(profile[:, ::-1], axis=1)[:, ::-1]
    return np.max(profile < np.minimum(left, right) - _DEPTH, axis=1)


def _head_start(walkers: Walkers, steps: int, rng: np.random.Generator) -> Asking[Walkers]:
    """The first quarter stood out the most, so they get twice the steps before they are judged."""
    count = -(-len(walkers.z) // 4)
    ahead = yield from walk(walkers.take(np.arange(count)), steps, rng)
    return Walkers(*(np.concatenate([a, b[count:]]) for a, b in zip(ahead, walkers, strict=True)))


def explore(
    walkers: Walkers, known: Floats, heights: Floats, rng: np.random.Generator
) -> Asking[Walkers]:
    """Those that end apart from ``known`` posterior draws, and from each other."""
    dim = known.shape[1]
    steps, allowance = _steps(dim), 5 * len(walkers.z)
    walkers = yield from _head_start(walkers, steps, rng)
    for _ in range(_STAGES):
        before = walkers.height
        walkers = yield from walk(walkers, steps, rng)
        climbing, allowance = walkers.height > before + 1, allowance - len(before)
        rows = np.flatnonzero((yield from _parted(walkers, known, heights, True)))
        rows = rows[np.argsort(-walkers.height[rows], kind="stable")]
        if len(rows) > 1:
            better, rest = np.tri(len(rows) - 1, dtype=bool), walkers.take(rows[1:])
            apart = yield from _parted(rest, *walkers.take(rows[:-1])[:2], better)
            rows = rows[np.concatenate([[True], apart])]
        walkers = walkers.take(rows)
        if allowance <= 0 or not climbing[rows].any():
            break
    return walkers
