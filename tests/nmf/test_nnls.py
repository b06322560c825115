import numpy as np
import pytest
import scipy.optimize

from cgpu.nmf._nnls import nnls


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
        "many columns": rng.random((90, 60)),
    }


@pytest.mark.parametrize("name", problems(np.random.default_rng(0)))
@pytest.mark.parametrize("guessing", [False, True])
def test_residuals_match_scipy(rng, name, guessing):
    A = problems(rng)[name]
    unit = A / np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    mixtures = unit @ (rng.standard_normal((A.shape[1], 60)) + 1).clip(0)
    B = np.column_stack([mixtures, rng.standard_normal((len(A), 60)), np.zeros(len(A))]) * np.logspace(
        -8, 8, 121
    )
    H = nnls(A, B, rng.random((A.shape[1], 121)) < 0.5 if guessing else None)
    best = np.array([np.linalg.norm(unit @ scipy.optimize.nnls(unit, b, maxiter=10_000)[0] - b) for b in B.T])
    assert H.min() >= 0
    assert (np.linalg.norm(A @ H - B, axis=0) <= best + 1e-8 * np.linalg.norm(B, axis=0)).all()
