"""Signs that the draws are not from the target, or are too few to tell.

Each test allows for the number of comparisons that it makes, and for the error of its own
autocorrelation times, so that it seldom fires on healthy chains.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import expit, gammainccinv, stdtrit

from ..._base.types import Floats
from ..._proposals.student import StudentT
from ..._statistics.chains import Chains
from ..._weighting.weights import mixture_logpdf
from .density import Frame
from .folds import folds
from .root import Bridge

_FALSE_ALARMS = 0.002  # the chance of one, for each test
_FEWEST_TYPICAL, _FEWEST_WORST = 50, 20  # effective draws, over the parameters
_FEWEST_EACH = 3  # effective draws of a walker
_LEAST_OVERLAP = 15  # effective points
_STARTS = (0.01, 0.03, 0.1, 0.25)  # shares of a chain
_SHORTEST = 8  # steps of a chain that can be judged by itself
_LONGEST_STAY = 25  # times the mean stay at one point
_TOP_DRAWS, _BURSTS = (1, 4, 16), 2

Label = Callable[[int], str]


def _threshold(comparisons: int, effective: Floats | float) -> Floats:
    """In standard errors, when those are estimated from so many effective draws."""
    freedom = np.maximum(3.0, np.divide(effective, 4))
    limit: Floats = -stdtrit(freedom, _FALSE_ALARMS / (2 * comparisons))
    return limit


def too_few(chains: Chains, times: Floats, walkers: bool, label: Label) -> Iterator[str]:
    count, length = len(chains.chain), float(np.median(chains.lengths))
    effective = count / times
    if np.median(effective) < _FEWEST_TYPICAL or effective.min() < _FEWEST_WORST:
        yield (
            f"Too few effective draws for the error bar to hold: the {count:,} are worth only "
            f"{effective.min():.0f} independent ones in {label(int(effective.argmin()))}. Run the "
            "chains for longer."
        )
    elif walkers and _SHORTEST <= length < _FEWEST_EACH * np.median(times):
        yield (
            f"Too few effective draws in each chain: its {length:,.0f} are worth only "
            f"{length / np.median(times):.1f} independent ones, which biases log Z if the chains "
            "are an ensemble's walkers. Run them for longer."
        )


def burn_in(scores: Floats, chains: Chains, label: Label) -> Iterator[str]:
    """Compares the chains' starts with their second halves, in each column of normal scores."""
    lengths = chains.lengths[chains.chain]
    late = chains.step >= lengths // 2
    times = Chains(chains.lengths - chains.lengths // 2).times(scores[late])
    limit = _threshold(len(_STARTS) * scores.shape[1], late.sum() / times)
    for share in reversed(_STARTS):
        early = chains.step + 1 <= share * lengths
        if not early.any():
            return
        steps = int(chains.step[early].max()) + 1
        error = np.sqrt(np.minimum(times, steps) / early.sum() + times / late.sum())
        excess = np.abs(scores[early].mean(axis=0) - scores[late].mean(axis=0)) / (error * limit)
        if excess.max() > 1:
            yield (
                f"Burn-in seems to be left in: {label(int(excess.argmax()))} differs between the "
                f"first {steps:,} draws of a chain and its second half. Drop the start of each "
                "chain."
            )
            return


def frozen(z: Floats, chains: Chains, row: Label) -> Iterator[str]:
    """Looks for a stay at one point that is both unusual and long enough to matter."""
    moves = np.flatnonzero((chains.step == 0) | (z != np.roll(z, 1, axis=0)).any(axis=1))
    stays = np.diff(moves, append=len(z))
    longest = int(stays.argmax())
    length = chains.lengths[chains.chain[moves[longest]]]
    if stays[longest] > max(_LONGEST_STAY * stays.mean(), min(length / 4, len(z) / 25)):
        yield (
            f"A chain is stuck: it repeats {row(moves[longest])} for {stays[longest]:,} draws. "
            "Leave that chain out, or sample again with smaller steps."
        )


def apart(scores: Floats, chains: Chains, label: Label) -> Iterator[str]:
    """Compares each chain with the rest, or each quarter if there is only one."""
    count, single = len(scores), len(chains.lengths) == 1
    parts = Chains(np.diff(np.arange(5) * count // 4)) if single else chains
    if np.median(parts.lengths) < _SHORTEST:
        return
    lengths = parts.lengths[:, None]
    sums = np.add.reduceat(scores, parts.starts)
    within = scores - (sums / lengths)[parts.chain]
    times = parts.times(within)
    # About a chain's own mean, the variance and the time both come out low: hence the 2.
    error = np.sqrt(2 * within.var(axis=0) * times * (1 / lengths + 1 / (count - lengths)))
    gaps = np.abs(sums / lengths - (sums.sum(axis=0) - sums) / (count - lengths))
    excess = gaps - error * _threshold(gaps.size, count / times)
    if excess.max() > 0:
        part, k = divmod(int(excess.argmax()), scores.shape[1])
        which = f"quarter {part + 1} of the draws" if single else f"chain {part}"
        yield (
            f"The chains are stuck in different places, or have not mixed: {which} disagrees "
            f"with the rest in {label(k)}. Run them for longer, or use integrate if the "
            "posterior has separate modes."
        )


def strays(z: Floats, chains: Chains, log_posterior: Floats, row: Label) -> Iterator[str]:
    """For any density g, a share of at most ε of the posterior's draws have it below ε g."""
    log_wide, cauchy = np.empty(len(z)), StudentT(np.zeros(z.shape[1]), scale=1, df=1)
    for held, rest in folds(chains, 0):
        u, log_jacobian = Frame.of(z[rest], None).forward(z[held] - z[rest].mean(axis=0))
        log_wide[held] = mixture_logpdf(u, cauchy) + log_jacobian
    stray = log_posterior - log_wide < math.log(_FALSE_ALARMS / len(z))
    if stray.any():
        yield (
            f"The target all but rules out {stray.sum():,} of the draws, from "
            f"{row(int(stray.argmax()))} on: they are burn-in, from a stuck chain, or from "
            "another target. Drop them, or check log_target."
        )


def _mismatch(sign: str) -> str:
    return (
        f"The draws do not seem to come from this target: {sign}. log_target must be the "
        "density of the very parameters in samples, so check for a missing Jacobian or prior "
        "term, and that the chains have converged."
    )


def unlike_record(log_target: Floats, recorded: Floats | None) -> Iterator[str]:
    """A sampler's own log density may differ from the target by a constant, and by rounding."""
    if recorded is not None and (known := np.isfinite(recorded)).any():
        spread = (log_target - recorded)[known].std()
        if spread > 1e-3 + 1e-6 * np.abs(recorded[known]).mean():
            yield _mismatch(f"it differs from the sampler's log_prob by {spread:.2g} (sd)")


def _unvisited(bridge: Bridge) -> bool:
    """Whether the points where the target most exceeds the fit are too seldom draws.

    Each would be a draw with the probability of its share. So the hazard that adds up before the
    j-th draw has a gamma distribution. Chains visit tails in bursts, hence the margin.
    """
    count = len(bridge.chains.chain)
    ranked = np.argsort(-bridge.log_odds, kind="stable")
    drawn = ranked < count
    seen = np.cumsum(drawn * bridge.worth[ranked])
    hazard = np.cumsum(~drawn * np.logaddexp(0, bridge.log_odds[ranked]))
    places = np.minimum(seen.searchsorted(_TOP_DRAWS), len(seen) - 1)
    return bool((hazard[places] > _BURSTS * gammainccinv(_TOP_DRAWS, _FALSE_ALARMS)).any())


def mismatch(bridge: Bridge, features: Floats, effective: float, label: Label) -> Iterator[str]:
    """Where they overlap, the draws and the weighted new points must agree on every mean.

    Those tried are of each feature and its square, and of the posterior's share itself.
    """
    count, overlap = len(bridge.chains.chain), bridge.overlap()
    if overlap.sum() < _LEAST_OVERLAP:
        yield (
            f"The draws and the mixture fitted to them overlap in only {overlap.sum():.1f} "
            "effective points: too few effective draws for this many parameters, or they do not "
            "come from this target. Run the chains for longer, raise draws, or check log_target."
        )
        return

    def score(values: Floats, crossed: bool = False) -> float:
        centred = values - (overlap * values).sum() / overlap.sum()
        gap, error = bridge.imbalance(centred, crossed)
        return abs(gap) / error if error else 0.0

    found = [(score(expit(bridge.log_odds), crossed=True), "their density")]
    for k, column in enumerate(features.T):
        if (sd := column[:count].std()) > 1e-9 * np.abs(column[:count]).max():
            u = np.clip((column - column[:count].mean()) / sd, -3, 3)
            found += [(score(u), label(k)), (score(u * u), f"the spread of {label(k)}")]
    worst, what = max(found)
    if worst > _threshold(len(found), min(effective, len(overlap) - count)):
        yield _mismatch(f"{what} is {worst:.0f} standard errors from what it implies")
    elif _unvisited(bridge):
        yield _mismatch("it has mass beside them that they never visit")
