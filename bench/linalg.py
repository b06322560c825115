"""The linear algebra that the whole jobs leave out: python -m bench linalg [FIGURE ...]. It needs CGPU_DATA."""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.linalg.interpolative
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from bench.cases import corpus, random_csr
from bench.timing import compare, run_chosen
from cgpu.linalg import interpolative, leverage_scores, lstsq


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


def by_normal_equations(A, b):
    gram = A.T @ A
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram.toarray() if sp.issparse(gram) else gram), A.T @ b)


def _tall_sparse(condition=1):
    """Scaled columns, each pair of which is then rotated, so that scaling them back does not mend the condition."""
    rng = np.random.default_rng(0)
    if condition == 1:
        return random_csr(rng.poisson(10, 2_000_000), 256)
    A = sp.csr_array(random_csr(rng.poisson(5, 2_000_000), 256) * np.geomspace(1, 1 / condition, 256))
    return sp.csr_array(A[:, rng.permutation(256)] @ sp.block_diag([np.array([[0.6, 0.8], [-0.8, 0.6]])] * 128))


def sparse_lstsq():
    for condition, steps in ((1, None), (1e6, 200)):
        A = _tall_sparse(condition)
        b = np.random.default_rng(1).standard_normal(A.shape[0])
        calls = {
            "cgpu": lambda A=A, b=b: lstsq(A, b, 0).x,
            "lsmr": lambda A=A, b=b, steps=steps: lsmr(A, b, atol=1e-14, btol=1e-14, conlim=0, maxiter=steps)[0],
        }
        size = np.linalg.norm(A.T @ b)
        compare(
            f"lstsq, sparse, condition {condition:g}",
            calls,
            lambda x, A=A, b=b, size=size: np.linalg.norm(A.T @ (b - A @ x)) / size,
        )


def _blockwise_leverage(A):
    basis = scipy.linalg.inv(scipy.linalg.cholesky((A.T @ A).toarray()))
    blocks = (A[top : top + 4096] @ basis for top in range(0, A.shape[0], 4096))
    return np.concatenate([np.einsum("ij,ij->i", block, block) for block in blocks])


def leverage():
    A = _tall_sparse()
    calls = {"cgpu": partial(leverage_scores, A, 0), "SciPy": partial(_blockwise_leverage, A)}
    exact = calls["SciPy"]() + 1e-300
    compare("leverage, sparse", calls, lambda scores: np.abs((scores + 1e-300) / exact - 1).max())
    for coherent in (False, True):
        A = planted(100_000, 50, 1e6, 0, coherent=coherent)[0]
        exact = np.square(scipy.linalg.qr(A, mode="economic")[0]).sum(axis=1)
        ratios = np.array([leverage_scores(np.hstack([A, A[:, :5]]), seed) / exact for seed in range(11)])
        print(f"leverage, dense, rank-deficient, {coherent=}: {ratios.min():.2f} to {ratios.max():.2f} of the exact")


def scipy_interpolative(A, k):
    order, weights = scipy.linalg.interpolative.interp_decomp(A, k, rand=False)
    return order[:k], scipy.linalg.interpolative.reconstruct_interp_matrix(order, weights)


def columns():
    for name in ("k1b", "classic3"):
        X = corpus(name)[0]
        A = X.toarray()
        calls = {"cgpu": partial(interpolative, X, 40, 0), "SciPy": partial(scipy_interpolative, A, 40)}
        compare(
            f"interpolative, {name}",
            calls,
            lambda found, A=A: np.linalg.norm(A - A[:, found[0]] @ found[1]) / np.linalg.norm(A),
            turns=3,
        )


if __name__ == "__main__":
    run_chosen([accuracy, sparse_lstsq, leverage, columns])
