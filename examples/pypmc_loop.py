"""pypmc's own PMC loop, with its combine_weights swapped for fastmis's. Needs the extra pypmc."""

import logging
import time

import numpy as np
from common import Floats, make_parser, replicate, report
from pypmc.density.mixture import create_gaussian_mixture
from pypmc.mix_adapt.pmc import gaussian_pmc
from pypmc.sampler import importance_sampling

import fastmis as fm
from fastmis.compat.pypmc import combine_weights  # was: from pypmc.sampler.importance_sampling

DIM, COMPONENTS, STEPS, DRAWS = 4, 8, 10, 2000


def log_target(x: Floats) -> float:
    """Two unit normals, at +2 and -2 in every coordinate; the evidence is 1."""
    both = np.logaddexp(-0.5 * (x - 2) @ (x - 2), -0.5 * (x + 2) @ (x + 2))
    return both - np.log(2) - DIM / 2 * np.log(2 * np.pi)


def run(rng: np.random.Generator) -> list[float]:
    logging.getLogger("pypmc").setLevel(logging.ERROR)
    np.random.seed(rng.integers(2**32))  # noqa: NPY002 (pypmc's components draw from global state)
    means, covariances = rng.normal(0, 2, (COMPONENTS, DIM)), [4 * np.eye(DIM)] * COMPONENTS
    sampler = importance_sampling.ImportanceSampler(
        log_target, create_gaussian_mixture(means, covariances)
    )
    proposals = []
    for _ in range(STEPS):
        proposals.append(sampler.proposal)
        sampler.run(DRAWS)
        sampler.proposal = gaussian_pmc(
            sampler.samples[-1], sampler.proposal, sampler.weights[-1][:, 0]
        )

    samples = [sampler.samples[t] for t in range(STEPS)]
    weights = [sampler.weights[t][:, 0] for t in range(STEPS)]
    figures = []
    for combine in (importance_sampling.combine_weights, combine_weights):
        began = time.perf_counter()
        combined = combine(samples, weights, proposals)
        figures += [combined[:].mean(), time.perf_counter() - began]
    return figures


def main() -> None:
    options = make_parser(__doc__, runs=10).parse_args()
    figures, rows = replicate(run, options).T, []
    for name, (z, seconds) in zip(("pypmc", "fastmis"), figures.reshape(2, 2, -1), strict=True):
        summary = fm.error_summary(z, 1)
        rows.append([name, summary.bias, summary.bias_se, 1e3 * seconds.min()])
    report(["combine_weights", "bias(Z)", "se", "best ms"], rows, options)
    print(f"The two evidences differ by at most {np.abs(figures[0] - figures[2]).max():.1e}")


if __name__ == "__main__":
    main()
