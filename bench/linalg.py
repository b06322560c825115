"""The figures of docs/linalg.md: python -m bench.linalg. Real data comes from the folder CGPU_DATA."""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsmr, svds
from sklearn.utils.extmath import randomized_svd

import cgpu
from bench.cases import random_csr
from bench.timing import median_seconds, timed
from cgpu.linalg import leverage_scores, lstsq, svd


def planted(n, d, condition, residual, seed=0, coherent=False):
    """A, b and the exact solution, of norm 1. A coherent A has nearly all its weight in its first d rows."""
    rng = np.random.default_rng(seed)
    start = rng.standard_normal((n, d + 1))
    if coherent:
        start[:, :d] = 1e-6 * start[:, :d] + np.eye(n, d)
    U, V = np.linalg.qr(start)[0], np.linalg.qr(rng.standard_normal((d, d)))[0]
    A, x = U[:, :d] * np.geomspace(1, 1 / condition, d) @ V, rng.standard_normal(d)
    x /= np.linalg.norm(x)
    return A, A @ x + residual * U[:, d], x


def error_ratio(condition, residual, coherent, seed, shape=(20_000, 60)):
    """Our forward error over LAPACK's."""
    A, b, x = planted(*shape, condition, residual, seed, coherent)
    return np.linalg.norm(lstsq(A, b, seed).x - x) / np.linalg.norm(np.linalg.lstsq(A, b, rcond=1e-15)[0] - x)


def accuracy():
    for condition, residual, coherent in (
        (1e10, 0, False),
        (1e10, 1e-10, False),
        (1e10, 1e-3, False),
        (1e3, 1e-3, True),
        (1e10, 1e-6, True),
    ):
        ratios = [error_ratio(condition, residual, coherent, seed) for seed in range(11)]
        print(
            f"condition {condition:.0e}, residual {residual:g}, {coherent=}: median "
            f"{np.median(ratios):.2f}, worst {max(ratios):.2f}"
        )


def dense_speed():
    A, b, x = planted(500_000, 128, 1e6, 1e-3)
    ours, result = median_seconds(partial(lstsq, A, b, 0)), lstsq(A, b, 0)
    theirs, solution = median_seconds(partial(np.linalg.lstsq, A, b), 3, 30), np.linalg.lstsq(A, b)[0]
    errors = f"errors {np.linalg.norm(result.x - x):.1e} and {np.linalg.norm(solution - x):.1e}"
    print(
        f"dense: {ours:.2f} s, {result.iterations} steps, NumPy {theirs:.2f} s, {theirs / ours:.1f}x; {errors}",
        flush=True,
    )


def sparse_speed():
    # Scaled columns, each pair of which is then rotated, so that scaling them back does not mend the condition.
    A = sp.csr_array(random_csr(np.full(2_000_000, 5), 256) * np.geomspace(1, 1e-6, 256))
    pairs = np.random.default_rng(0).permutation(256)
    A = sp.csr_array(A[:, pairs] @ sp.block_diag([np.array([[0.6, 0.8], [-0.8, 0.6]])] * 128))
    b = np.random.default_rng(1).standard_normal(A.shape[0])
    ours, result = median_seconds(partial(lstsq, A, b, 0)), lstsq(A, b, 0)
    print(
        f"sparse: {ours:.2f} s, {result.iterations} steps, condition {np.linalg.cond((A.T @ A).toarray()) ** 0.5:.1e}"
    )
    (x, _, steps, *_), theirs = timed(partial(lsmr, A, b, atol=0, btol=0, conlim=0, maxiter=1000))
    excess = np.linalg.norm(b - A @ x) / result.residual_norm - 1
    print(
        f"lsmr: {theirs:.0f} s, {theirs / ours:.0f}x, and after {steps} steps its residual is higher by "
        f"a share of {excess:.1e}"
    )


def svd_errors(X, U, s, Vt):
    """In the Frobenius and in the spectral norm."""
    rest = LinearOperator(
        X.shape, lambda v: X @ v - U * s @ (Vt @ v), lambda u: X.T @ u - Vt.T * s @ (U.T @ u), dtype=float
    )
    frobenius = np.sqrt(X.power(2).sum() - 2 * np.sum(U * s * (X @ Vt.T)) + np.sum(s**2))
    return np.array([frobenius, svds(rest, 1, v0=np.ones(min(X.shape)), return_singular_vectors=False)[0]])


def svd_speed(data):
    X = cgpu.load(data / "k1b.svm")
    ratios = [
        svd_errors(X, *svd(X, 20, seed)) / svd_errors(X, *randomized_svd(X, 20, random_state=seed))
        for seed in range(11)
    ]
    time.sleep(0.3)
    ours, theirs = (
        median_seconds(partial(svd, X, 20, 0), 11),
        median_seconds(partial(randomized_svd, X, 20, random_state=0), 11),
    )
    print(
        f"svd: {ours:.3f} s, scikit-learn {theirs:.3f} s; "
        f"error ratios (Frobenius, spectral) {np.median(ratios, axis=0)}"
    )


def leverage():
    for coherent in (False, True):
        A = planted(100_000, 50, 1e6, 0, coherent=coherent)[0]
        exact = np.square(scipy.linalg.qr(A, mode="economic")[0]).sum(axis=1)
        ratios = np.array([leverage_scores(np.hstack([A, A[:, :5]]), seed) / exact for seed in range(11)])
        print(
            f"leverage, rank-deficient, {coherent=}: from {ratios.min():.2f} to {ratios.max():.2f} of the exact scores"
        )


if __name__ == "__main__":
    folder = Path(os.environ["CGPU_DATA"])
    print("well1850:", lstsq(*(cgpu.load(folder / f"mtx/well1850{part}.mtx") for part in ("", "_b")), seed=0))
    for figure in (accuracy, leverage, partial(svd_speed, folder), dense_speed, sparse_speed):
        figure()
