"""Posterior draws from arrays and from other libraries, which are never imported here."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import as_floats, as_names, first_row
from ..._base.types import Floats, Ints

_ACCEPTED = (
    "an array of shape (S, d) or (chains, S, d), a list of chains, a DataFrame, ArviZ data or "
    "an emcee sampler"
)


class _Emcee(Protocol):
    def get_chain(self) -> Floats: ...
    def get_log_prob(self) -> Floats: ...


Samples: TypeAlias = ArrayLike | Mapping[Hashable, object] | _Emcee
"""What `bridge` takes. ArviZ's and xarray's containers are mappings."""


class Given(NamedTuple):
    """The caller's draws, as ``(S, d)`` rows of our own."""

    x: Floats
    lengths: Ints
    """Of the chains."""
    names: tuple[str, ...] | None = None
    order: Ints | None = None
    """The rows, chain by chain, if they do not come that way."""
    log_prob: Floats | None = None
    """The log density that the sampler itself recorded."""

    def row(self, i: int) -> str:
        """Row i, for a message."""
        if len(self.lengths) == 1 or self.order is not None:
            return f"row {i}"
        chain = int(self.lengths.cumsum().searchsorted(i, "right"))
        return f"row {i} (chain {chain}, draw {i - self.lengths[:chain].sum()})"

    def column(self, k: int) -> str:
        return f"column {k}" if self.names is None else repr(self.names[k])


def _from_array(samples: ArrayLike) -> Given:
    x = as_floats(samples, "samples", copy=True)
    if x.ndim not in (1, 2, 3) or x.size == 0:
        raise ValueError(f"samples must have shape (S, d) or (chains, S, d), not {x.shape}")
    x = x[:, None] if x.ndim == 1 else x
    x = x[None] if x.ndim == 2 else x
    return Given(x.reshape(-1, x.shape[2]), np.full(len(x), x.shape[1]))


def _from_chains(samples: list[ArrayLike] | tuple[ArrayLike, ...]) -> Given:
    chains = [_read(chain) for chain in samples]
    for i, chain in enumerate(chains):
        if (chain.x.shape[1], chain.names) != (chains[0].x.shape[1], chains[0].names):
            raise ValueError(f"samples: chain {i} does not have the same columns as chain 0")
    lengths = np.concatenate([chain.lengths for chain in chains])
    return Given(np.concatenate([chain.x for chain in chains]), lengths, chains[0].names)


def _from_frame(frame: Any) -> Given:
    """Columns or index levels called chain and draw give the layout, and are no parameters."""
    layout = {}
    for key in ("chain", "draw"):
        if key in frame.columns:
            layout[key], frame = frame[key], frame.drop(columns=key)
        elif key in frame.index.names:
            layout[key] = frame.index.get_level_values(key)
    for name, column in frame.items():
        as_floats(column, f"samples: column {name!r}")
    given = _from_array(frame)
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    if not unnamed:
        given = given._replace(names=tuple(as_names(frame.columns, frame.shape[1])))
    if "chain" not in layout:
        return given
    chain = layout["chain"].factorize(use_na_sentinel=False)[0]
    order = np.lexsort((np.asarray(layout.get("draw", np.arange(len(chain)))), chain))
    return given._replace(lengths=np.bincount(chain), order=order)


def _from_dataset(dataset: Any) -> Given:
    """The variables in their order, each flattened as NumPy would."""
    wanted = ("sample",) if "sample" in dataset.dims else ("chain", "draw")
    axes = [axis for axis in wanted if axis in dataset.dims]
    if not axes or not dataset.data_vars:
        raise ValueError("samples must have variables with the dimensions chain and draw")
    blocks, names = [], []
    for name, variable in dataset.data_vars.items():
        if not set(axes) <= set(variable.dims):
            raise ValueError(f"samples: variable {name!r} lacks the dimensions {axes}")
        variable = variable.transpose(*axes, ...)
        values = as_floats(variable.values, f"samples: variable {name!r}")
        blocks.append(values.reshape(*values.shape[: len(axes)], -1))
        labels = [variable[axis].values for axis in variable.dims[len(axes) :]]
        for index in np.ndindex(*values.shape[len(axes) :]):
            entry = ", ".join(str(label[i]) for label, i in zip(labels, index, strict=True))
            names.append(f"{name}[{entry}]" if index else name)
    given = _from_array(np.concatenate(blocks, axis=-1))
    return given._replace(names=tuple(as_names(names, len(names))))


def _from_emcee(sampler: Any) -> Given:
    """A sampler or its backend. emcee's own order is (steps, walkers, d)."""
    if not sampler.iteration:
        raise ValueError("samples: the emcee sampler holds no draws; call run_mcmc first")
    given = _from_array(sampler.get_chain().swapaxes(0, 1))
    given = given._replace(log_prob=as_floats(sampler.get_log_prob().T, "samples").reshape(-1))
    if not getattr(sampler, "params_are_named", False):
        return given
    names = as_names(None, given.x.shape[1])
    for name, place in sampler.parameter_names.items():
        for i, k in enumerate(np.atleast_1d(place)):
            names[k] = f"{name}[{i}]" if np.ndim(place) else name
    return given._replace(names=tuple(as_names(names, len(names))))


def _read(samples: Any) -> Given:
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if pandas and isinstance(samples, pandas.DataFrame):
        return _from_frame(samples)
    if hasattr(samples, "get_chain") and hasattr(samples, "get_log_prob"):
        return _from_emcee(samples)
    if xarray and isinstance(samples, xarray.DataArray):
        return _from_dataset(samples.to_dataset(name=samples.name or "x"))
    if xarray and hasattr(samples, "data_vars") and not hasattr(samples, "posterior"):
        return _from_dataset(samples)
    if xarray and hasattr(samples, "posterior"):
        return _from_dataset(samples.posterior)
    if isinstance(samples, list | tuple) and samples and getattr(samples[0], "ndim", 0) == 2:
        return _from_chains(samples)
    if not isinstance(samples, list | tuple) and not hasattr(samples, "__array__"):
        raise TypeError(f"samples must be {_ACCEPTED}; got {type(samples).__name__}")
    return _from_array(samples)


def as_given(samples: Samples) -> Given:
    """Finite draws, enough of them to fit, of parameters that all vary."""
    given = _read(samples)
    count, dim = given.x.shape
    if count < (fewest := 4 * (dim + 4)):
        raise ValueError(
            f"samples has {count} draws of {dim} parameters, but at least {fewest} are needed; "
            "it must have one row per draw"
        )
    if (bad := ~np.isfinite(given.x)).any():
        i = first_row(bad)
        k = first_row(bad[i])
        raise ValueError(
            f"samples must be finite, but {given.row(i)} has {given.x[i, k]} in {given.column(k)}"
        )
    if (constant := (given.x == given.x[0]).all(axis=0)).any():
        raise ValueError(
            f"samples: {given.column(first_row(constant))} never changes; pass only the free "
            "parameters, from a chain that moves"
        )
    return given
