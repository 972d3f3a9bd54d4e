"""Rebuilding a population from its stored state, checked again before a kernel may read it."""

import numpy as np

from .._base.checks import as_count, as_floats, as_indices, as_rows
from .._base.types import Plain
from .base import Family, Proposals
from .combined import Combined
from .gaussian import Gaussian
from .spread import Spread
from .student import StudentT
from .uniform import Uniform


def _elliptical(state: Plain) -> Family:
    mean, root = as_rows(state["mean"], "mean"), as_floats(state["root"], "root", copy=True)
    dim = mean.shape[1]
    if root.shape[1:] not in ((1,), (dim,), (dim, dim)) or not len(root):
        raise ValueError(f"covariance roots of shape {root.shape} in {dim} dimensions")
    if state["kind"] == "gaussian":
        return Gaussian._assemble(mean, Spread(root, dim), None)
    return StudentT._assemble(mean, Spread(root, dim), as_rows(state["df"], "df")[0])


def _family(state: Plain) -> Family:
    if state["kind"] == "uniform":
        return Uniform(state["low"], state["high"])
    if state["kind"] in ("gaussian", "student"):
        return _elliptical(state)
    raise ValueError(f"unknown proposal family {state['kind']!r}")


def restore(state: Plain) -> Proposals:
    if state["kind"] != "combined":
        return _family(state)
    n, pieces = as_count(state["n"], "n"), []
    for inner, owner, log_weight in state["pieces"]:
        family = _family(inner)
        owner = as_indices(owner, "owner", len(family), n)
        pieces.append((family, owner, as_floats(log_weight, "log_weight").reshape(len(family))))
    if len({q.dim for q, _, _ in pieces}) != 1 or any((np.diff(p[1]) < 0).any() for p in pieces):
        raise ValueError("components that do not form a population")
    return Combined(n, pieces)
