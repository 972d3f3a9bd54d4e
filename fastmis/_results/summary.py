"""The text of ``print(result)``."""

import math
import textwrap

import numpy as np

from .view import Weighted

_MOST_COORDINATES, _MOST_NAMES = 6, 30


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
        labels = result.names[:_MOST_NAMES] if result.names else range(min(dim, _MOST_COORDINATES))
        for k, label in enumerate(labels):
            rows.append((f"mean[{label}]", with_error(result.mean[k], result.mean_se[k])))
        if dim > len(labels):
            rows.append(("...", f"{dim - len(labels)} more in .mean"))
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
    width = max(12, *(len(name) for name, _ in rows))
    lines = [f"{name:<{width}} {text}" for name, text in rows]
    for problem in result.warnings:
        lines += textwrap.wrap(
            f"{'WARNING':<{width}} {problem}", 92, subsequent_indent=" " * (width + 1)
        )
    return "\n".join(lines)
