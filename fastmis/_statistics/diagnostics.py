"""Deciding that an estimate is unreliable, and saying what to try."""

from .._base.types import Floats
from .pareto import Tail

LOWEST_ESS = 30
HIGHEST_K = 0.7
# The fit is blind to the size of the tail, so weights that all but agree can show a high k. It
# counts only if the ESS is below this share of the samples...
_EVEN_SHARE = 0.9
_FLAT_TAIL = 0.5  # ...and the tail starts below this share of the largest weight...
# ...and that weight makes this share of the weights' variance. Below it, a high k comes from a
# blend of bounded weights of several sizes, such as the iterations of an adaptive run give.
_LEAST_SWAY, _LEAST_SWAY_ADAPTIVE = 0.06, 0.12

NO_MASS = (
    "The target is -inf at every sample (or a stand-in such as -1e100), so log_z is -inf and "
    "nothing else can be estimated: move or widen the proposals, or check the target."
)
_SMALL_ESS = "The effective sample size is only"


def is_about_ess(problem: str) -> bool:
    """Whether more samples of the same kind would be the cure."""
    return problem.startswith((_SMALL_ESS, NO_MASS))


def problems(ess: float, tail: Tail, weights: Floats, adaptive: bool) -> list[str]:
    """For normalised weights, some of which are positive."""
    found, samples = [], len(weights)
    if ess < LOWEST_ESS:
        found.append(
            f"{_SMALL_ESS} {ess:.1f} of {samples:,}: draw more samples, use "
            "fewer mixtures, or adapt the proposals (amis, pmc)."
        )
    uneven = ess < _EVEN_SHARE * samples and tail.cutoff < _FLAT_TAIL
    least = (_LEAST_SWAY_ADAPTIVE if adaptive else _LEAST_SWAY) * (1 / ess - 1 / samples)
    heavy = tail.k > HIGHEST_K and (ess < LOWEST_ESS or weights.max() ** 2 > least)
    if heavy and samples >= LOWEST_ESS and uneven:
        found.append(
            f"Pareto k is {tail.k:.2f}, above {HIGHEST_K}, so the weights are too heavy-tailed "
            "for the error bars to hold: use wider or heavier-tailed proposals (StudentT), "
            "fewer mixtures, or more components in amis."
        )
    return found
