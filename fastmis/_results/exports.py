"""A result as a pandas DataFrame, or as ArviZ data."""

from collections.abc import Sequence
from typing import Any

from .._base.checks import as_count, as_names
from .._base.extras import import_extra
from .._base.types import Seed
from .view import Weighted


def to_pandas(result: Weighted, names: Sequence[str] | None) -> Any:
    pandas = import_extra("pandas", "pandas")
    extra = {
        "weight": result.weights,
        "log_weight": result.log_weights,
        "log_target": result.log_target,
        "origin": result.origin,
    }
    columns = zip(
        as_names(result.names if names is None else names, result.samples.shape[1], extra),
        result.samples.T,
        strict=True,
    )
    return pandas.DataFrame({**dict(columns), **extra}, copy=True)


def to_arviz(result: Weighted, names: Sequence[str] | None, draws: int | None, rng: Seed) -> Any:
    arviz = import_extra("arviz", "arviz")
    labels = as_names(
        result.names if names is None else names, result.samples.shape[1], ("chain", "draw")
    )
    points = result.resample(
        round(result.ess) if draws is None else as_count(draws, "draws"), rng=rng
    )
    posterior = {name: column[None] for name, column in zip(labels, points.T, strict=True)}
    if int(arviz.__version__.partition(".")[0]) >= 1:
        data = arviz.from_dict({"posterior": posterior})
    else:
        data = arviz.from_dict(posterior=posterior)
    data.posterior.attrs.update(
        inference_library="fastmis",
        log_z=result.log_z,
        log_z_se=result.log_z_se,
        importance_ess=result.ess,
        pareto_k=result.pareto_k,
    )
    return data
