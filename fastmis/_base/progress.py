"""Reporting progress: not at all, in a tqdm bar, or to a function."""

import contextlib
from collections.abc import Callable, Iterator

from .extras import import_extra

Report = Callable[[int, int], object]
Progress = bool | Report | None


@contextlib.contextmanager
def reporting(progress: Progress, total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with the amount done so far."""
    if callable(progress):
        yield lambda done: progress(done, total)
    elif progress not in (None, False, True):
        raise TypeError(f"progress must be None, a bool or a function, not {progress!r}")
    elif progress:
        with import_extra("tqdm.auto", "progress").tqdm(total=total, unit=unit) as bar:
            yield lambda done: bar.update(done - bar.n)
    else:
        yield lambda done: None
