"""Every backend against the explicit matrix, over every kind of input."""

import copy
import functools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import cgpu
from cgpu.backends._numpy import explicit_countsketch
from tests.helpers import assert_close, dense, random_sparse
from tests.optional import optional

pd = optional("pandas")

N, D = 300, 21

OPERATORS = {
    "few buckets": lambda n: cgpu.CountGauss(9, n, buckets=13, seed=1),
    "default": lambda n: cgpu.CountGauss(37, n, seed=2),
    "huge B": lambda n: cgpu.CountGauss(70, n, buckets=2**45, seed=3, normalize=False),
    "stacked, few buckets": lambda n: cgpu.CountGauss(9, n, buckets=14, seed=7, nonzeros=4),
    "stacked, many buckets": lambda n: cgpu.CountGauss(67, n + 2, buckets=700, seed=8, nonzeros=3)[:, 2:],
    "countsketch": lambda n: cgpu.CountSketch(17, n, seed=4),
    "stacked": lambda n: cgpu.CountSketch(23, n + 5, nonzeros=3, seed=5)[:, 5:],
    "gaussian": lambda n: cgpu.Gaussian(6, n + 7, seed=6)[:, 7:],
}


def values(dtype=np.float64, shape=(N, D)):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape) * (rng.random(shape) < 0.4)
    if np.dtype(dtype).kind == "c":
        return (X + 1j * X[::-1]).astype(dtype)
    if np.dtype(dtype).kind in "iu":  # the type's extremes, whose sums overflow it
        return np.where(X > 0, np.array(np.iinfo(dtype).max, dtype), np.array(np.iinfo(dtype).min, dtype))
    return (X * 1e4).astype(dtype)


def read_only(X):
    X.flags.writeable = False
    return X


def with_slack():
    X = random_sparse(N, D, 900)
    X.data, X.indices = np.append(X.data, np.nan), np.append(X.indices, np.int32(10**6))
    return X


def with_strided_values():
    X = random_sparse(N, D, 900, "csc")
    X.data = np.repeat(X.data, 2)[::2]
    return X


def unaligned_sparse(layout):
    """As a Dask worker receives it."""
    X = random_sparse(N, D, 900, layout)
    for name in ("data", "indices", "indptr"):
        setattr(X, name, np.frombuffer(b"x" + getattr(X, name).tobytes(), getattr(X, name).dtype, offset=1))
    return X


INPUTS = {
    "C": values,
    "Fortran": lambda: np.asfortranarray(values()),
    "column block": lambda: values(shape=(N, 50))[:, 3:22],
    "row block of Fortran": lambda: np.asfortranarray(values(shape=(N + 9, D)))[4:-5],
    "strided": lambda: values(shape=(2 * N, 3 * D))[::2, ::3],
    "reversed": lambda: values()[::-1, ::-1],
    "broadcast": lambda: np.broadcast_to(np.arange(float(D)), (N, D)),
    "read-only": lambda: read_only(values()),
    "big-endian": lambda: values().astype(">f8"),
    "unaligned": lambda: np.frombuffer(b"x" + values().tobytes(), offset=1).reshape(N, D),
    "one column": lambda: values(shape=(N, 1)),
    "one row": lambda: values(shape=(1, D)),
    "list": lambda: values().tolist(),
    "DataFrame": lambda: pd.DataFrame(values()),
    "mixed DataFrame": lambda: pd.DataFrame(values()).astype({0: "bool", 1: "int32", 2: "Float64"}),
    "unmasked": lambda: np.ma.array(values()),
    "unaligned CSR": lambda: unaligned_sparse("csr"),
    "unaligned CSC": lambda: unaligned_sparse("csc"),
    "slack": with_slack,
    "strided values": with_strided_values,
    "no entries": lambda: sp.csr_array((N, D)),
    "very sparse": lambda: random_sparse(N, 400, 30),
    "one long row": lambda: sp.csr_array(np.outer(np.arange(N) == 7, np.arange(700.0))),
}
for layout in ("csr", "csc", "coo"):
    for index in (np.int32, np.int64):
        INPUTS[f"{layout} {index.__name__} duplicates"] = functools.partial(
            random_sparse, N, D, 2500, layout, index=index
        )
for layout in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok"):
    for family in ("array", "matrix"):
        INPUTS[f"{layout}_{family}"] = lambda name=f"{layout}_{family}": getattr(sp, name)(values(shape=(60, 12)))

RESULT_DTYPES = {
    **dict.fromkeys(["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f8", "g"], "f8"),
    **{"f2": "f4", "f4": "f4", "c8": "c8", "c16": "c16"},
}


@pytest.fixture(params=OPERATORS)
def make(request):
    return OPERATORS[request.param]


