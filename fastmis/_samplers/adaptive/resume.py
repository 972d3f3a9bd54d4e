"""An adaptive run's checkpoint: one record per iteration."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.types import FilePath, Plain, Seed
from ..._proposals.access import centres_of, moved, only_moved, state_of
from ..._proposals.restore import restore
from ..._storage.journal import Journal, digest, open_journal
from .ledger import Ledger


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


def _stored(run: Ledger) -> Any:
    """The latest population, as briefly as the one before it allows."""
    new, old = run.latest, run.populations[-2] if run.iterations > 1 else run.start
    if new is old:
        return None
    if only_moved(new, old):
        return centres_of(new)
    if (state := state_of(new)) is None:
        raise TypeError("checkpoint cannot hold the rule's proposals, since they contain code")
    return state


def record(journal: Journal, run: Ledger, rng: np.random.Generator) -> None:
    t = run.iterations - 1
    journal.append((_stored(run), run.x[t], run.values[t], run.weights[t], rng.bit_generator.state))


def _replay(records: list[Any], run: Ledger, rng: np.random.Generator) -> None:
    while records:
        stored, x, values, weights, rng.bit_generator.state = records.pop()
        proposals = run.latest
        if stored is not None:
            proposals = restore(stored) if isinstance(stored, dict) else moved(proposals, stored)
        if (len(proposals), proposals.dim) != (len(run.start), run.start.dim):
            raise ValueError("checkpoint is damaged: its proposals have the wrong shape")
        run.append(proposals, x, values, weights)


@contextlib.contextmanager
def resumed(
    path: FilePath, settings: Plain, seed: Seed, run: Ledger, rng: np.random.Generator
) -> Iterator[Journal]:
    """Open the checkpoint, and bring the run and its generator up to where it ends."""
    start = run.start
    settings = {
        **settings,
        "proposals": digest(_fingerprint(state_of(start)) or centres_of(start)),
        "rng (the seed)": None if seed is None else digest(rng.bit_generator.state),
    }
    with open_journal(path, settings) as journal:
        journal.records.reverse()
        _replay(journal.records, run, rng)
        yield journal
