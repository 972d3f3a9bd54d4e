"""A result as plain data. The keys here are part of both file formats."""

from typing import Any

import numpy as np

from .._base.checks import as_count, as_floats, as_indices, as_points
from .._proposals.restore import restore
from .records import History, Search, SearchStep
from .result import Result


def to_fields(result: Result) -> dict[str, Any]:
    state = None if result.proposals is None else result.proposals._state()
    fields = {
        "samples": result.samples,
        "log_weights": result.log_weights,
        "log_target": result.log_target,
        "origin": result.origin,
        "partition": result.partition,
        "n_mixtures": result.n_mixtures,
        "n_evaluations": result.n_evaluations,
        "strata": result._strata.labels if state is None else result._labels,
        "raw_k": result._raw_k,
        "problems": result._problems,
        "proposals": state,
        "search": None,
        "history": None if result.history is None else dict(vars(result.history)),
    }
    if result.search is not None:
        columns = zip(SearchStep._fields, zip(*result.search, strict=True), strict=False)
        steps = {f"search_{name}": np.array(column) for name, column in columns}
        fields["search"] = {"reason": result.search.reason, "steps": steps}
    return fields


def _search(stored: dict[str, Any]) -> Search:
    if not stored["steps"]:
        return Search((), stored["reason"])
    columns = (stored["steps"][f"search_{name}"] for name in SearchStep._fields)
    rows = zip(*(c.tolist() if c.ndim == 1 else list(c) for c in columns), strict=True)
    return Search(tuple(SearchStep(*row) for row in rows), stored["reason"])


def from_fields(fields: dict[str, Any]) -> Result:
    """Rebuild a result, checking whatever a kernel would later take on trust."""
    proposals = None if fields["proposals"] is None else restore(fields["proposals"])
    x = as_points(fields["samples"], proposals.dim if proposals else fields["samples"].shape[-1])
    partition = as_indices(fields["partition"], "partition", len(proposals) if proposals else None)
    origin = as_indices(fields["origin"], "origin", len(x), len(partition))
    strata = fields["strata"]
    if strata is not None or proposals is None:
        strata = as_indices(strata, "strata", len(x), len(x) + len(partition))
    history = None if fields["history"] is None else History(**fields["history"])
    if history is not None and len(history) * history.n_proposals != len(partition):
        raise ValueError("its history does not match its proposals")
    return Result(
        samples=x,
        log_weights=as_floats(fields["log_weights"], "log_weights").reshape(len(x)),
        log_target=as_floats(fields["log_target"], "log_target").reshape(len(x)),
        origin=origin,
        partition=partition,
        n_mixtures=as_count(fields["n_mixtures"], "n_mixtures"),
        n_evaluations=as_count(fields["n_evaluations"], "n_evaluations"),
        proposals=proposals,
        search=None if fields["search"] is None else _search(fields["search"]),
        history=history,
        _raw_k=fields["raw_k"],
        _labels=strata,
        _problems=tuple(fields["problems"]),
    )
