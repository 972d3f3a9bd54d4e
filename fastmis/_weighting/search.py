"""The automatic choice of P.

Going from blocks of M/2 to blocks of M removes about as much variance as is left to remove, since
the excess over the full mixture falls like 1/M or faster. What a merge removed is the sum of the
squared changes of the samples' own terms. That sum, as a share of the estimate's variance, is the
*excess*. Unlike the change in the estimate, it cannot be small by cancellation; and a huge weight
that met no new neighbour doubles. One that met its like does sit still, and hides all other change,
so the excess is believed only once the variance comes from many samples.
"""

import dataclasses
import math

import numpy as np

from .._base.checks import as_count, as_positive, require_callable
from .._base.types import Floats, Observable
from .._proposals.access import parts_of
from .._proposals.base import Proposals
from .._statistics.diagnostics import LOWEST_ESS
from .._statistics.estimates import Strata, function_values, weighted_mean
from .._statistics.logspace import relative
from .nest import Nest
from .steps import Search, SearchStep
from .weights import Draws

TOLERANCE = 0.05
# An excess falls by at most this factor in a step unless the samples are too few to show it.
_STEEPEST_FALL = 4.0
_LARGEST_SHARE = 0.5  # of the squared weights, for any one sample
_ROUNDING = 1e-24  # variance below this share of the squared terms is rounding noise
_TINY = 1e-300
_DEFAULT_NS = 1e10  # the default cap is about this much time on one core...
_DEFAULT_BLOCK = 256  # ...or this many evaluations per sample, if that is more


@dataclasses.dataclass(frozen=True)
class Options:
    tolerance: float = TOLERANCE
    max_evaluations: float | None = None
    settle: Observable | None = None

    def check(self, samples: int) -> None:
        as_positive(self.tolerance, "tolerance")
        if self.max_evaluations not in (None, math.inf):
            as_count(self.max_evaluations, "max_evaluations", low=samples)
        if self.settle is not None:
            require_callable(self.settle, "settle")

    def cap(self, proposals: Proposals, samples: int) -> float:
        if self.max_evaluations is not None:
            return self.max_evaluations
        work = sum(len(part.family) * part.pair_ns for part in parts_of(proposals))
        return max(_DEFAULT_NS * len(proposals) / work, _DEFAULT_BLOCK * samples)


class _Assessor:
    """Each level's estimates, and its excess judged from the level before."""

    def __init__(self, x: Floats, extra: Floats | None, strata: Strata) -> None:
        self._strata, self._x = strata, strata.sort(x)
        self._extra = None if extra is None else strata.sort(extra)
        self._weights: Floats | None = None
        self._log_total = 0.0
        self.believable = False

    def _moments(self, weights: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Means; then standard errors and excesses, each with a last entry for the evidence."""
        mean = weighted_mean(weights, values)
        before = weights if self._weights is None else self._weights
        variance, size, change = self._strata.squares(weights, before, values, mean)
        return mean, np.sqrt(variance), change / (variance + _ROUNDING * size + _TINY)

    def __call__(self, nest: Nest, log_weights: Floats) -> SearchStep:
        top = float(log_weights.max())
        weights = relative(self._strata.sort(log_weights), top)
        total = float(weights.sum())
        weights /= total
        log_total = top + math.log(total)
        if self._weights is not None:  # both levels' weights in units of the present total
            self._weights *= math.exp(min(self._log_total - log_total, 100))
        mean, errors, shares = self._moments(weights, self._x)
        excess = max(shares[-1], shares[:-1].mean())
        if self._extra is not None:
            excess = max(excess, self._moments(weights, self._extra)[2].max())
        if self._weights is None:
            excess = math.inf
        self._weights, self._log_total = weights, log_total
        log_z, ess = (
            log_total - math.log(len(weights)),
            1 / float(np.einsum("i,i", weights, weights)),
        )
        self.believable = ess >= LOWEST_ESS and ess / total**2 <= _LARGEST_SHARE
        figures = log_z, float(errors[-1]), mean, errors[:-1], ess, float(excess)
        return SearchStep(nest.n_mixtures, nest.n_evaluations, *figures)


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
    assess = _Assessor(x, extra, strata)
    steps = [assess(nest, log_weights)]
    while True:
        if nest.exhausted:
            reason = "full" if nest.n_mixtures == 1 else "spatial"
        elif assess.believable and _settled(steps, options.tolerance) and nest.covered():
            reason = "settled"
        elif nest.next_cost() > cap:
            reason = "cap"
        else:
            nest.advance()
            log_weights = nest.log_weights(log_target)
            steps.append(assess(nest, log_weights))
            continue
        return log_weights, Search(tuple(steps), reason)
