"""The text of ``print(result)``."""

import math
import textwrap

import numpy as np

from .view import Weighted

_MOST_COORDINATES = 6


def with_error(value: float, error: float) -> str:
    """A value rounded to the second digit of its error."""
    if not 0 < error < math.inf:
        return f"{value:.6g} ± {error:g}"
    place = math.floor(math.log10(error)) - 1
    if -8 <= place <= 5:
        return f"{value:.{max(0, -place)}f} ± {error:.{max(0, -place)}f}"
    digits = min(15, max(1, math.floor(math.log10(max(abs(value), error))) - place))
    return f"{value:.{digits}e} ± {error:.1e}"


def summarise(result: Weighted) -> str:
    count, dim = result.samples.shape
    rows = [("log Z", with_error(result.log_z, result.log_z_se))]
    if result.ess:
        shown = range(min(dim, _MOST_COORDINATES))
        rows += [(f"mean[{k}]", with_error(result.mean[k], result.mean_se[k])) for k in shown]
        if dim > _MOST_COORDINATES:
            rows.append(("...", f"{dim - _MOST_COORDINATES} more in .mean"))
    full = count * int(np.count_nonzero(np.bincount(result.origin)))
    saved = math.floor(1000 * (1 - result.n_evaluations / full)) / 10
    searched = "" if result.search is None else f" (search: {result.search.reason})"
    rows += [
        ("ESS", f"{result.ess:,.1f} of {count:,} samples"),
        ("Pareto k", f"{result.pareto_k:.2f}" + (" (weights smoothed)" * result.is_smoothed)),
        ("P", f"{result.n_mixtures:,} for N = {len(result.partition):,}{searched}"),
        ("evaluations", f"{result.n_evaluations:,} ({saved}% of the full mixture's saved)"),
    ]
    if (history := result.history) is not None:
        run = f"{history.scheme}, {len(history):,} iterations, {history.weighting} weights"
        rows.append(("scheme", run))
    lines = [f"{name:<12} {text}" for name, text in rows]
    for problem in result.warnings:
        lines += textwrap.wrap(f"{'WARNING':<12} {problem}", 92, subsequent_indent=" " * 13)
    return "\n".join(lines)
