"""The library's one warning."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class UnreliableEstimateWarning(UserWarning):
    """An estimate or its error bar should not be trusted. The message says what to try."""

    __module__ = "fastmis"


def warn_unreliable(problems: Iterable[str]) -> None:
    """Issue one warning for all the problems, if any, at the line that called the library."""
    if message := " ".join(problems):
        frame: FrameType | None = sys._getframe()
        level = 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "fastmis":
            frame, level = frame.f_back, level + 1
        warnings.warn(message, UnreliableEstimateWarning, stacklevel=level)
