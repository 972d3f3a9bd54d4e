"""A Gaussian or Student-t population in float32, if that keeps log densities within 1e-4.

Coordinates are centred and scaled in float64 first, so offsets and units cost nothing. What is
left is the population's width in standard deviations, which decides here, and each sample's
distance from the proposals, which its density shows afterwards.
"""

import math
from typing import Any

import numpy as np

from .._base.types import Floats, Records
from .._kernels.vector.elementary import LOG2E
from .._kernels.vector.jit import frozen
from .base import Single
from .packing import pack
from .spread import Spread, triangle

# Rounding the coordinates moves a log density by up to about 2e-7 times (the width of the
# population) times (the sample's distance from the proposal), both in standard deviations.
_WIDTH_TIMES_DISTANCE = 330.0
_EXPANSION_LIMIT = 500.0  # as in packing.py, for 5e-5
_DEEPEST = 85.0  # up to d = 70; beyond, a typical squared distance alone rounds by too much
_SCALE_RATIO = 1e6


def _width(offsets: Floats, spread: Spread, deviations: Floats) -> float:
    """The largest whitened coordinate, with no credit for terms that cancel."""
    reach = np.abs(offsets) + 3 * deviations
    if spread.form != "full":
        return float((reach / spread.root).max())
    inverse = np.zeros((len(spread.root), spread.dim, spread.dim))
    inverse[:, *triangle(spread.dim)] = np.abs(spread.factor)
    if len(inverse) == 1:
        reach = reach.max(axis=0, keepdims=True)
    return float(np.einsum("nik,nk->ni", inverse, reach).max())


def _narrowed(field: object) -> Any:
    wide = isinstance(field, np.ndarray) and field.dtype == np.float64
    return frozen(np.asarray(field, np.float32)) if wide else field


def pack_single(mean: Floats, spread: Spread, tail: Records) -> Single | None:
    dim, root = spread.dim, spread.root
    if len(root) not in (1, len(mean)):
        root = np.resize(root, (len(mean), *root.shape[1:]))
        spread = Spread(root, dim)
    deviations = np.sqrt((root * root).sum(axis=2)) if spread.form == "full" else root
    centre, unit = mean.mean(axis=0), deviations.max(axis=0)
    depth = dim / 2 + 3 * math.sqrt(dim) + 25  # nearly every draw lies above this, under its peak
    width = _width(mean - centre, spread, deviations)
    if not (
        depth <= _DEEPEST
        and width * math.sqrt(2 * depth + 20) <= _WIDTH_TIMES_DISTANCE
        and (deviations * _SCALE_RATIO > unit).all()
    ):
        return None

    tail, top = tail.copy(), 0.85 * depth  # densities straddle 1, where float32 has most digits
    shift = float(tail["peak"].max()) - top
    tail["peak"] -= shift
    if spread.form == "isotropic":
        tail["rate"] *= unit[0] ** 2
    if spread.form == "full":
        scaled = Spread(root / unit[:, None], dim, spread.factor * unit[triangle(dim)[1]])
    else:
        scaled = Spread(root / unit, dim)
    double = pack((mean - centre) / unit, scaled, frozen(tail), _EXPANSION_LIMIT)
    packed = type(double)(*map(_narrowed, double))
    return Single(packed, centre, 1 / unit, shift, top - depth * LOG2E)
