import numpy as np
import pytest
import scipy.optimize

from cgpu._base.matrix import to_host
from cgpu._passes import backend_of, home_of
from cgpu._passes.dense.nonnegative import nnls
from cgpu.backends._numba import tuning


def problems(rng):
    A = rng.random((30, 8))
    return {
        "tall": A,
        "more columns than rows": rng.random((4, 12)),
        "rank 3": rng.random((30, 3)) @ rng.random((3, 8)),
        "repeated and zero columns": np.column_stack([A, A[:, :3], np.zeros(30)]),
        "columns badly scaled": A * np.logspace(-12, 12, 8),
        "rows badly scaled": A * np.logspace(-4, 4, 30)[:, None],
        "nearly parallel": 1 + 1e-5 * A,
        "signed": rng.standard_normal((20, 10)),
        "many columns": rng.random((90, 56)),
    }


@pytest.fixture(params=["numpy", "numba", "cuda"])
def home(request, monkeypatch):
    monkeypatch.setattr(tuning, "WORTH_COMPILING", 0)
    return home_of((request.getfixturevalue("cupy") if request.param == "cuda" else np).eye(2), request.param)


def solved(home, A, B, guess=None, **options):
    return to_host(
        nnls(
            backend_of(home, home.collect(B)),
            A,
            home.collect(B),
            None if guess is None else home.collect(guess),
            **options,
        )
    )


@pytest.mark.parametrize("name", problems(np.random.default_rng(0)))
@pytest.mark.parametrize("guessing", [False, True])
def test_residuals_match_scipy(rng, home, name, guessing):
    A = problems(rng)[name]
    unit = A / np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    mixtures = unit @ (rng.standard_normal((A.shape[1], 60)) + 1).clip(0)
    B = np.column_stack([mixtures, rng.standard_normal((len(A), 60)), np.zeros(len(A))]) * np.logspace(-8, 8, 121)
    H = solved(home, A, B, rng.random((A.shape[1], 121)) < 0.5 if guessing else None)
    best = np.array([np.linalg.norm(unit @ scipy.optimize.nnls(unit, b, maxiter=10_000)[0] - b) for b in B.T])
    assert H.min() >= 0
    assert (np.linalg.norm(A @ H - B, axis=0) <= best + 1e-8 * np.linalg.norm(B, axis=0)).all()


def by_general_solver(A, b):
    """SLSQP, a general solver of quadratic programs."""
    k = A.shape[1]
    return scipy.optimize.minimize(
        lambda h: (np.square(A @ h - b).sum(), 2 * A.T @ (A @ h - b)),
        np.full(k, 1 / k),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * k,
        constraints=scipy.optimize.LinearConstraint(np.ones(k), 1, 1),
        options={"ftol": 1e-15, "maxiter": 500},
    ).x


@pytest.mark.parametrize("name", ["tall", "more columns than rows", "rank 3", "repeated and zero columns", "signed"])
@pytest.mark.parametrize("scale", [1, 1e-60, 1e60])
def test_weights_that_sum_to_one_match_a_general_solver(rng, home, name, scale):
    A = problems(rng)[name]
    inside = A @ rng.dirichlet(np.full(A.shape[1], 0.3), 8).T
    B = np.column_stack([inside, 3 * inside, rng.standard_normal((len(A), 8)), np.zeros(len(A)), A[:, 1]])
    H = solved(home, scale * A, scale * B, sum_to_one=True)
    best = np.column_stack([by_general_solver(A, b) for b in B.T])
    assert H.min() >= 0 and np.abs(H.sum(axis=0) - 1).max() < 1e-14
    np.testing.assert_allclose(A @ H, A @ best, atol=1e-5)
    slopes = A.T @ (B - A @ H)  # at the optimum, no variable's exceeds that of those in use
    assert (slopes.max(axis=0) - (slopes * H).sum(axis=0)).max() < 1e-11