def explicit(T):
    """T's entries from the plain NumPy generator, whichever backend is the default."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CGPU_BACKEND", "numpy")
        return T.toarray()


def as_floats(X):
    X = copy.deepcopy(X)
    if sp.issparse(X) and X.format == "csr":
        X.prune()
    return dense(X).astype(float)


@pytest.mark.parametrize("name", INPUTS)
def test_both_products_match_the_explicit_matrix(place, name):
    X = INPUTS[name]()
    plain = as_floats(X)
    for make in OPERATORS.values():
        left, right = make(plain.shape[0]), make(plain.shape[1])
        assert_close(place.apply(left, X), explicit(left) @ plain)
        assert_close(place.apply(right, X, axis=1), plain @ explicit(right).T)
    np.testing.assert_array_equal(as_floats(X), plain)


@pytest.mark.parametrize("dtype", RESULT_DTYPES)
@pytest.mark.parametrize("layout", ["C", "F", "csr", "csc", "coo"])
@pytest.mark.slow
def test_dtypes_are_kept_or_widened(place, dtype, layout):
    plain = values(dtype)
    if layout in "CF":
        X = np.asarray(plain, order=layout)
    else:
        X = getattr(sp, f"{layout}_array")(plain.astype(RESULT_DTYPES[dtype]))
        X.data = plain[X.tocoo().coords]
    for name in ("few buckets", "huge B"):
        T = OPERATORS[name](N)
        result = place.apply(T, X)
        assert result.dtype == RESULT_DTYPES[dtype]
        assert_close(result, explicit(T) @ plain.astype(complex if dtype[0] == "c" else float))


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_adjoint(place, make, form, dtype):
    T = make(N)
    Y = values(dtype, (T.shape[0], 11))
    result = place.apply(T.T, form(Y))
    assert result.dtype == dtype
    assert_close(result, explicit(T).T @ Y)


def test_vectors(place, make):
    T, x = make(N), values()[:, 0]
    for vector in (x, x.tolist(), pd.Series(x), sp.coo_array(x)):
        assert_close(place.apply(T, vector), explicit(T) @ x)
    assert_close(place.apply(T, x, axis=1), explicit(T) @ x)
    assert_close(place.apply(T.T, x[: T.shape[0]]), explicit(T).T @ x[: T.shape[0]])


@pytest.mark.parametrize("shape", [(0, 4), (4, 0), (0, 0)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_array])
def test_empty_shapes(place, make, shape, form):
    T = make(shape[0])
    result = place.apply(T, form(np.zeros(shape, np.float32)))
    np.testing.assert_array_equal(result, np.zeros((T.shape[0], shape[1]), np.float32), strict=True)
    assert place.apply(T.T, np.ones((T.shape[0], 2))).shape == (shape[0], 2)


def test_memory_mapped_input(place, make, tmp_path):
    np.save(tmp_path / "X.npy", values())
    T = make(N)
    assert_close(place.apply(T, np.load(tmp_path / "X.npy", mmap_mode="r")), explicit(T) @ values())


@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_hashed_features_cost_only_what_they_touch(place, make, layout):
    n = 2**62 - 7
    features, weights = np.array([0, 2**32 + 1, 2**53 + 1, n - 1]), np.array([1.0, -2, 3, 5])
    X = sp.csr_array((weights, features, [0, 1, 4]), shape=(2, n)).asformat(layout)
    T = make(n)
    terms = [weight * explicit(T[:, j : j + 1])[:, 0] for j, weight in zip(features, weights, strict=True)]
    assert_close(place.apply(T, X, axis=1), np.array([terms[0], sum(terms[1:])]))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_buffers_are_untouched(place, make, layout):
    X = place.put(random_sparse(N, D, 2500, layout))
    names = ("data", "row", "col") if layout == "coo" else ("data", "indices", "indptr")
    before = [getattr(X, name).tolist() for name in names]
    make(N).apply(X, backend=place.backend)
    assert [getattr(X, name).tolist() for name in names] == before


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_backend_makes_the_same_entries_to_the_bit(place, dtype):
    T = cgpu.CountGauss(131, 2**40 + 40, buckets=2**50, seed=2**64 - 1, normalize=False)[:, 2**40 :]
    for identity in (np.eye(40, dtype=dtype), sp.eye_array(40, dtype=dtype, format="csc")):
        np.testing.assert_array_equal(place.apply(T, identity), explicit(T))


@pytest.mark.parametrize(
    "name", ["C", "Fortran", "csr int32 duplicates", "csc int64 duplicates", "coo int32 duplicates"]
)
def test_deterministic_mode_is_as_accurate(place, make, name):
    X, T = INPUTS[name](), make(N)
    assert_close(place.apply(T, X, deterministic=True), explicit(T) @ dense(X))


@pytest.mark.parametrize(("m", "buckets", "nonzeros"), [(1, 5, 5), (33, 50, 16), (130, 4001, 7), (6, 2**50, 2)])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dense"])
def test_several_nonzeros_give_the_product_of_the_factors(place, m, buckets, nonzeros, layout):
    T = cgpu.CountGauss(m, 90, buckets, seed=1, nonzeros=nonzeros)
    S = explicit_countsketch(T.countsketch._recipe, 90)
    terms = S.data[:, None] * T.gaussian._recipe.columns(S.indices, np.dtype(float))
    product = terms.reshape(90, nonzeros, m).sum(axis=1).T
    assert_close(explicit(T), product)
    for count in (20, 900):
        X = random_sparse(90, 30, count, "csr" if layout == "dense" else layout)
        assert_close(place.apply(T, X.toarray() if layout == "dense" else X), product @ X)


def test_random_shapes_and_blocks(place):
    @given(
        st.integers(1, 200), st.integers(1, 40), st.integers(1, 80), st.integers(1, 400), st.integers(0, 2**64 - 1),
        st.sampled_from(["csr", "csc", "coo", "dense"]), st.floats(0, 1), st.floats(0, 1),
    )  # fmt: skip
    def check(n, d, m, buckets, seed, layout, density, cut):
        X = random_sparse(n, d, int(density * n * d), seed=seed)
        T, cut = cgpu.CountGauss(m, n, buckets, seed), int(cut * n)
        top, bottom = (part.toarray() if layout == "dense" else part.asformat(layout) for part in (X[:cut], X[cut:]))
        assert_close(place.apply(T[:, :cut], top) + place.apply(T[:, cut:], bottom), explicit(T) @ X.toarray())

    check()
