"""Noticing that the machine is busy, from the kernel's own timings.

A parallel region ends only when every thread has reached its barrier. A thread that waits for a
core holds it up for milliseconds, whether or not it has any work. So after a region that took
longer than one thread would have, jobs keep to one thread for many times the time that was lost.
"""

import math

_SLACK, _JITTER = 1.25, 3e-4  # a region may take this multiple of the serial time, plus seconds
_SLOWNESS = 2.0  # until it is measured; the estimates are for a fast processor
_LEAST_SLOWNESS = 0.7  # less is a faulty measurement: Windows, for one, counts in ticks
_PATIENCE = 25.0  # rest, over time lost
_LONGEST_REST = 3.0  # seconds
_STALLED_AGAIN = 8  # a stall within this many regions of the last makes the rest longer


class Load:
    """Times are in seconds. ``kind`` names a sort of job; ``estimate`` is its rough serial time."""

    def __init__(self) -> None:
        self._slowness: dict[object, float] = {}  # measured over estimated time, on one thread
        self._until, self._rest, self._regions = -math.inf, 0.0, _STALLED_AGAIN

    def busy(self, now: float) -> bool:
        return now < self._until

    def ran_alone(self, kind: object, estimate: float, cpu_time: float) -> None:
        """Corrects the estimates, so that a slow processor is not taken for a busy one."""
        self._slowness[kind] = max(cpu_time / estimate, _LEAST_SLOWNESS)

    def ran_together(self, kind: object, estimate: float, began: float, ended: float) -> None:
        lost = ended - began - _SLACK * self._slowness.get(kind, _SLOWNESS) * estimate - _JITTER
        self._regions += 1
        if lost > 0:
            longer = 2 * self._rest if self._regions < _STALLED_AGAIN else 0.0
            self._rest = min(max(_PATIENCE * lost, longer), _LONGEST_REST)
            self._until, self._regions = ended + self._rest, 0
