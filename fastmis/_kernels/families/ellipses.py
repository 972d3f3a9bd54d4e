"""Gaussian and Student-t proposals: four ways to measure a distance, each with either tail.

Distances start from ``x - mean`` or ``x - centre``, so a large common offset costs no digits.
"""

from typing import Any, NamedTuple

from ..._base.types import Floats, Ints, Records
from ..loop.family import PASS, fill, leave_tile, prepare, row_of, single
from ..vector.jit import inlined
from ..vector.lanes import at, fma, load, pick, splat_like, store
from .tails import decay

PANEL = 4


class Isotropic(NamedTuple):
    """Euclidean distance; the tail's rate holds the scale.

    A shared covariance becomes isotropic once the tile is whitened: ``bands[i, k]`` is entry
    (i, i - k) of the whitening matrix, applied around ``centre``, and ``mean`` is already
    whitened. Without rows in ``bands`` the tile stays as it is.
    """

    mean: Floats
    tail: Records
    ceiling: float
    centre: Floats
    bands: Floats


class Expanded(NamedTuple):
    """`Isotropic` as ``|x|**2 + |mean|**2 - 2 x . mean``: half the work, but it cancels.

    ``pull`` is -2 times the whitened means, and ``square`` their squared lengths.
    """

    pull: Floats
    square: Floats
    tail: Records
    ceiling: float
    centre: Floats
    bands: Floats


class Diagonal(NamedTuple):
    """One inverse scale per coordinate."""

    mean: Floats
    tail: Records
    ceiling: float
    inverse_scale: Floats


class Full(NamedTuple):
    """Rows of ``factor`` are inverse Cholesky factors, flattened in ``panel_order``."""

    mean: Floats
    tail: Records
    ceiling: float
    factor: Floats


def panel_order(d: int) -> list[tuple[int, int]]:
    """Entries of a lower triangle in the order they are read.

    The first ``d % PANEL`` rows go one by one; the rest in panels, column after column.
    """
    head = d % PANEL
    order = [(i, k) for i in range(head) for k in range(i + 1)]
    for top in range(head, d, PANEL):
        order += [(i, k) for k in range(top + PANEL) for i in range(max(top, k), top + PANEL)]
    return order


@inlined
def _emit(
    tail: Records, j: int, distance: float, log_factor: Floats, terms: Floats, m: int
) -> None:
    store(terms, m, decay(tail, j, distance, log_factor[row_of(log_factor, j)]))


@prepare.register(Isotropic)
@prepare.register(Expanded)
def _whiten(family: Isotropic | Expanded, tile: Floats) -> None:
    bands = family.bands
    for i in range(bands.shape[0] - 1, -1, -1):
        value = splat_like(tile, 0.0)
        for k in range(min(i + 1, bands.shape[1])):
            value = fma(load(tile, i - k) - family.centre[at(i - k)], bands[at(i), k], value)
        store(tile, i, value)


@fill.register(Isotropic)
def _fill_isotropic(
    family: Isotropic, tile: Floats, used: int, members: Ints, log_factor: Floats, terms: Floats
) -> None:
    # Four proposals a pass share each load of the tile and keep sixteen registers busy.
    mean, last = family.mean, members.size - 1
    for m in range(0, members.size, PASS):
        j0, j1 = members[at(m)], members[at(min(m + 1, last))]
        j2, j3 = members[at(min(m + 2, last))], members[at(min(m + 3, last))]
        q0 = q1 = q2 = q3 = splat_like(tile, 0.0)
        for k in range(tile.shape[0]):
            x = load(tile, k)
            u0, u1 = x - mean[at(j0), k], x - mean[at(j1), k]
            q0, q1 = fma(u0, u0, q0), fma(u1, u1, q1)
            u2, u3 = x - mean[at(j2), k], x - mean[at(j3), k]
            q2, q3 = fma(u2, u2, q2), fma(u3, u3, q3)
        _emit(family.tail, j0, q0, log_factor, terms, m)
        _emit(family.tail, j1, q1, log_factor, terms, m + 1)
        _emit(family.tail, j2, q2, log_factor, terms, m + 2)
        _emit(family.tail, j3, q3, log_factor, terms, m + 3)


@single.register(Isotropic)
def _single_isotropic(family: Isotropic, tile: Floats, lane: int, j: int) -> float:
    q = 0.0
    for k in range(tile.shape[0]):
        u = tile[k, at(lane)] - family.mean[at(j), k]
        q = fma(u, u, q)
    return decay(family.tail, j, q, 0.0)


