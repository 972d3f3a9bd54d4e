"""Pictures of a result. Each function takes Matplotlib axes, or makes them, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._base.checks import as_count, as_names
from ._base.extras import import_extra
from ._base.types import Floats
from ._results.result import Result

__all__ = ["history", "marginals", "samples", "search", "weights"]

_MOST_POINTS = 20_000
_TAIL = 0.001  # of the mass on each side is left out of a marginal's range


def _figure(rows: int, columns: int, size: tuple[float, float]) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]


def _axes(ax: Any) -> Any:
    return _figure(1, 1, (6.0, 4.0))[0, 0] if ax is None else ax


def _central_range(result: Result, margin: float) -> Floats:
    """``(2, d)`` limits that hold nearly all the mass."""
    low, high = result.quantile([_TAIL, 1 - _TAIL])
    pad = np.where(high > low, margin * (high - low), np.maximum(0.5, 1e-9 * np.abs(low)))
    return np.array([low - pad, high + pad])


def search(result: Result, *, coordinate: int | None = None, ax: Any = None) -> Any:
    """log Z, or a ``coordinate`` of the mean, with 95% error bars at each step of the search."""
    if not result.search:
        raise ValueError('result has no search: it needs n_mixtures="auto" and a positive weight')
    steps = result.search.steps
    if coordinate is None:
        label, pairs = "log Z", [(step.log_z, step.log_z_se) for step in steps]
    else:
        k = as_count(coordinate, "coordinate", 0, result.samples.shape[1] - 1)
        label, pairs = f"mean of x{k}", [(step.mean[k], step.mean_se[k]) for step in steps]
    values, errors = np.array(pairs).T
    cost, ax = [step.n_evaluations for step in steps], _axes(ax)
    ax.axhline(values[-1], color="0.7", linewidth=1)
    ax.errorbar(cost, values, np.where(errors < np.inf, 1.96 * errors, 0), marker="o", capsize=3)
    ax.set(xscale="log", xlabel="proposal evaluations", ylabel=f"{label}, with 95% interval")
    ax.set_title(f"Search stopped at P = {result.n_mixtures:,} ({result.search.reason})")
    return ax


def samples(
    result: Result,
    *,
    coordinates: tuple[int, int] = (0, 1),
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Two ``coordinates`` of the samples: all in grey, and in colour with area by weight."""
    count, dim = result.samples.shape
    if dim < 2 or len(coordinates) != 2:
        raise ValueError("coordinates must be two of the result's; in one dimension, use marginals")
    i, k = (as_count(c, "coordinates", 0, dim - 1) for c in coordinates)
    labels, points, share = as_names(names, dim), result.samples[:, [i, k]], result.weights
    if count > _MOST_POINTS:  # thin by systematic resampling, which keeps the heavy samples
        share = np.diff(np.floor(share.cumsum() * _MOST_POINTS + 0.5), prepend=0) / _MOST_POINTS
    shown, ax = share > 0, _axes(ax)
    ax.scatter(*points[:: -(-count // _MOST_POINTS)].T, s=2, color="0.8", linewidths=0)
    ax.scatter(*points[shown].T, s=np.minimum(8000 * share[shown], 600), alpha=0.5, linewidths=0)
    limits = _central_range(result, 0.2)
    ax.set(xlabel=labels[i], ylabel=labels[k], xlim=limits[:, i], ylim=limits[:, k])
    ax.set_title(f"Samples by weight: ESS {result.ess:,.0f} of {count:,}")
    return ax


def marginals(
    result: Result, *, names: Sequence[str] | None = None, bins: int = 40, ax: Any = None
) -> Any:
    """A weighted histogram of each coordinate, with its mean, on an array of d axes."""
    dim, bins = result.samples.shape[1], as_count(bins, "bins")
    labels, limits = as_names(names, dim), _central_range(result, 0.05)
    if ax is None:
        rows = -(-dim // 4)
        columns = -(-dim // rows)
        grid = _figure(rows, columns, (0.6 + 2.8 * columns, 2.6 * rows)).ravel()
        for spare in grid[dim:]:
            spare.remove()
        ax = grid[:dim]
    if np.size(ax) < dim:
        raise ValueError(f"ax must hold {dim} axes, one per coordinate; got {np.size(ax)}")
    for k, one in enumerate(np.ravel(ax)[:dim]):
        edges = np.linspace(limits[0, k], limits[1, k], bins + 1)
        mass = np.histogram(result.samples[:, k], edges, weights=result.weights)[0]
        one.stairs(mass / np.diff(edges), edges, fill=True, alpha=0.7)
        one.axvline(result.mean[k], color="black", linewidth=1)
        one.locator_params(axis="x", nbins=4)
        one.set_xlabel(labels[k])
    np.ravel(ax)[0].set_ylabel("density")
    return ax


def weights(result: Result, *, ax: Any = None) -> Any:
    """The weights in descending order. A start steeper than the dashed line is too heavy a tail."""
    ordered = np.sort(result.weights[result.weights > 0])[::-1]
    ranks = np.unique(np.geomspace(1, len(ordered), 1000).round().astype(int))
    ax, anchor = _axes(ax), min(len(ordered), 3 * int(np.sqrt(len(result.samples))))
    ax.plot(ranks, ordered[ranks - 1], marker=".", markersize=3, label="weights")
    limit = ordered[anchor - 1] * np.array([anchor**0.7, 1])
    ax.plot([1, anchor], limit, "--", color="C3", label="slope of k = 0.7")
    ax.axhline(1 / len(result.samples), color="0.6", linewidth=1, label="equal weights")
    ax.set(xscale="log", yscale="log", xlabel="rank", ylabel="normalised weight")
    ax.set_ylim(max(ordered[-1] / 2, 1e-3 / len(result.samples)), 2 * max(ordered[0], limit[0]))
    ax.set_title(
        f"ESS {result.ess:,.0f} of {len(result.samples):,}, Pareto k {result.pareto_k:.2f}"
    )
    ax.legend(loc="lower left")
    return ax


def history(result: Result, *, ax: Any = None) -> Any:
    """An adaptive run's log Z and ESS by iteration, on a pair of axes."""
    if (past := result.history) is None:
        raise ValueError("result has no history: it must come from pmc, apis, amis or adapt")
    if ax is None:
        ax = _figure(2, 1, (6.0, 5.0))[:, 0]
    if np.size(ax) != 2:
        raise ValueError(f"ax must hold 2 axes, for log Z and for ESS; got {np.size(ax)}")
    (top, bottom), steps = np.ravel(ax), np.arange(1, len(past) + 1)
    panels = (top, past.iteration_log_z, past.log_z), (bottom, past.iteration_ess, past.ess)
    for one, own, so_far in panels:
        one.plot(steps, own, ".", color="0.55", label="this iteration")
        one.plot(steps, so_far, label="all so far")
        one.locator_params(axis="x", integer=True)
    late = np.concatenate([past.iteration_log_z[len(past) // 2 :], past.log_z[len(past) // 2 :]])
    if (late := late[np.isfinite(late)]).size and (span := np.ptp(late)) > 0:
        top.set_ylim(late.min() - 2 * span, late.max() + span)  # a poor start is far off the scale
    top.set(ylabel="log Z", title=f"{past.scheme}, {past.weighting} weights")
    bottom.set(
        xlabel="iteration",
        ylabel="effective sample size",
        yscale="log" if past.ess.any() else "linear",
    )
    bottom.legend()
    return ax
