"""Least squares in rational arithmetic, on the very numbers that an array holds."""

from fractions import Fraction

import numpy as np


def rational(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, float))


def _echelon(M):
    """The nonzero rows of the reduced row echelon form, and its pivot columns."""
    M, pivots = M.copy(), []
    for column in range(M.shape[1]):
        top = len(pivots)
        if len(rows := np.flatnonzero(M[top:, column])):
            M[[top, top + rows[0]]] = M[[top + rows[0], top]]
            pivot_row = M[top] / M[top, column]
            M -= np.outer(M[:, column], pivot_row)
            M[top] = pivot_row
            pivots.append(column)
    return M[: len(pivots)], pivots


def _solve(M, B):
    return _echelon(np.hstack([M, B]))[0][:, len(M) :]


def _integers(A):
    """A's columns as Python integers, which multiply far sooner than fractions, and what divides each."""
    ratios = rational(A)
    denominators = np.array([max(value.denominator for value in column) for column in ratios.T], object)
    return np.vectorize(int, otypes=[object])(ratios * denominators), denominators * Fraction(1)


class Exact:
    """A = B @ C, where B is some independent columns of A."""

    def __init__(self, A):
        self.A, self.denominators = _integers(A)
        gram = self.A.T @ self.A * Fraction(1)
        C, pivots = _echelon(gram)
        self.rank, self.B, self.gram = len(pivots), self.A[:, pivots], gram[np.ix_(pivots, pivots)]
        self.C = C / self.denominators

    def shortest(self, b):
        z = _solve(self.gram, self.B.T @ rational(b)[:, None])
        return (self.C.T @ _solve(self.C @ self.C.T, z))[:, 0]

    def residual_norm(self, b, x):
        x = (x if x.dtype == object else rational(x)) / self.denominators
        common = np.lcm.reduce(np.array([value.denominator for value in x], object))
        fitted = self.A @ np.array([int(value * common) for value in x], object)
        return float(np.linalg.norm((rational(b) - fitted * Fraction(1, common)).astype(float)))

    def leverage_scores(self, rows):
        return (self.B[rows] * _solve(self.gram, self.B[rows].T * Fraction(1)).T).sum(axis=1).astype(float)
