"""The check on a run's arrival, for results that are built without a `Grid`."""

from ..._results.arrival import arrival_problems

__all__ = ["arrival_problems"]
