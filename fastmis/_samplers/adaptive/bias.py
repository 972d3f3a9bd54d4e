"""Warning of the bias that comes from weighting a sample against its own descendants."""

import math

import numpy as np

from ..._proposals.combined import pieces_of
from ..._results.history import History
from ..._results.result import Result
from ..._statistics.logspace import relative

_MATERIAL = 0.1  # in log Z
_SIGMAS = 3.5
_LEAST_FIT_BIAS = 0.01

_ADVICE = 'Use weighting="spatial": reweight_run switches to it with no new target call.'


def _unbiased(history: History) -> tuple[float, float]:
    """log Z, and its standard error, from within-iteration weights in the run's later half."""
    later = slice(len(history) // 2, None)
    log_z, ess = history.iteration_log_z[later], history.iteration_ess[later]
    if not ess.any():
        return -math.inf, math.inf
    shares = relative(log_z, log_z.max())
    total = float(shares.sum())
    squares = float((shares**2 / np.maximum(ess, 1)).sum()) / total**2
    variance = max(squares - 1 / (len(ess) * history.n_proposals * history.draws), 0.0)
    return float(log_z.max()) + math.log(total / len(ess)), math.sqrt(variance)


def _fitted_parameters(result: Result, history: History) -> float:
    assert result.proposals is not None
    dim, last = result.proposals.dim, len(result.proposals) - 1
    components = sum(np.count_nonzero(owner == last) for _, owner, _ in pieces_of(result.proposals))
    return float(components * dim * (dim + 3) / 2)


def _bias_problem(result: Result, history: History) -> str | None:
    reference, error = _unbiased(history)
    gap = reference - result.log_z  # a descendant adds to the denominator, so the bias is downward
    if gap > _SIGMAS * math.hypot(error, result.log_z_se) + 1e-9:
        return (
            f"Blocks that span iterations bias the evidence here: log Z is {result.log_z:.3f}, but "
            f"weights within iterations give {reference:.3f} ± {error:.3f}. {_ADVICE}"
        )
    if history.pooled:  # a fit flatters its own data by about (parameters / effective samples)
        flattery = _fitted_parameters(result, history) / result.ess
        if flattery > max(result.log_z_se, _LEAST_FIT_BIAS):
            return (
                "The proposals were fitted to the samples that they weight, with too few effective "
                f"samples per parameter: log Z may be low by about {flattery:.2g}. Draw more "
                'samples, or use reweight_run with weighting="spatial" and drop early iterations.'
            )
    elif not abs(gap) + 2 * error < _MATERIAL:
        return (
            "Blocks that span iterations bias the evidence, low as a rule, and this run is too "
            f"noisy to show that the bias is small. {_ADVICE}"
        )
    return None


def adaptation_problems(result: Result, history: History, across: bool) -> list[str]:
    """``across`` says whether some block spans iterations."""
    found = []
    if result.ess and history.pooled and len(history) > 1:
        dim, ess = result.samples.shape[1], history.ess[-2]
        if 0 < ess < dim + 1:
            found.append(
                f"The last covariance was fitted to only {ess:.1f} effective samples in {dim} "
                "dimensions, and had to be regularised: use more draws or iterations."
            )
    if result.ess and across and (problem := _bias_problem(result, history)):
        found.append(problem)
    return found
