"""Peers that get all the exponents of a tile from one matrix product."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from benchmarks.cases import Floats

from .blocks import Blocks, Variants


def _tiles(blocks: Blocks, rows: int, columns: int, pool: ThreadPoolExecutor | None) -> Any:
    table, m = blocks.coefficients(), blocks.size
    height = np.ones(len(table)) if blocks.df is None else np.exp(blocks.peak)
    stack = max(1, min(blocks.count, rows * columns // m**2))  # small blocks share a tile
    rows, columns = min(rows, m), min(columns, m)
    shares = numba.get_num_threads() if pool else 1
    starts = [(b, r) for b in range(0, blocks.count, stack) for r in range(0, m, rows)]
    buffers = np.empty((shares, stack, rows, columns))

    def log_sums(members: np.ndarray) -> Floats:
        left = blocks.features(blocks.problem.x).take(members, axis=0)
        right = np.ascontiguousarray(table.take(members, axis=0).transpose(0, 2, 1))
        factor, sums = height.take(members)[..., None], np.zeros((*members.shape, 1))

        def work(share: int) -> None:
            tile = buffers[share]
            for b, r in starts[share::shares]:
                some, across = slice(b, b + stack), slice(r, r + rows)
                for c in range(0, m, columns):
                    np.matmul(left[some, across], right[some, :, c : c + columns], out=tile)
                    if blocks.df is None:
                        np.exp(tile, out=tile)
                    else:
                        np.power(tile, blocks.power, out=tile)
                    sums[some, across] += tile @ factor[some, c : c + columns]

        list((pool.map if pool else map)(work, range(shares)))
        return np.log(sums)

    return blocks.finish(log_sums)


_SHAPES = ((16, 4096), (64, 4096), (128, 128), (256, 256), (512, 512), (256, 4096))


def tiled_numpy(blocks: Blocks) -> Variants:
    return [_tiles(blocks, rows, columns, None) for rows, columns in _SHAPES]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.get_num_threads())


def threaded_numpy(blocks: Blocks) -> Variants:
    """The same tiles, dealt out by hand to a standing pool of threads."""
    return [_tiles(blocks, rows, columns, _pool()) for rows, columns in _SHAPES]


def jitted_jax(blocks: Blocks, dtype: type = np.float64) -> Variants:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    coefficients, shift = blocks.coefficients(), 0.0
    if blocks.df is None:  # or float32 underflows in many dimensions
        coefficients[:, -1] -= (shift := blocks.peak.max())
    table, peak = jnp.asarray(coefficients, dtype), jnp.asarray(blocks.peak, dtype)

    def variant(rows: int) -> Any:
        @jax.jit
        def kernel(features: Any, members: Any) -> Any:
            right, peaks = table[members], peak[members][:, None]

            def tile(left: Any) -> Any:
                terms = jnp.einsum("bsk,bjk->bsj", left, right)
                if blocks.df is not None:
                    terms = peaks + blocks.power * jnp.log(terms)
                return jnp.log(jnp.exp(terms).sum(axis=2)) + float(shift)

            left = features[members].reshape(blocks.count, -1, rows, features.shape[1])
            return jax.lax.map(tile, left.swapaxes(0, 1)).swapaxes(0, 1)

        x: Floats = blocks.problem.x.astype(dtype)  # as the user would hold them
        return blocks.finish(lambda members: kernel(blocks.features(x), members))

    return [variant(rows) for rows in {min(rows, blocks.size) for rows in (64, 512, 4096)}]
