"""The table and figure of Elvira, Martino, Luengo and Bugallo (2015): error against block size."""

import functools

import numpy as np
from common import FIVE_MODE_MEAN, five_modes, make_parser, new_axes, replicate, report, save

import fastmis as fm

N = 4096
SIZES = [2**level for level in range(13)]
# Mean squared errors of the mean and of Z, for each of those sizes.
PUBLISHED = [
    (6.8129, 0.0743),
    (3.3832, 0.0273),
    (1.4723, 0.0120),
    (0.9678, 0.0076),
    (0.8078, 0.0064),
    (0.7730, 0.0060),
    (0.7648, 0.0058),
    (0.7506, 0.0058),
    (0.7486, 0.0058),
    (0.7448, 0.0058),
    (0.7416, 0.0058),
    (0.7414, 0.0058),
    (0.7406, 0.0058),
]


def run(sigma: float, rng: np.random.Generator) -> list[list[float]]:
    """Z and the mean at all 13 values of P, for the evaluations of P = 1 alone."""
    proposals = fm.Gaussian(rng.uniform(-20, 20, (N, 2)), scale=sigma)
    levels = fm.reweight_levels(proposals.draw(rng=rng), five_modes, proposals, rng=rng)
    return [[np.exp(level.log_z), *level.mean] for level in levels]


def main() -> None:
    parser = make_parser(__doc__, runs=500, plot="paper_table.png")
    parser.add_argument(
        "--sigma",
        type=int,
        choices=(5, 10),
        default=10,
        help="the proposals' scale; the published figures match 10",
    )
    options = parser.parse_args()
    estimates = replicate(functools.partial(run, options.sigma), options)
    z = fm.error_summary(estimates[:, :, 0], 1.0)
    means = [
        fm.error_summary(level, FIVE_MODE_MEAN) for level in estimates[:, :, 1:].swapaxes(0, 1)
    ]
    mse, error = [m.mean_mse for m in means], [m.mean_mse_se for m in means]
    paper_mean, paper_z = zip(*PUBLISHED, strict=True)
    blocks, cost = [N // size for size in SIZES], [N * size for size in SIZES]

    print(f"N = {N}, sigma = {options.sigma}, {options.runs} runs")
    header = ["P", "M", "evaluations", "MSE(mean)", "se", "paper", "MSE(Z)", "se(Z)", "paper(Z)"]
    columns = (blocks, SIZES, cost, mse, error, paper_mean, z.mse, z.mse_se, paper_z)
    report(header, list(zip(*columns, strict=True)), options)

    ax = new_axes(f"Five modes, {N} proposals, {options.runs} runs", "MSE of the mean")
    ax.errorbar(cost, mse, error, marker="o", capsize=3, label=f"fastmis, σ = {options.sigma}")
    ax.plot(cost, paper_mean, "x--", label="published")
    for level in (0, 6, 12):
        ax.annotate(
            f"M = {SIZES[level]}",
            (cost[level], mse[level]),
            (8 - 4 * level, 12 * (level > 0)),
            textcoords="offset points",
        )
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "2357" else "")
    save(ax, options)


if __name__ == "__main__":
    main()
