"""The primitive for any population: add to each sample the densities of its group's proposals."""

import math

import numpy as np

from .._base.checks import first_row
from .._base.types import Floats, Ints
from .._kernels.arrays.grouping import unsort_means
from .._kernels.loop.launch import add_groups
from .._kernels.loop.tiles import Groups
from .._kernels.vector.elementary import LN2, LOG2E
from .._kernels.vector.jit import frozen
from .._proposals.access import parts_of
from .._proposals.base import Part, Proposals
from .._statistics.logspace import row_weights

NO_FACTOR = frozen(np.zeros(1))
_STACK_LIMIT = 2**18  # densities held at once on the NumPy path


def make_groups(rows: Ints, bounds: Ints, members: Ints, first: Ints, last: Ints) -> Groups:
    """Group g pairs ``rows[bounds[g]:bounds[g + 1]]`` with ``members[first[g]:last[g]]``."""
    return Groups(frozen(rows), frozen(bounds), frozen(members), frozen(first), frozen(last))


def one_group(rows: int, members: Ints) -> Groups:
    """All rows against these members."""
    edges = np.array([0, len(members)])
    return make_groups(np.arange(rows), np.array([0, rows]), members, edges[:1], edges[1:])


def own_groups(count: int, draws: int) -> Groups:
    """Each proposal against its own run of ``draws`` rows."""
    edges = np.arange(count + 1)
    return make_groups(np.arange(count * draws), edges * draws, edges[:-1], edges[:-1], edges[1:])


def count_pairs(groups: Groups) -> int:
    return int(np.einsum("i,i", np.diff(groups.bounds), groups.last - groups.first))


def components(part: Part, members: Ints) -> tuple[Ints, Ints]:
    """The part's components of these proposals, in order, and where each proposal's begin."""
    assert part.starts is not None
    begin = part.starts[members]
    counts = part.starts[members + 1] - begin
    edges = np.concatenate([[0], counts.cumsum()])
    return np.repeat(begin - edges[:-1], counts) + np.arange(edges[-1]), edges


def _narrowed(part: Part, groups: Groups, log2_factor: Floats) -> tuple[Groups, Floats]:
    """The same groups and factors in terms of one part's components."""
    if part.starts is None or part.log_weight is None:
        return groups, log2_factor
    members, edges = components(part, groups.members)
    if len(log2_factor) > 1:
        log2_factor = np.repeat(log2_factor, np.diff(part.starts))
    inner = make_groups(
        groups.rows, groups.bounds, members, edges[groups.first], edges[groups.last]
    )
    return inner, frozen(log2_factor + part.log_weight * LOG2E)


def _checked_logpdf(part: Part, x: Floats, rows: Ints, j: int) -> Floats:
    values = part.logpdf(x[rows], j)
    if values.size != len(rows) or values.ndim > 2:
        raise ValueError(f"proposals: logpdf must return shape ({len(rows)},), not {values.shape}")
    values = values.reshape(-1)
    if not (values < math.inf).all():
        i = first_row(~(values < math.inf))
        raise ValueError(f"proposals: logpdf returned {values[i]} at row {rows[i]} of the samples")
    return values


def _add_in_numpy(part: Part, x: Floats, groups: Groups, factor: Floats, out: Floats) -> None:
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


def _explain_failure(part: Part, x: Floats, groups: Groups, place: int) -> None:
    """A compiled density failed, and could only say +inf: run it again from Python."""
    g = groups.bounds.searchsorted(place, "right") - 1
    rows = groups.rows[groups.bounds[g] : groups.bounds[g + 1]]
    for j in groups.members[groups.first[g] : groups.last[g]]:
        _checked_logpdf(part, x, rows, j)
    raise ValueError(
        f"proposals: logpdf failed, or gave a wrong shape, at row {groups.rows[place]}"
    )


def add_densities(
    proposals: Proposals, x: Floats, groups: Groups, log2_factor: Floats, out: Floats
) -> None:
    """``out[p] = log(exp(out[p]) + sum(factor[j] * q_j(x[rows[p]])))``, over j in p's group.

    ``log2_factor`` is frozen, with one entry per proposal or one for all.
    """
    for part in parts_of(proposals):
        inner, factor = _narrowed(part, groups, log2_factor)
        packed = part.packed
        if packed is None:
            _add_in_numpy(part, x, inner, factor, out)
        elif inner.members.size:
            add_groups(packed, frozen(x), inner, factor, out, part.pair_ns)
            if hasattr(packed, "address") and not (out < math.inf).all():
                _explain_failure(part, x, inner, first_row(~(out < math.inf)))


def log_densities(proposals: Proposals, x: Floats, groups: Groups, log2_factor: Floats) -> Floats:
    """`add_densities`, starting from nothing: the result is in the order of ``groups.rows``."""
    out = np.empty(len(groups.rows))
    out.fill(-math.inf)
    add_densities(proposals, x, groups, log2_factor, out)
    return out


def each_density(proposals: Proposals, x: Floats, members: Ints) -> Floats:
    """``(len(members), S)`` log densities, a row for each of these proposals."""
    edges = np.arange(len(members) + 1)
    rows = np.tile(np.arange(len(x)), len(members))
    groups = make_groups(rows, edges * len(x), members, edges[:-1], edges[1:])
    return log_densities(proposals, x, groups, NO_FACTOR).reshape(len(members), len(x))


def block_means(log_sums: Floats, rows: Ints, bounds: Ints) -> Floats:
    """Log sums in the order of ``rows``, divided by their groups' row counts and put back."""
    means = np.empty(len(rows))
    unsort_means(frozen(log_sums), frozen(rows), frozen(bounds), means)
    return means
