"""Deciding that an estimate is unreliable, and saying what to try."""

from .pareto import Tail

LOWEST_ESS = 30
HIGHEST_K = 0.7
# The fit is blind to the size of the tail, so weights that all but agree can show a high k. It
# counts only if the ESS is below this share of the samples...
_EVEN_SHARE = 0.9
_FLAT_TAIL = 0.5  # ...and the tail starts below this share of the largest weight

NO_MASS = (
    "The target is -inf at every sample, so log_z is -inf and nothing else can be estimated: "
    "move or widen the proposals, or check the target."
)


def problems(samples: int, ess: float, tail: Tail) -> list[str]:
    if ess == 0:
        return [NO_MASS]
    found = []
    if ess < LOWEST_ESS:
        found.append(
            f"The effective sample size is only {ess:.1f} of {samples:,}: draw more samples, use "
            "fewer mixtures, or adapt the proposals (amis, pmc)."
        )
    uneven = ess < _EVEN_SHARE * samples and tail.cutoff < _FLAT_TAIL
    if tail.k > HIGHEST_K and samples >= LOWEST_ESS and uneven:
        found.append(
            f"Pareto k is {tail.k:.2f}, above {HIGHEST_K}, so the weights are too heavy-tailed "
            "for the error bars to hold: use wider or heavier-tailed proposals (StudentT), "
            "fewer mixtures, or more components in amis."
        )
    return found
