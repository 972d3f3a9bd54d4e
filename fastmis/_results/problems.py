"""The reasons for distrust that a result's own contents show, so that a loaded one has them too."""

from collections.abc import Callable

from .._proposals.base import Proposals
from .._proposals.extent import bounding_box
from .._statistics.diagnostics import LOWEST_ESS, NO_MASS, heavy_tailed, high_k, small_ess
from .._statistics.pareto import Tail
from .._statistics.screen import Cloud, cloud_problems
from .._weighting.steps import search_problems
from .arrival import arrival_problems, heavy_only_while_arriving, start_problems
from .view import Weighted


def problems_of(
    result: Weighted, tail: Callable[[], Tail] | None, proposals: Proposals | None
) -> list[str]:
    ess, search, history = result.ess, result.search, result.history
    if not ess:
        return [NO_MASS]
    mean = search[-1].mean if search else result.mean  # the first is at hand
    cloud = Cloud(result.samples, result.log_target, result.log_weights, result.weights, mean, ess)
    found = [small_ess(ess, len(cloud.x))] if ess < LOWEST_ESS else []
    if (
        tail is not None
        and heavy_tailed(ess, tail, cloud.weights, history is not None)
        and (history is None or not heavy_only_while_arriving(result, history))
    ):
        found.append(high_k(tail().k))
    # Without proposals their bounds are unknown, and weights may well rise up to a prior's wall.
    box = None if proposals is None else lambda: bounding_box(proposals)
    found += cloud_problems(cloud, result.log_z, box)
    if history is not None:
        found += start_problems(result, history, proposals) + arrival_problems(result, history)
    return found + search_problems(search)
