"""The automatic choice of P.

Going from blocks of M/2 to blocks of M removes about as much variance as is left to remove, since
the excess over the full mixture falls like 1/M or faster. What a merge removed is the sum of the
squared changes of the samples' own terms. That sum, as a share of the estimate's variance, is the
*excess*. Unlike the change in the estimate, it cannot be small by cancellation; and a huge weight
that met no new neighbour doubles, so it cannot sit still either.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._checks import Floats, as_count, as_positive, read_only, require_callable
from ._estimates import Strata, function_values, weighted_mean
from ._logspace import log_sums, relative
from ._nest import Nest
from ._proposals.base import Proposals
from ._records import Search, SearchStep
from ._weights import Draws

TOLERANCE = 0.05
# An excess falls by at most this factor in a step unless the samples are too few to show it.
_STEEPEST_FALL = 4.0
_ROUNDING = 1e-24  # variance below this share of the squared terms is rounding noise
_DEFAULT_NS = 1e10  # the default cap is about this much time on one core...
_DEFAULT_BLOCK = 256  # ...or this many evaluations per sample, if that is more


@dataclasses.dataclass(frozen=True)
class Options:
    tolerance: float = TOLERANCE
    max_evaluations: float | None = None
    settle: Callable[[Floats], Any] | None = None

    def check(self, samples: int) -> None:
        as_positive(self.tolerance, "tolerance")
        if self.max_evaluations not in (None, math.inf):
            as_count(self.max_evaluations, "max_evaluations", low=samples)
        if self.settle is not None:
            require_callable(self.settle, "settle")

    def cap(self, proposals: Proposals, samples: int) -> float:
        if self.max_evaluations is not None:
            return self.max_evaluations
        work = sum(len(part.family) * part.family._pair_ns for part in proposals._parts())
        return max(_DEFAULT_NS * len(proposals) / work, _DEFAULT_BLOCK * samples)


def _share(removed: float, variance: float, size: float) -> float:
    return removed / (variance + _ROUNDING * size) if removed else 0.0


def _mean_excess(
    weights: Floats, change: Floats, values: Floats, strata: Strata
) -> tuple[Floats, Floats, Floats]:
    """Weighted means of the columns, their variances, and the excess of each."""
    mean = weighted_mean(weights, values)
    variances, shares = np.empty((2, len(mean)))
    for k, centre in enumerate(mean):
        offsets = values[:, k] - centre
        removed = float(np.einsum("i,i,i", change, offsets, offsets))
        offsets *= weights
        variances[k] = strata.variance(offsets)
        shares[k] = _share(
            removed, variances[k], float(np.einsum("i,i", offsets, offsets)) + 1e-280
        )
    return mean, variances, shares


def _assess(
    nest: Nest, now: Floats, before: Floats | None, x: Floats, extra: Floats | None, strata: Strata
) -> SearchStep:
    log_total, ess = log_sums(now)
    weights = relative(now, log_total)
    weights /= weights.sum()
    change = np.zeros(len(now))
    if before is not None:
        change = (relative(np.minimum(before, log_total + 100), log_total) - weights) ** 2
    variance = strata.variance(weights)
    mean, variances, shares = _mean_excess(weights, change, x, strata)
    excess = max(_share(float(change.sum()), variance, 1 / ess), float(shares.mean()))
    if extra is not None:
        excess = max(excess, float(_mean_excess(weights, change, extra, strata)[2].max()))
    return SearchStep(
        nest.n_mixtures,
        nest.n_evaluations,
        log_total - math.log(len(now)),
        math.sqrt(variance),
        read_only(mean),
        read_only(np.sqrt(variances)),
        ess,
        math.inf if before is None else excess,
    )


def _settled(steps: list[SearchStep], tolerance: float) -> bool:
    return (
        len(steps) > 2
        and steps[-1].excess <= tolerance
        and steps[-2].excess <= _STEEPEST_FALL * tolerance
    )


def search(
    nest: Nest, draws: Draws, log_target: Floats, strata: Strata, options: Options
) -> tuple[Floats, Search]:
    """Advance the nest until the estimates settle; returns the last log weights."""
    x, live = draws.x, log_target > -math.inf
    nest.advance()
    log_weights = nest.log_weights(log_target)
    if not live.any():
        return log_weights, Search((), "empty")
    extra = None
    if options.settle is not None:
        extra = function_values(options.settle, x, live, "settle").reshape(len(x), -1)
    cap = options.cap(draws.proposals, len(x))
    steps = [_assess(nest, log_weights, None, x, extra, strata)]
    while True:
        if nest.exhausted:
            reason = "full" if nest.n_mixtures == 1 else "spatial"
        elif _settled(steps, options.tolerance) and nest.covered():
            reason = "settled"
        elif nest.next_cost() > cap:
            reason = "cap"
        else:
            nest.advance()
            before, log_weights = log_weights, nest.log_weights(log_target)
            steps.append(_assess(nest, log_weights, before, x, extra, strata))
            continue
        return log_weights, Search(tuple(steps), reason)
