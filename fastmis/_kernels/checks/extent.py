"""Where the samples end, and where their weight lies."""

from ..._base.types import Floats
from ..vector.jit import keep_small, kernel

LOW, HIGH, VARIANCE, AT_LOW, AT_HIGH = range(5)
"""The columns of `survey`'s table."""
_RIM = 0.1  # of a coordinate's range
_FLOAT32 = 2.0**-23  # the widest relative gap between float32 numbers


@kernel
def survey(x: Floats, weights: Floats, mean: Floats, heavy: float, gap: float, out: Floats) -> bool:
    """Fill a zeroed ``(d, 5)`` table, and say whether it deserves a closer look.

    A coordinate's row has its least and greatest sample, its weighted variance, and the largest
    weight above ``heavy`` near either end. A look is due if there is such a weight, or if float32
    numbers near the mean may lie more than ``gap`` standard deviations apart.
    """
    keep_small()
    count, dim = x.shape
    for k in range(dim):
        out[k, LOW] = out[k, HIGH] = x[0, k]
    for i in range(count):
        for k in range(dim):
            value = x[i, k]
            if value < out[k, LOW]:
                out[k, LOW] = value
            if value > out[k, HIGH]:
                out[k, HIGH] = value
            out[k, VARIANCE] += weights[i] * (value - mean[k]) * (value - mean[k])
    due = False
    for k in range(dim):
        spacing = _FLOAT32 * mean[k]
        due |= spacing * spacing > gap * gap * out[k, VARIANCE]
    for i in range(count):
        if weights[i] > heavy:
            for k in range(dim):
                rim = _RIM * (out[k, HIGH] - out[k, LOW])
                above = x[i, k] > out[k, HIGH] - rim
                if above or x[i, k] < out[k, LOW] + rim:
                    due = True
                    if weights[i] > out[k, AT_LOW + above]:
                        out[k, AT_LOW + above] = weights[i]
    return due
