"""Time the public ``log_weights`` call beside the fastest other ways to get the same numbers.

Prints a Markdown table. Needs the extra ``peers``.
"""

import argparse
import contextlib
import os
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from benchmarks.cases import best_time, problem
from llvmlite import binding
from peers import loops, matmul, peak
from peers.blocks import Blocks
from threadpoolctl import ThreadpoolController

# family, d, M (None: all N proposals in one block)
CASES = [
    ("isotropic", 2, None),
    ("isotropic", 2, 64),
    ("isotropic", 10, None),
    ("isotropic", 50, None),
    ("diagonal", 10, None),
    ("full", 10, None),
    ("t-isotropic", 2, None),
    ("t-full", 10, None),
]
PEERS = {
    "tiled NumPy": matmul.tiled_numpy,
    "JAX": matmul.jitted_jax,
    "plain prange": loops.plain_prange,
    "SciPy": loops.frozen_scipy,
    "pypmc": loops.pypmc_mixture,
}
HAND_THREADED = "NumPy in threads"
ROUNDS = 5


def tuned(name: str, blocks: Blocks, expected: Any, budget: float) -> tuple[float, Callable]:
    """A peer's best variant and BLAS thread count: its time, and a way to time it again."""
    make = PEERS.get(name, matmul.threaded_numpy)
    blas = ThreadpoolController().select(user_api="blas")
    timers = []
    for call in make(blocks):
        np.testing.assert_allclose(call(), expected, rtol=1e-9, atol=1e-9, err_msg=name)
        for limit in {1, numba.get_num_threads()} if "NumPy" in name else {None}:

            def timer(budget: float, call: Any = call, limit: int | None = limit) -> float:
                with blas.limit(limits=limit) if limit else contextlib.nullcontext():
                    return best_time(call, budget)

            timers.append((timer(budget), timer))
    return min(timers, key=lambda pair: pair[0])


def measure(family: str, dim: int, n: int, block: int, budget: float) -> dict[str, float]:
    """Best times. The contenders take turns, so that a noisy spell hits them alike."""
    case = problem(family, n, block, dim)
    blocks, expected = Blocks(case, family.removeprefix("t-")), case.log_weights()
    times, timers = {"fastmis": np.inf}, {"fastmis": lambda t: best_time(case.log_weights, t)}
    for name in (*PEERS, HAND_THREADED):
        times[name], timers[name] = tuned(name, blocks, expected, budget)
    for _ in range(ROUNDS):
        for name, timer in timers.items():
            if name == "fastmis" or times[name] < 4 * budget:
                time.sleep(budget / 2)  # the last contender's threads stop spinning
                times[name] = min(times[name], timer(budget))
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that the peers agree")
    quick = parser.parse_args().quick
    n, budget = (128, 0.0) if quick else (4096, 0.2)
    rate = peak.multiply_adds_per_second()
    print(
        f"N = {n}; {binding.get_host_cpu_name()}, {os.cpu_count()} cores, "
        f"{numba.get_num_threads()} threads; peak {rate / 1e9:.0f} G multiply-adds/s; times in ms\n"
    )
    header = ["case", "fastmis", *PEERS, "gain", HAND_THREADED, "gain", "share of peak"]
    print("|", " | ".join(header), "|\n|---|" + "--:|" * (len(header) - 1))
    for family, dim, block in CASES:
        times = measure(family, dim, n, block or n, budget)
        ours, form = times["fastmis"], family.removeprefix("t-")
        work = n * (block or n) * peak.multiply_adds_per_density(form, dim, form != family)
        cells = [f"{family}, d = {dim}, " + (f"M = {block}" if block else "P = 1")]
        cells += [f"{float(f'{times[name] * 1e3:.3g}'):g}" for name in ("fastmis", *PEERS)]
        cells += [f"**{min(times[name] for name in PEERS) / ours:.1f}×**"]
        cells += [f"{times[HAND_THREADED] * 1e3:.3g}", f"{times[HAND_THREADED] / ours:.1f}×"]
        print("|", " | ".join([*cells, f"{work / ours / rate:.0%}"]), "|", flush=True)


if __name__ == "__main__":
    main()
