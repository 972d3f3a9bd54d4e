"""Published errors of PMC (Elvira et al. 2017) and APIS (Martino et al. 2015) on five modes."""

import warnings

import numpy as np
from common import FIVE_MODE_MEAN, Floats, five_modes, make_parser, replicate, report

import fastmis as fm

# The name, how many coordinates of the mean the published error averages over, and that error.
PUBLISHED = [("local PMC", 2, 0.008), ("global PMC", 2, 0.013), ("APIS", 1, 0.0005)]


def run(rng: np.random.Generator) -> list[Floats]:
    """Each scheme has 100 proposals and 200,000 target evaluations."""

    def start(reach: float, sigma: float) -> fm.Gaussian:
        return fm.Gaussian(rng.uniform(-reach, reach, (100, 2)), scale=sigma)

    # Every run counts towards a published error, so a warning about one is beside the point.
    with warnings.catch_warnings(action="ignore", category=fm.UnreliableEstimateWarning):
        results = [
            fm.pmc(five_modes, start(4, 5), iterations=400, draws=5, rng=rng),
            fm.pmc(five_modes, start(4, 10), iterations=400, draws=5, resampling="global", rng=rng),
            fm.apis(five_modes, start(20, 2), iterations=2000, epoch=5, rng=rng),
        ]
    return [result.mean for result in results]


def main() -> None:
    options = make_parser(__doc__, runs=100).parse_args()
    rows, means = [], replicate(run, options).swapaxes(0, 1)
    for (name, used, published), estimates in zip(PUBLISHED, means, strict=True):
        summary = fm.error_summary(estimates[:, :used], FIVE_MODE_MEAN[:used])
        rows.append([name, summary.mean_mse, summary.mean_mse_se, published])
    report(["scheme", "MSE(mean)", "se", "published"], rows, options)


if __name__ == "__main__":
    main()
