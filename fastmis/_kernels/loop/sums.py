"""Adding up powers of two, lane by lane, with no underflow and no overflow.

A plain sum is right whenever it ends well inside the range of float64, which nearly all do. Until
every lane's has got there, a second sum is kept relative to the largest term so far. A lane that
never gets there has therefore been summed both ways throughout, and takes the second.
"""

import math

from ..._base.types import Floats
from ..vector.elementary import LN2, LOG2E, add_exp2, log2
from ..vector.jit import helper, inlined, keep_small
from ..vector.lanes import all_less, if_less, load, maximum, splat, store

STATE = 3  # rows of state: the second sum is RELATIVE * 2**PEAK
_PEAK, _RELATIVE, _PLAIN = range(STATE)
_HIGHEST = 800.0  # leaves room for the factors and the number of terms
_ENOUGH = 2.0**-880  # beside this, terms that the exponential clamps are nothing


@inlined
def begin_sums(state: Floats, used: int, ceiling: float) -> None:
    """Start from the natural logarithms in ``state[0, :used]``."""
    for lane in range(used, state.shape[1]):
        state[_PEAK, lane] = 0.0
    start = load(state, _PEAK) * LOG2E
    store(state, _PEAK, start)
    store(state, _RELATIVE, splat(1.0))
    plain = add_exp2(splat(0.0), start)
    store(state, _PLAIN, if_less(maximum(start, ceiling), _HIGHEST, plain, -math.inf))


@helper
def _sum_powers(terms: Floats, count: int) -> float:
    total = splat(0.0)
    for m in range(count):
        total = add_exp2(total, load(terms, m))
    return total


@helper
def absorb(terms: Floats, count: int, state: Floats, ceiling: float) -> None:
    """Add ``2**terms[:count]``, which it may overwrite."""
    keep_small()
    if ceiling < _HIGHEST:
        plain = load(state, _PLAIN) + _sum_powers(terms, count)
        store(state, _PLAIN, plain)
        if all_less(_ENOUGH, plain):
            return
    before = peak = load(state, _PEAK)
    for m in range(count):
        peak = maximum(load(terms, m), peak)
    for m in range(count):
        store(terms, m, load(terms, m) - peak)
    shrink = if_less(before, peak, add_exp2(splat(0.0), before - peak), 1.0)
    store(state, _PEAK, peak)
    store(state, _RELATIVE, load(state, _RELATIVE) * shrink + _sum_powers(terms, count))


@inlined
def end_sums(state: Floats) -> None:
    """Leave the natural logarithms of the sums in ``state[0]``."""
    plain = load(state, _PLAIN)
    total = if_less(_ENOUGH, plain, plain, load(state, _RELATIVE))
    store(state, _PEAK, (if_less(_ENOUGH, plain, 0.0, load(state, _PEAK)) + log2(total)) * LN2)
