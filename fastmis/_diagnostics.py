"""Deciding that an estimate is unreliable, and saying what to try."""

from ._records import Search

LOWEST_ESS = 30
HIGHEST_K = 0.7
# Weights that all but agree can show a high k, as the fit is blind to the size of the tail.
_EVEN_SHARE = 0.9

NO_MASS = (
    "The target is -inf at every sample, so log_z is -inf and nothing else can be estimated: "
    "move or widen the proposals, or check the target."
)


def problems(samples: int, ess: float, pareto_k: float, search: Search | None) -> list[str]:
    if ess == 0:
        return [NO_MASS]
    found = []
    if ess < LOWEST_ESS:
        found.append(
            f"The effective sample size is only {ess:.1f} of {samples:,}: draw more samples, use "
            "fewer mixtures, or adapt the proposals (amis, pmc)."
        )
    if pareto_k > HIGHEST_K and samples >= LOWEST_ESS and ess < _EVEN_SHARE * samples:
        found.append(
            f"Pareto k is {pareto_k:.2f}, above {HIGHEST_K}, so the weights are too heavy-tailed "
            "for the error bars to hold: use wider or heavier-tailed proposals (StudentT), or "
            "fewer mixtures."
        )
    if search is not None and search.reason == "cap":
        found.append(
            f"The search for n_mixtures reached its cap on evaluations at P = "
            f"{search[-1].n_mixtures:,} before it settled: raise max_evaluations, try "
            'partition="balanced", or widen the proposals.'
        )
    return found
