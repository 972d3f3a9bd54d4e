"""The evidence of a linear regression on scikit-learn's diabetes data, beside its closed form."""

import numpy as np
from common import Floats, make_parser, replicate, report
from scipy import stats
from sklearn.datasets import load_diabetes

import fastmis as fm

# Standardised data; y ~ N(X b, v), b ~ N(0, v I), and v ~ InverseGamma(SHAPE, SCALE).
X, Y = (stats.zscore(array) for array in load_diabetes(return_X_y=True))
ROWS, COLUMNS = X.shape
SHAPE, SCALE = 2.0, 1.0
PRECISION = X.T @ X + np.eye(COLUMNS)
EXACT = stats.multivariate_t.logpdf(Y, shape=SCALE / SHAPE * (np.eye(ROWS) + X @ X.T), df=2 * SHAPE)


def log_joint(theta: Floats) -> Floats:
    """Likelihood times prior, in the coefficients and the logarithm of the variance."""
    b, log_v = theta[:, :-1], np.clip(theta[:, -1], -300, 300)
    squares = Y @ Y - 2 * b @ (X.T @ Y) + ((b @ PRECISION) * b).sum(axis=1)
    normals = -0.5 * ((ROWS + COLUMNS) * (log_v + np.log(2 * np.pi)) + squares / np.exp(log_v))
    return normals + stats.invgamma.logpdf(np.exp(log_v), SHAPE, scale=SCALE) + log_v


def round_a_fit(rng: np.random.Generator) -> fm.Result:
    """20,000 proposals scattered round the least-squares fit."""
    b = np.linalg.solve(PRECISION, X.T @ Y)
    v = np.mean((Y - X @ b) ** 2)
    cov = np.diag(np.full(COLUMNS + 1, 2 / ROWS))
    cov[:-1, :-1] = v * np.linalg.inv(PRECISION)
    means = rng.multivariate_normal([*b, np.log(v)], cov / 4, 20_000)
    return fm.sample(log_joint, fm.StudentT(means, cov, df=20), rng=rng)


def from_the_prior(rng: np.random.Generator) -> fm.Result:
    """One wide proposal, adapted."""
    start = fm.StudentT(np.zeros(COLUMNS + 1), scale=1, df=8)
    return fm.amis(log_joint, start, iterations=30, draws=3000, rng=rng)


def run(rng: np.random.Generator) -> list[list[float]]:
    return [[r.log_z, r.log_z_se] for r in (round_a_fit(rng), from_the_prior(rng))]


def main() -> None:
    options = make_parser(__doc__, runs=20).parse_args()
    print(round_a_fit(np.random.default_rng(options.seed)))
    print(f"\nclosed form  {EXACT:.4f}\n")
    rows = []
    for name, values in zip(
        ("sample", "amis"), replicate(run, options).swapaxes(0, 1), strict=True
    ):
        summary = fm.error_summary(values[:, 0], EXACT)
        rows.append(
            [name, summary.bias, summary.bias_se, np.sqrt(summary.mse), values[:, 1].mean()]
        )
    report(["method", "bias(log Z)", "se", "RMS error", "reported error"], rows, options)


if __name__ == "__main__":
    main()
