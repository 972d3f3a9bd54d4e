"""Checking what the user's log target gives back."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from .._base.checks import as_floats, first_row
from .._base.types import Floats, Ints


def _refuse_extras(value: object) -> None:
    if isinstance(value, tuple) and len(value) > 1:
        raise ValueError(
            f"log_target gave a tuple of {len(value)} items, but must give the log density alone. "
            "If the others are extras, drop them: lambda x: log_target(x)[0]"
        ) from None


def shaped(values: ArrayLike, count: int) -> Floats:
    """``(count,)`` values in a new array."""
    try:
        array = as_floats(values, "log_target's values", copy=True)
    except ValueError:
        _refuse_extras(values)
        raise
    if array.shape not in ((count,), (count, 1)) and (count, array.shape) != (1, ()):
        _refuse_extras(values)
        advice = "a function of a single point needs vectorized=False"
        if array.ndim > 1 and count in array.shape:
            advice = "sum any terms, and drop any extras"
        raise ValueError(
            f"log_target must give shape ({count},), one value per sample, not {array.shape}; "
            + advice
        )
    return array.reshape(count)


def one_value(value: ArrayLike) -> float:
    if isinstance(value, float):
        return value
    _refuse_extras(value)
    array = as_floats(value, "log_target's value")
    if array.size != 1:
        raise ValueError(
            f"log_target must give one number, shape (), when vectorized=False, not {array.shape}"
        )
    return float(array.item())


def bad_value(value: float, row: int, point: Floats) -> ValueError:
    return ValueError(
        f"log_target is {value} at row {row}, x = {point}; it must be finite, or -inf for zero "
        "density"
    )


def checked(values: Floats, x: Floats, rows: Sequence[int] | Ints | None = None) -> Floats:
    """``rows`` are the points' numbers, if they are some of many."""
    if values.size and not values.max() < math.inf:
        i = first_row(~(values < math.inf))
        raise bad_value(values[i], i if rows is None else rows[i], x[i])
    return values
