"""A problem in the plain arrays that peers work on."""

from collections.abc import Callable

import numpy as np
from benchmarks.cases import Floats, Problem
from scipy.special import gammaln

Variants = list[Callable[[], Floats]]


class Blocks:
    """Equal blocks of Gaussian or Student-t proposals."""

    def __init__(self, problem: Problem, form: str) -> None:
        q = problem.proposals
        self.problem, self.form, self.mean, self.dim = problem, form, q.mean, q.dim
        self.df = float(q.df[0]) if hasattr(q, "df") else None
        self.cov = q.cov if self.df is None else q.shape
        self.count = int(problem.labels.max()) + 1
        self.size = len(q) // self.count
        self.precision = np.linalg.inv(self.cov)
        self.peak = -0.5 * np.linalg.slogdet(self.cov)[1]
        if self.df is None:
            self.peak -= self.dim / 2 * np.log(2 * np.pi)
        else:
            self.power = -(self.df + self.dim) / 2
            self.peak += gammaln(-self.power) - gammaln(self.df / 2)
            self.peak -= self.dim / 2 * np.log(self.df * np.pi)

    def coefficients(self) -> Floats:
        """``(N, k)`` rows whose product with `features` is the log density or the t's base."""
        pulled = np.einsum("nij,nj->ni", self.precision, self.mean)
        if self.form == "isotropic":
            square = self.precision[:, :1, 0]
        elif self.form == "diagonal":
            square = np.einsum("nii->ni", self.precision)
        else:
            i, k = np.triu_indices(self.dim)
            square = self.precision[:, i, k] * np.where(i == k, 1, 2)
        table = np.column_stack([square, -2 * pulled, (pulled * self.mean).sum(axis=1)])
        table *= -0.5 if self.df is None else 1 / self.df
        table[:, -1] += self.peak if self.df is None else 1
        return table

    def features(self, x: Floats) -> Floats:
        if self.form == "isotropic":
            square = np.einsum("si,si->s", x, x)
        elif self.form == "diagonal":
            square = x * x
        else:
            i, k = np.triu_indices(self.dim)
            square = x[:, i] * x[:, k]
        return np.column_stack([square, x, np.ones(len(x), x.dtype)])

    def finish(self, log_sums: Callable[[np.ndarray], Floats]) -> Callable[[], Floats]:
        """From ``(P, M)`` members to their log sums, completed to a call that gives log weights."""
        labels, log_target = self.problem.labels, self.problem.log_target

        def call() -> Floats:
            members = labels.astype(np.uint16).argsort(kind="stable")  # a radix sort
            density = np.empty(len(labels))
            density[members] = np.ravel(log_sums(members.reshape(self.count, self.size)))
            return log_target - density + np.log(self.size)

        return call
