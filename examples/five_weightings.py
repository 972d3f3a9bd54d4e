"""The five weightings of one and the same APIS run, by error against proposal evaluations."""

import warnings
from typing import Any

import numpy as np
from common import FIVE_MODE_MEAN, five_modes, make_parser, new_axes, replicate, report, save

import fastmis as fm

J, T = 32, 128
CHOICES: list[tuple[str, Any]] = [
    ("standard", "auto"),
    ("spatial", "auto"),
    ("temporal", "auto"),
    *(("partial", J * T // size) for size in (4, 8, 16, 128, 512)),
    ("full", "auto"),
]


def run(rng: np.random.Generator) -> list[list[float]]:
    start = fm.Gaussian(rng.uniform(-20, 20, (J, 2)), scale=5)
    # Some of these weightings are poor, which is what the comparison is meant to show.
    with warnings.catch_warnings(action="ignore", category=fm.UnreliableEstimateWarning):
        result = fm.apis(five_modes, start, iterations=T, rng=rng)
        again = [fm.reweight_run(result, weighting=w, n_mixtures=p, rng=rng) for w, p in CHOICES]
    return [[r.n_evaluations, np.exp(r.log_z), *r.mean] for r in again]


def main() -> None:
    options = make_parser(__doc__, runs=300, plot="five_weightings.png").parse_args()
    rows = []
    for (name, _), values in zip(CHOICES, replicate(run, options).swapaxes(0, 1), strict=True):
        mean, z = fm.error_summary(values[:, 2:], FIVE_MODE_MEAN), fm.error_summary(values[:, 1], 1)
        rows.append([name, int(values[0, 0]), mean.mean_mse, mean.mean_mse_se, z.bias, z.bias_se])
    report(["weighting", "evaluations", "MSE(mean)", "se", "bias(Z)", "se(Z)"], rows, options)

    ax = new_axes(f"APIS on five modes: J = {J}, T = {T}, {options.runs} runs", "MSE of the mean")
    for name, marker in zip(dict(CHOICES), "sD^o*", strict=True):
        cost, mse, error = zip(*(row[1:4] for row in rows if row[0] == name), strict=True)
        ax.errorbar(cost, mse, error, fmt=marker, markersize=8, capsize=3, label=name)
    save(ax, options)


if __name__ == "__main__":
    main()
