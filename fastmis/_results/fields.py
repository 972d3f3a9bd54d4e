"""A result as plain data. The keys here are part of both file formats."""

import numpy as np

from .._base.checks import as_count, as_floats, as_indices, as_names, as_points
from .._base.types import Ints, Plain
from .._proposals.access import centres_of, state_of
from .._proposals.restore import restore
from .._statistics.neighbours import neighbour_order
from .._statistics.strata import stratum_labels
from .._weighting.steps import Search, SearchStep
from .history import History

_AS_THEY_ARE = (
    "samples", "log_weights", "log_target", "origin", "partition", "n_mixtures", "n_evaluations"
)  # fmt: skip


def to_fields(given: Plain, strata: Ints) -> Plain:
    """From the arguments of `Result`."""
    proposals, search, history = given["proposals"], given["search"], given["history"]
    state = None if proposals is None else state_of(proposals)
    fields = {
        **{name: given[name] for name in _AS_THEY_ARE},
        "strata": strata,
        "raw_k": given["_raw_k"],
        "problems": given["_problems"],
        "names": given["names"],
        "proposals": state,
        "search": None,
        "history": None if history is None else dict(vars(history)),
    }
    if given["_error_scale"] != 1:
        fields["error_scale"] = float(given["_error_scale"])
    if given["_log_z_scale"] != 1:
        fields["log_z_scale"] = float(given["_log_z_scale"])
    if given["_tail_judged"]:
        fields["tail_judged"] = True
    if search is not None:
        columns = zip(SearchStep._fields, zip(*search, strict=True), strict=False)
        steps = {f"search_{name}": np.array(column) for name, column in columns}
        fields["search"] = {"reason": search.reason, "steps": steps}
    return fields


def _search(stored: Plain) -> Search:
    if not stored["steps"]:
        return Search((), stored["reason"])
    columns = (stored["steps"][f"search_{name}"] for name in SearchStep._fields)
    rows = zip(*(c.tolist() if c.ndim == 1 else list(c) for c in columns), strict=True)
    return Search(tuple(SearchStep(*row) for row in rows), stored["reason"])


def from_fields(fields: Plain) -> Plain:
    """The arguments of `Result`, checking whatever a kernel would later take on trust."""
    proposals = None if fields["proposals"] is None else restore(fields["proposals"])
    x = as_points(fields["samples"], proposals.dim if proposals else fields["samples"].shape[-1])
    partition = as_indices(fields["partition"], "partition", len(proposals) if proposals else None)
    origin = as_indices(fields["origin"], "origin", len(x), len(partition))
    strata, names = fields["strata"], fields.get("names")
    if strata is None and proposals is not None:  # such a file's errors come from median splits
        strata = stratum_labels(centres_of(proposals), origin, neighbour_order)
    strata = as_indices(strata, "strata", len(x), len(x) + len(partition))
    history = None if fields["history"] is None else History(**fields["history"])
    if history is not None and len(history) * history.n_proposals != len(partition):
        raise ValueError("its history does not match its proposals")
    return {
        "samples": x,
        "log_weights": as_floats(fields["log_weights"], "log_weights").reshape(len(x)),
        "log_target": as_floats(fields["log_target"], "log_target").reshape(len(x)),
        "origin": origin,
        "partition": partition,
        "n_mixtures": as_count(fields["n_mixtures"], "n_mixtures"),
        "n_evaluations": as_count(fields["n_evaluations"], "n_evaluations"),
        "proposals": proposals,
        "search": None if fields["search"] is None else _search(fields["search"]),
        "history": history,
        "names": None if names is None else tuple(as_names(names, x.shape[1])),
        "_raw_k": fields["raw_k"],
        "_labels": strata,
        "_problems": tuple(fields["problems"]),
        "_error_scale": float(fields.get("error_scale", 1.0)),
        "_log_z_scale": float(fields.get("log_z_scale", 1.0)),
        "_tail_judged": bool(fields.get("tail_judged", False)),
    }
