"""Every entry point takes an input as `cgpu.sketch` does."""

import datetime

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from cgpu.estimators import CountGaussProjection, SeparableNMF, SketchedSVC
from tests.helpers import assert_close
from tests.optional import optional

pd = optional("pandas")
pl = optional("polars")
pa = optional("pyarrow")

N, D = 24, 3
PLAIN, LABELS = np.random.default_rng(0).random((N, D)), np.arange(N) % 2
T = cgpu.CountGauss(4, N, seed=0)


def accumulated(X):
    accumulator = cgpu.Accumulator(T, D)
    accumulator.add(X)
    return accumulator.result()


def svc():
    return SketchedSVC(2, random_state=0)


ENTRY_POINTS = {
    "sketch": lambda X: cgpu.sketch(X, 4, seed=0),
    "matmat": T.matmat,
    "adjoint": lambda X: cgpu.CountGauss(N, 30, seed=0).T @ X,
    "accumulator": accumulated,
    "certify": lambda X: np.array([cgpu.certify(T, X).distortion]),
    "Kronecker": lambda X: cgpu.Kronecker(X, [[1]]).toarray(),
    "lstsq A": lambda X: cgpu.linalg.lstsq(X, LABELS, seed=0).x,
    "lstsq b": lambda X: cgpu.linalg.lstsq(PLAIN, X, seed=0).x,
    "svd": lambda X: cgpu.linalg.svd(X, 2, seed=0)[1],
    "leverage": lambda X: cgpu.linalg.leverage_scores(X, seed=0),
    "factorize": lambda X: cgpu.nmf.factorize(X, 2, seed=0).H,
    "projection fit": lambda X: CountGaussProjection(2, random_state=0).fit(X).components_,
    "projection transform": lambda X: CountGaussProjection(2, random_state=0).fit(PLAIN).transform(X),
    "projection inverse": lambda X: CountGaussProjection(D, random_state=0).fit(np.eye(9)).inverse_transform(X),
    "nmf fit": lambda X: SeparableNMF(2, random_state=0).fit(X).components_,
    "nmf transform": lambda X: SeparableNMF(2, random_state=0).fit(PLAIN).transform(X),
    "nmf inverse": lambda X: SeparableNMF(D, random_state=0).fit(PLAIN).inverse_transform(X),
    "svc fit": lambda X: svc().fit(X, LABELS).coef_,
    "svc predict": lambda X: svc().fit(PLAIN, LABELS).decision_function(X),
}

DAYS = [datetime.date(2020, 1, 1 + day) for day in range(N)]
NUMBERS = {"a": PLAIN[:, 0], "b": PLAIN[:, 1]}
MASKED = np.ma.masked_equal(PLAIN, PLAIN[3, 1])
REFUSED = {
    "masked": (MASKED, r"masked values, the first at \(3, 1\)"),
    "masked rows": (list(MASKED), r"\[3\] has masked values"),
    "pandas dates": (pd.DataFrame({**NUMBERS, "when": pd.to_datetime(DAYS)}), "'when' holds dates"),
    "pandas periods": (
        pd.DataFrame({**NUMBERS, "when": pd.PeriodIndex(DAYS, freq="D")}),
        "'when' holds dates",
    ),
    "pandas objects": (pd.DataFrame({**NUMBERS, "when": DAYS}), r"datetime.date\(2020, 1, 1\)"),
    "pandas categories": (
        pd.DataFrame({**NUMBERS, "id": pd.Categorical(LABELS).rename_categories(str)}),
        "'id' holds text or other",
    ),
    "polars dates": (pl.DataFrame({**NUMBERS, "when": DAYS}), "'when' holds dates"),
    "polars durations": (
        pl.DataFrame({**NUMBERS, "when": np.arange(N).astype("m8[ms]")}),
        "'when' holds dates",
    ),
    "polars records": (pl.DataFrame({**NUMBERS, "when": DAYS}).to_struct(), "'when' holds dates"),
    "polars text": (pl.DataFrame({**NUMBERS, "id": ["007"] * N}), "'id' holds text"),
    "arrow dates": (pa.table({**NUMBERS, "when": DAYS}), "'when' holds dates"),
    "durations": (np.ones((N, D), "m8[s]"), "dates or times"),
    "durations as objects": (np.array([[1.0, 2.0, np.timedelta64(3, "ns")]] * N, object), "timedelta64"),
    "digits as text": (np.full((N, D), "1.5", object), "the text '1.5'"),
}


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_what_is_not_numbers_is_refused_by_name(entry):
    for name, (X, message) in REFUSED.items():
        with pytest.raises(ValueError, match=message):
            ENTRY_POINTS[entry](X)
            pytest.fail(f"{name} was accepted")


def repeated(layout, dtype):
    """Many entries in each cell, whose sums wrap around in an integer dtype."""
    rng = np.random.default_rng(1)
    rows, columns = np.sort(rng.integers(0, N, 150)), rng.integers(0, D, 150)
    values = np.ones(150, bool) if dtype == "?" else rng.integers(0, np.iinfo(dtype).max, 150, dtype)
    if layout == "coo":
        return sp.coo_array((values, (rows, columns)), shape=(N, D))
    return sp.csr_array((values, columns, np.searchsorted(rows, np.arange(N + 1))), shape=(N, D))


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize(("layout", "dtype"), [("coo", "?"), ("csr", "u1")])
def test_a_sparse_matrix_means_its_own_toarray(entry, layout, dtype):
    X = repeated(layout, dtype)
    np.testing.assert_allclose(ENTRY_POINTS[entry](X), ENTRY_POINTS[entry](X.toarray()), atol=1e-7)
    assert X.nnz == 150


@pytest.mark.parametrize("layout", ["coo", "csr"])
@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "i4", "i8", "u8"])
@pytest.mark.slow
def test_repeated_entries_on_every_backend(place, layout, dtype):
    X = repeated(layout, dtype)
    assert_close(place.apply(T, X), T.toarray() @ X.toarray())
    assert_close(place.apply(T, X.T, axis=1), X.toarray().T @ T.toarray().T)


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({"class_weight": {0: -1.0, 1: 1}}, None, r"class_weight\[0\] is -1"),
        ({"class_weight": {1: np.nan}}, None, r"class_weight\[1\] is nan"),
        ({"class_weight": {1: np.inf}}, None, r"class_weight\[1\] is inf"),
        ({"class_weight": {1: "2"}}, None, "class_weight must hold numbers"),
        ({}, np.ma.masked_equal(LABELS + 1.0, 2), "sample_weight has masked values"),
        ({}, np.arange(N).astype("m8[s]"), "sample_weight must hold numbers"),
        ({}, LABELS + 1j, "sample_weight must be a dense, real vector"),
        ({}, LABELS - 0.5, r"sample_weight\[0\] is -0.5"),
    ],
)
def test_bad_weights(options, weights, message):
    with pytest.raises(ValueError, match=message):
        svc().set_params(**options).fit(PLAIN, LABELS, weights)
    if weights is not None:
        with pytest.raises(ValueError, match=message):
            svc().fit(PLAIN, LABELS).score(PLAIN, LABELS, weights)


def test_masked_labels_and_angles():
    with pytest.raises(ValueError, match="y has masked values"):
        svc().fit(PLAIN, np.ma.masked_array(LABELS, np.arange(N) == 5))
    with pytest.raises(ValueError, match="solid_angles has masked values"):
        cgpu.nmf.condition_number(np.ma.masked_equal([1, 2, 99], 99))
