"""Race fastmis.integrate against nautilus and dynesty, to the same effective sample size.

Prints a Markdown table. CPU seconds leave out the likelihood. Needs the extra ``peers``.
"""

import argparse
import io
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import numpy as np
from benchmarks.evidence import Metered, warm_up
from benchmarks.problems import PROBLEMS, Evidence
from threadpoolctl import threadpool_limits

import fastmis as fm


class Finish(NamedTuple):
    log_z: float
    ess: float
    warned: bool = False


def run_fastmis(problem: Evidence, likelihood: Metered, ess: int, seed: int) -> Finish:
    result = fm.integrate(likelihood, problem.prior, target_ess=ess, rng=seed)
    return Finish(result.log_z, result.ess, bool(result.warnings))


def run_nautilus(problem: Evidence, likelihood: Metered, ess: int, seed: int) -> Finish:
    """Its defaults, but without the points that shaped its bounds, as fastmis does."""
    from nautilus import Sampler

    dim = len(problem.prior)
    sampler = Sampler(problem.from_cube, likelihood, n_dim=dim, vectorized=True, seed=seed)
    sampler.run(n_eff=ess, discard_exploration=True)
    return Finish(sampler.log_z, sampler.n_eff)


def run_dynesty(problem: Evidence, likelihood: Metered, ess: int, seed: int) -> Finish:
    from dynesty import DynamicNestedSampler

    sampler = DynamicNestedSampler(
        lambda x: float(likelihood(x[None])[0]),
        problem.from_cube,
        len(problem.prior),
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(n_effective=ess, print_progress=False)
    return Finish(sampler.results.logz[-1], sampler.n_effective)


TOOLS: dict[str, Callable[[Evidence, Metered, int, int], Finish]] = {
    "fastmis": run_fastmis,
    "nautilus": run_nautilus,
    "dynesty": run_dynesty,
}


def row(name: str, tool: str, options: argparse.Namespace) -> list[str]:
    """Medians over the seeds, and the largest error. A run that meets the cap ends the row."""
    problem, runs = PROBLEMS[name](), []
    for seed in range(options.seeds):
        likelihood = Metered(problem, options.cap)
        try:
            # dynesty prints the exception that ends a capped run.
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                end = TOOLS[tool](problem, likelihood, options.ess, seed)
        except TimeoutError:
            spent = f"> {likelihood.calls:,}", f"> {likelihood.seconds_outside():.1f}"
            return [name, tool, "unfinished", "", *spent, ""]
        error = end.log_z - problem.log_z
        runs.append((error, end.ess, likelihood.calls, likelihood.seconds_outside(), end.warned))
    table = np.array(runs)
    _, ess, calls, seconds, _ = np.median(table, axis=0)
    worst, warned = max(table[:, 0], key=abs), f"{table[:, 4].sum():.0f} of {len(runs)}"
    figures = f"{worst:+.3f}", f"{ess:,.0f}", f"{calls:,.0f}", f"{seconds:.2f}"
    return [name, tool, *figures, warned if tool == "fastmis" else ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=list(TOOLS))
    parser.add_argument("--seeds", type=int, default=1, help="runs of each; default: 1")
    parser.add_argument("--ess", type=int, default=10_000, help="default: 10000")
    parser.add_argument("--cap", type=float, default=300, help="CPU seconds a run; default: 300")
    parser.add_argument("--quick", action="store_true", help="one problem, capped at 3 seconds")
    options = parser.parse_args()
    if min(options.seeds, options.ess, options.cap) <= 0:
        parser.error("--seeds, --ess and --cap must be positive")
    if options.quick:
        options.problems, options.ess, options.cap = ["regression3"], 1000, 3.0
    warnings.simplefilter("ignore", fm.UnreliableEstimateWarning)
    warm_up()
    print("| problem | tool | worst error | ESS | calls | CPU s | warned |")
    print("|---|---|--:|--:|--:|--:|--:|")
    with threadpool_limits(1):  # idle BLAS threads would be charged to the peers
        for name in options.problems:
            for tool in options.tools:
                print(f"| {' | '.join(row(name, tool, options))} |", flush=True)


if __name__ == "__main__":
    main()
