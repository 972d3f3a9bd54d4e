"""The primitive for densities that only Python can evaluate."""

import math

import numpy as np

from .._base.checks import first_row
from .._base.types import Floats, Ints
from .._kernels.loop.tiles import Groups
from .._kernels.vector.elementary import LN2
from .._proposals.base import Part
from .._statistics.logspace import row_weights

_STACK_LIMIT = 2**18  # densities held at once


def _checked_logpdf(part: Part, x: Floats, rows: Ints, j: int) -> Floats:
    values = part.logpdf(x[rows], j)
    if values.size != len(rows) or values.ndim > 2:
        raise ValueError(f"proposals: logpdf must return shape ({len(rows)},), not {values.shape}")
    values = values.reshape(-1)
    if not (values < math.inf).all():
        i = first_row(~(values < math.inf))
        raise ValueError(f"proposals: logpdf returned {values[i]} at row {rows[i]} of the samples")
    return values


def add_in_numpy(part: Part, x: Floats, groups: Groups, factor: Floats, out: Floats) -> None:
    log_factor = np.broadcast_to(factor * LN2, len(part.family))
    for g in np.flatnonzero((np.diff(groups.bounds) > 0) & (groups.last > groups.first)):
        places = slice(groups.bounds[g], groups.bounds[g + 1])
        rows, members = groups.rows[places], groups.members[groups.first[g] : groups.last[g]]
        step = max(1, _STACK_LIMIT // len(rows))
        for start in range(0, len(members), step):
            some = members[start : start + step]
            columns = [_checked_logpdf(part, x, rows, j) + log_factor[j] for j in some]
            terms = np.array([out[places], *columns]).T
            out[places] = terms.max(axis=1) + np.log(np.maximum(row_weights(terms).sum(axis=1), 1))


def explain_failure(part: Part, x: Floats, groups: Groups, place: int) -> None:
    """A compiled density failed, and could only say +inf: run it again from Python."""
    g = groups.bounds.searchsorted(place, "right") - 1
    rows = groups.rows[groups.bounds[g] : groups.bounds[g + 1]]
    for j in groups.members[groups.first[g] : groups.last[g]]:
        _checked_logpdf(part, x, rows, j)
    raise ValueError(
        f"proposals: logpdf failed, or gave a wrong shape, at row {groups.rows[place]}"
    )
