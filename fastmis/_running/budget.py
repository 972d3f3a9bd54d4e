"""Limits on a run's target calls and seconds."""

import time

from .._base.checks import as_count, as_positive


class Budget:
    """``max_calls`` and ``max_seconds``, checked. The clock starts when this is made.

    Calls count over the whole run, those in its checkpoint included, so a resumed run stops where
    an uninterrupted one would. Seconds count in this call alone, as a job's time limit does.
    """

    def __init__(self, max_calls: object, max_seconds: object, least_calls: int = 1) -> None:
        """``least_calls`` is what the first round needs; a smaller ``max_calls`` is refused."""
        self.calls = None if max_calls is None else as_count(max_calls, "max_calls", least_calls)
        self.seconds = None if max_seconds is None else as_positive(max_seconds, "max_seconds")
        self._began = time.monotonic()

    def affords(self, calls: int) -> bool:
        """Whether the run may make this many calls in all."""
        return self.calls is None or calls <= self.calls

    def out_of_time(self) -> bool:
        """Ask after each new round, not before, so that every call gets some work done."""
        return self.seconds is not None and time.monotonic() - self._began >= self.seconds
