"""Weights that still rise where the samples end: the sign of mass that no sample reached.

The largest weights may lie elsewhere, so Pareto k can miss this. Going outwards, the log weights
gain some share of what the proposals' log density loses. That share is the tail index out there,
and the mass beyond the last sample grows without bound as it nears 1. Proposals that have
wandered out one by one make that trend ragged, but the target itself then shows a power law.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Ints

_FEWEST, _MOST = 24, 96  # outermost samples in a fit
_POOL = 4  # times as many are searched for those near the axis
_FEWEST_LIVE = 10
_STEEPEST = 0.65
_HIGHEST_POWER = 2.6  # a Cauchy's is 2; steeper tails show in the weights, where they matter
_MATERIAL = 0.5  # standard errors of log Z, beyond one end
_SIGMAS = 3.5
_NEGLIGIBLE = 6.0  # this far below the upper quartile of their log weights, a sample counts as dead
_CHANCE = 0.1  # a run of dead samples at the very end that is rarer than this is a boundary
_LEAST_SLOPE = 0.25  # of log weight against log rank; less is a drift among even weights


class End(NamedTuple):
    """Weighted samples, seen along one direction from their mean."""

    distance: Floats
    log_target: Floats
    log_weights: Floats
    weights: Floats
    aside: Callable[[Ints], Floats]
    """Gives rows' distances from that axis."""


def _trend(x: Floats, y: Floats) -> tuple[float, float]:
    """The least-squares slope, and its standard error."""
    x, y = x - x.mean(), y - y.mean()
    if not (spread := float((x * x).sum())) > 0:
        return 0.0, math.inf
    slope = float((x * y).sum()) / spread
    return slope, math.sqrt(float(((y - slope * x) ** 2).sum()) / (spread * (len(x) - 2)))


def _steep(end: End, rows: Ints, rank: Floats) -> bool:
    outwards = -np.log(rank)
    gain, error = _trend(outwards, end.log_weights[rows])
    loss = gain - _trend(outwards, end.log_target[rows])[0]
    return loss > 0 and gain > max(_STEEPEST * loss, _LEAST_SLOPE, _SIGMAS * error)


def _power_law(end: End, rows: Ints, material: float) -> bool:
    """Whether the target falls as a low power, which leaves ``material`` mass beyond the rows."""
    distance = end.distance[rows]
    if not 0 < distance[-1] < distance[0]:
        return False
    power, error = _trend(-np.log(distance), end.log_target[rows])
    if not _SIGMAS * error < power < _HIGHEST_POWER - _SIGMAS * error:
        return False
    inwards = (distance[-1] / distance[0]) ** max(power - 1, 1)
    return float(end.weights[rows].sum()) * inwards > material * (1 - inwards)


def _unfinished(end: End, rows: Ints, material: float) -> bool:
    """Whether mass is left beyond these rows, the outermost of which is first."""
    logs = end.log_weights[rows]
    live = logs > np.sort(logs)[-len(rows) // 4] - _NEGLIGIBLE
    beyond, alive = int(live.argmax()), int(live.sum())
    if alive < _FEWEST_LIVE or (1 - alive / (len(rows) - beyond)) ** beyond < _CHANCE:
        return False  # the target ends before the samples do
    rows = rows[live]
    return _steep(end, rows, np.add(np.flatnonzero(live), 0.5)) or _power_law(end, rows, material)


def still_rising(end: End, error: float) -> bool:
    """Whether the outermost samples point to mass beyond them; ``error`` is that of log Z.

    The other coordinates can drown the trend, so it is also sought among samples near the axis.
    """
    count = len(end.distance)
    size = min(max(_FEWEST, math.isqrt(count) * 2 // 3), _MOST, count // 4)
    if size < _FEWEST_LIVE:
        return False
    pool = min(_POOL * size, count // 4)
    rows = np.argpartition(end.distance, count - pool)[count - pool :]
    rows = rows[np.argsort(-end.distance[rows])]
    central = np.sort(np.argsort(end.aside(rows), kind="stable")[:size])
    return any(_unfinished(end, some, _MATERIAL * error) for some in (rows[:size], rows[central]))


def rising(coordinate: int, end: float) -> str:
    return (
        f"The weights still rise where the samples end, at {end:.4g} in coordinate {coordinate}, "
        "so the target has mass that no sample reached, and log Z is too low: use proposals with "
        "heavier tails (StudentT with df=1), or wider ones."
    )
