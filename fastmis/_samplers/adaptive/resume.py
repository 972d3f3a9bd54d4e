"""An adaptive run's checkpoint: one record per iteration."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.checks import Seed
from ..._proposals.base import Proposals
from ..._proposals.combined import pieces_of
from ..._proposals.elliptical import Elliptical
from ..._proposals.restore import restore
from ..._storage.journal import Journal, digest, open_journal
from .run import Run


def _only_moved(new: Proposals, old: Proposals) -> bool:
    before, after = pieces_of(old), pieces_of(new)
    return (
        len(before) == len(after)
        and all(
            isinstance(a, Elliptical)
            and isinstance(b, Elliptical)
            and a._spread is b._spread
            and a._df is b._df
            and np.array_equal(owners, others)
            for (a, owners, _), (b, others, _) in zip(before, after, strict=True)
        )
        and sum(len(family) for family, _, _ in after) == len(new)
    )


def _fingerprint(state: Any, key: str = "") -> Any:
    """Proposals' state with computed values rounded, since another processor's last bits differ."""
    if isinstance(state, dict):
        return {name: _fingerprint(value, name) for name, value in state.items()}
    if isinstance(state, list):
        return [_fingerprint(value, "root") for value in state]
    if key == "root" and isinstance(state, np.ndarray) and state.dtype == np.float64:
        fraction, exponent = np.frexp(state * 0.7)  # the factor moves powers of two off the edge
        return [fraction.astype(np.float32), exponent]
    return state


def _stored(run: Run) -> Any:
    """The latest population, as briefly as the one before it allows."""
    new, old = run.proposals, run._populations[-2] if run.iterations > 1 else run._start
    if new is old:
        return None
    if _only_moved(new, old):
        return new._centres()
    if (state := new._state()) is None:
        raise TypeError("checkpoint cannot hold the rule's proposals, since they contain code")
    return state


def record(journal: Journal, run: Run, rng: np.random.Generator) -> None:
    t = run.iterations - 1
    journal.append(
        (_stored(run), run._x[t], run._values[t], run._weights[t], rng.bit_generator.state)
    )


def _replay(records: list[Any], run: Run, rng: np.random.Generator) -> None:
    while records:
        stored, x, values, weights, rng.bit_generator.state = records.pop()
        proposals = run.proposals
        if stored is not None:
            proposals = restore(stored) if isinstance(stored, dict) else proposals._moved(stored)
        if (len(proposals), proposals.dim) != (len(run._start), run._start.dim):
            raise ValueError("checkpoint is damaged: its proposals have the wrong shape")
        run._append(proposals, x, values, weights)


@contextlib.contextmanager
def resumed(
    path: Any, settings: dict[str, Any], seed: Seed, run: Run, rng: np.random.Generator
) -> Iterator[Journal]:
    """Open the checkpoint, and bring the run and its generator up to where it ends."""
    start = run._start
    settings = {
        **settings,
        "proposals": digest(_fingerprint(start._state()) or start._centres()),
        "rng (the seed)": None if seed is None else digest(rng.bit_generator.state),
    }
    with open_journal(path, settings) as journal:
        journal.records.reverse()
        _replay(journal.records, run, rng)
        yield journal
