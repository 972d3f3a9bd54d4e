"""Peers that take one proposal, or one pair, at a time."""

import math
from typing import Any

import numba
import numpy as np
from benchmarks.cases import Floats
from scipy import special, stats

from .blocks import Blocks, Variants


@numba.njit(parallel=True, fastmath=True)
def _plain(x: Any, mean: Any, root: Any, peak: Any, df: float, size: int) -> Any:
    out, dim = np.empty(len(x)), x.shape[1]
    for i in numba.prange(len(x)):
        total, start = 0.0, i // size * size
        for j in range(start, start + size):
            q = 0.0
            if root.shape[2] == 1:
                for k in range(dim):
                    q += ((x[i, k] - mean[j, k]) * root[j, k, 0]) ** 2
            else:
                for k in range(dim):
                    z = 0.0
                    for c in range(k + 1):
                        z += root[j, k, c] * (x[i, c] - mean[j, c])
                    q += z * z
            fall = q if df == 0 else (df + dim) * math.log(1 + q / df)
            total += math.exp(peak[j] - 0.5 * fall)
        out[i] = math.log(total)
    return out


def plain_prange(blocks: Blocks) -> Variants:
    root = np.linalg.inv(np.linalg.cholesky(blocks.cov))
    if blocks.form in ("isotropic", "diagonal"):
        root = np.einsum("nii->ni", root)[..., None].copy()
    arrays = (blocks.problem.x, blocks.mean, root, blocks.peak)

    def log_sums(members: np.ndarray) -> Floats:
        gathered = (array.take(members.ravel(), axis=0) for array in arrays)
        return _plain(*gathered, blocks.df or 0.0, blocks.size)

    return [blocks.finish(log_sums)]


def frozen_scipy(blocks: Blocks) -> Variants:
    pairs = zip(blocks.mean, blocks.cov, strict=True)
    if blocks.df is None:
        frozen = [stats.multivariate_normal(mean, cov) for mean, cov in pairs]
    else:
        frozen = [stats.multivariate_t(mean, cov, blocks.df) for mean, cov in pairs]

    def block(members: np.ndarray) -> Floats:
        x = blocks.problem.x[members]
        return special.logsumexp([frozen[j].logpdf(x) for j in members], axis=0)

    return [blocks.finish(lambda members: np.array([block(some) for some in members]))]


def pypmc_mixture(blocks: Blocks) -> Variants:
    from pypmc.density import mixture

    def build(members: np.ndarray) -> Any:
        mean, cov = blocks.mean[members], blocks.cov[members]
        if blocks.df is None:
            return mixture.create_gaussian_mixture(mean, cov)
        return mixture.create_t_mixture(mean, cov, [blocks.df] * len(mean))

    labels, x = blocks.problem.labels, blocks.problem.x
    mixtures = [build(np.flatnonzero(labels == b)) for b in range(blocks.count)]

    def log_sums(members: np.ndarray) -> Floats:
        means = [one.multi_evaluate(x[some]) for one, some in zip(mixtures, members, strict=True)]
        return np.array(means) + np.log(blocks.size)

    return [blocks.finish(log_sums)]