@fill.register(Expanded)
def _fill_expanded(
    family: Expanded, tile: Floats, used: int, members: Ints, log_factor: Floats, terms: Floats
) -> None:
    pull, own, d, last = family.pull, family.square, tile.shape[0], members.size - 1
    square = splat_like(tile, 0.0)
    for k in range(d):
        square = fma(load(tile, k), load(tile, k), square)
    for m in range(0, members.size, PASS):
        j0, j1 = members[at(m)], members[at(min(m + 1, last))]
        j2, j3 = members[at(min(m + 2, last))], members[at(min(m + 3, last))]
        # In this order the partial sums pass through zero, and so round the least.
        q0, q1 = splat_like(tile, own[at(j0)]), splat_like(tile, own[at(j1)])
        q2, q3 = splat_like(tile, own[at(j2)]), splat_like(tile, own[at(j3)])
        for k in range(d):
            x = load(tile, k)
            q0, q1 = fma(x, pull[at(j0), k], q0), fma(x, pull[at(j1), k], q1)
            q2, q3 = fma(x, pull[at(j2), k], q2), fma(x, pull[at(j3), k], q3)
        _emit(family.tail, j0, q0 + square, log_factor, terms, m)
        _emit(family.tail, j1, q1 + square, log_factor, terms, m + 1)
        _emit(family.tail, j2, q2 + square, log_factor, terms, m + 2)
        _emit(family.tail, j3, q3 + square, log_factor, terms, m + 3)


@single.register(Expanded)
def _single_expanded(family: Expanded, tile: Floats, lane: int, j: int) -> float:
    q = 0.0
    for k in range(tile.shape[0]):
        u = fma(family.pull[at(j), k], 0.5, tile[k, at(lane)])
        q = fma(u, u, q)
    return decay(family.tail, j, q, 0.0)


prepare.register(Diagonal)(leave_tile)


@fill.register(Diagonal)
def _fill_diagonal(
    family: Diagonal, tile: Floats, used: int, members: Ints, log_factor: Floats, terms: Floats
) -> None:
    mean, inverse = family.mean, family.inverse_scale
    for m in range(0, members.size, 2):
        j0, j1 = members[at(m)], members[at(min(m + 1, members.size - 1))]
        row0, row1 = row_of(inverse, j0), row_of(inverse, j1)
        q0 = q1 = splat_like(tile, 0.0)
        for k in range(tile.shape[0]):
            x = load(tile, k)
            u0 = (x - mean[at(j0), k]) * inverse[row0, k]
            u1 = (x - mean[at(j1), k]) * inverse[row1, k]
            q0, q1 = fma(u0, u0, q0), fma(u1, u1, q1)
        _emit(family.tail, j0, q0, log_factor, terms, m)
        _emit(family.tail, j1, q1, log_factor, terms, m + 1)


@single.register(Diagonal)
def _single_diagonal(family: Diagonal, tile: Floats, lane: int, j: int) -> float:
    row = row_of(family.inverse_scale, j)
    q = 0.0
    for k in range(tile.shape[0]):
        u = (tile[k, at(lane)] - family.mean[at(j), k]) * family.inverse_scale[row, k]
        q = fma(u, u, q)
    return decay(family.tail, j, q, 0.0)


@inlined
def _full_distance(tile: Floats, lane: Any, mean: Floats, w: Floats, zero: float) -> float:
    """``|W (x - mean)|**2``, four rows of W at a time, with the partial sums in registers."""
    d = tile.shape[0]
    q, p = zero, 0
    for i in range(d % PANEL):
        z = zero
        for k in range(i + 1):
            z = fma(pick(tile, k, lane) - mean[k], w[at(p + k)], z)
        q, p = fma(z, z, q), p + i + 1
    for top in range(d % PANEL, d, PANEL):
        u = pick(tile, 0, lane) - mean[0]
        z0, z1, z2, z3 = u * w[at(p)], u * w[at(p + 1)], u * w[at(p + 2)], u * w[at(p + 3)]
        p += PANEL
        for k in range(top):
            u = pick(tile, k + 1, lane) - mean[at(k + 1)]
            z0, z1 = fma(u, w[at(p)], z0), fma(u, w[at(p + 1)], z1)
            z2, z3 = fma(u, w[at(p + 2)], z2), fma(u, w[at(p + 3)], z3)
            p += PANEL
        q = fma(z0, z0, q)
        u = pick(tile, top + 1, lane) - mean[at(top + 1)]
        z1, z2, z3 = fma(u, w[at(p)], z1), fma(u, w[at(p + 1)], z2), fma(u, w[at(p + 2)], z3)
        q = fma(z1, z1, q)
        u = pick(tile, top + 2, lane) - mean[at(top + 2)]
        z2, z3 = fma(u, w[at(p + 3)], z2), fma(u, w[at(p + 4)], z3)
        q = fma(z2, z2, q)
        z3 = fma(pick(tile, top + 3, lane) - mean[at(top + 3)], w[at(p + 5)], z3)
        q, p = fma(z3, z3, q), p + 6
    return q


prepare.register(Full)(leave_tile)


@fill.register(Full)
def _fill_full(
    family: Full, tile: Floats, used: int, members: Ints, log_factor: Floats, terms: Floats
) -> None:
    for m in range(members.size):
        j = members[m]
        factor = family.factor[row_of(family.factor, j)]
        q = _full_distance(tile, None, family.mean[at(j)], factor, splat_like(tile, 0.0))
        _emit(family.tail, j, q, log_factor, terms, m)


@single.register(Full)
def _single_full(family: Full, tile: Floats, lane: int, j: int) -> float:
    factor = family.factor[row_of(family.factor, j)]
    return decay(family.tail, j, _full_distance(tile, lane, family.mean[at(j)], factor, 0.0), 0.0)
