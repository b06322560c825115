"""Every algorithm in every home gives the answer that it gives in memory."""

import functools
import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from bench.homes import mixtures
from cgpu._base.matrix import to_host
from cgpu._base.optional import is_instance
from cgpu._inputs import as_matrix
from cgpu._passes.views import standardised
from cgpu.estimators import (
    NMF,
    PCA,
    ConsensusNMF,
    CountGaussProjection,
    FourierFeatures,
    SeparableNMF,
    SketchedPCA,
    SketchedSVC,
    TruncatedSVD,
)
from cgpu.linalg import _embedding, _leverage, interpolative, leverage_scores, lstsq, svd
from cgpu.linalg._svd import directions as _directions
from cgpu.nmf import choose_rank, factorize
from cgpu.nmf._anchors import cloud as _cloud
from tests.files.writers import WRITERS
from tests.optional import optional
from tests.places import PLACES

da = optional("dask.array")
h5py = optional("h5py")

pytestmark = pytest.mark.filterwarnings("ignore:the votes show no clear drop", "ignore:svd stopped short")

N, D = 420, 11
X = mixtures(N, D, 3, noise=0.05) * (np.random.default_rng(1).random((N, 1)) < 0.9)
X[:, -1] = 2 * X[:, -2]
B = np.column_stack([np.cos(np.arange(N)), X[:, 0]])
UNEVEN = ((1, 250, 0, 169), (7, 4))


def accumulated(X):
    accumulator = cgpu.Accumulator(cgpu.CountGauss(5, N + 3, seed=0), D)
    accumulator.add(X, 3)
    return [accumulator.result()]


def products(X):
    left, right = cgpu.CountGauss(6, N, seed=0, nonzeros=2), cgpu.Gaussian(D, D + 4, seed=0)
    return [
        left @ X,
        right[:, 4:].apply(X, axis=1),
        right.T.apply(X, axis=1),
        cgpu.CountSketch(N, 9, seed=0).T @ X,
    ]


def solved(A, b, **options):
    fit = lstsq(A, b, seed=0, **options)
    return [fit.x, fit.residual_norm, fit.converged]


def factorized(X, k, *methods, **options):
    result = factorize(X, k, *methods, seed=0, **options)
    return [result.anchors, result.W, result.H, result.relative_error]


def projected(X):
    model = CountGaussProjection(D, random_state=0)
    return [model.fit_transform(X), model.inverse_transform(X)]


def by_lanczos(X):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_directions, "_gram_pays", lambda *_: False)
        patch.setattr(standardised, "_HARMLESS", 0)
        patch.setattr(standardised, "_LARGE_MEAN", 2)
        transposed = as_matrix(X).matrix.T
        return [*svd(X, 1, 0, tol=1e-13, center=True, oversampling=0), *svd(transposed, 2, 0, center=True)]


def general_nmf(X, loss, **options):
    model = NMF(2, beta_loss=loss, init="random", tol=0, max_iter=3, random_state=0, **options)
    return [model.fit_transform(X), model.components_, model.reconstruction_err_]


def normalised_rank(X):
    return [choose_rank(cgpu.log_normalize(X, 10), [1, 2], seed=0).errors.round(2)]


def consensus(X):
    model = ConsensusNMF(2, n_init=3, tol=0, max_iter=3, random_state=0)
    return [model.fit_transform(X), model.components_, model.errors_]


def drop_ins(X):
    models = TruncatedSVD(2), PCA(2, scale=True, max_value=1.5), FourierFeatures(gamma="scale", n_components=3)
    return [model.set_params(random_state=0).fit_transform(X) for model in models]


def principal(X):
    model = SketchedPCA(3, whiten=True, random_state=0)
    return [model.fit_transform(X), model.components_, model.explained_variance_ratio_, model.transform(X)]


def unmixed(X):
    model = SeparableNMF(3, selection="spa", random_state=0)
    return [model.fit_transform(X), model.components_, model.transform(X)]


def classified(X, size=6, **options):
    model = SketchedSVC(size, C=0.01, solver="liblinear", tol=1e-9, random_state=0, **options).fit(X, B[:, 1] > 0.5)
    return [model.decision_function(X)]


ALGORITHMS = {
    "NMF": lambda X: general_nmf(X, "frobenius"),
    "NMF of counts": lambda X: general_nmf(X, "kullback-leibler"),
    "consensus": consensus,
    "rank of normalised X": normalised_rank,
    "drop-ins": drop_ins,
    "products": products,
    "accumulator": accumulated,
    "certify": lambda X: list(vars(cgpu.certify(cgpu.CountGauss(20, N, seed=0), X)).values()),
    "certify, many buckets": lambda X: list(
        vars(cgpu.certify(cgpu.CountGauss(20, N, 2**21, 0, nonzeros=12), X)).values()
    ),
    "svd": lambda X: svd(X, 3, seed=0),
    "svd, few passes": lambda X: svd(X, 3, seed=0, center=True, oversampling=2, iterations=1),
    "svd, wide": lambda X: svd(as_matrix(X).matrix.T, 3, seed=0, center=True),
    "svd, Lanczos": by_lanczos,
    "pca": principal,
    "svd, scaled": lambda X: [*svd(X, 3, 0, center=True, scale=True), *svd(as_matrix(X).matrix.T, 2, 0, scale=True)],
    "interpolative": lambda X: interpolative(X, 3, seed=0),
    "lstsq, normal": lambda X: solved(X, B, ridge=0.1),
    "lstsq": lambda X: solved(X, B),
    "lstsq, approximate": lambda X: solved(X, B[:, 0], approximate=True, ridge=0.1),
    "lstsq, wide": lambda X: solved(as_matrix(X).matrix.T, np.arange(D)),
    "leverage": lambda X: [leverage_scores(X, seed=0), leverage_scores(as_matrix(X).matrix.T)],
    "nmf": lambda X: factorized(X, 3),
    "nmf, votes": lambda X: factorized(X, 3, "votes", "countgauss", 20),
    "nmf, k unknown": lambda X: factorized(X, None, "votes")[:1],
    "nmf, smooth": lambda X: factorized(X, 2, "smooth", "power"),
    "nmf, qr": lambda X: factorized(X, 3, "spa", "qr"),
    "nmf, uncompressed": lambda X: factorized(X, 2, "xray", None),
    "projection": projected,
    "separable": unmixed,
    "svc": classified,
    "svc, refined": lambda X: classified(X, 16, refine=True),
    "nmf, refined": lambda X: factorized(X, 2, refine=True, sum_to_one=True),
}


def scanned(format_):
    def home(folder, request):
        WRITERS[format_](folder / "X", X)
        return cgpu.scan(folder / "X")

    return home


def in_tiles(folder, request):
    file = h5py.File(folder / "X.h5", "w")
    request.addfinalizer(file.close)
    return file.create_dataset("X", data=X, chunks=(400, 4))


def on_a_cluster(form, chunks):
    def home(folder, request):
        request.getfixturevalue("on_cluster")
        return da.from_array(X, chunks).map_blocks(form, meta=form(np.ones((1, 1))))

    return home


def on_a_device(form):
    def home(folder, request):
        request.getfixturevalue("cupy")
        return PLACES["cuda"].put(form(X))

    return home


def sent_to_a_device(base, in_pieces=False):
    """A host matrix or a file under CGPU_BACKEND=cuda. `in_pieces`, the device seems to have room for a part of it."""

    def home(folder, request):
        request.getfixturevalue("cupy")
        patch = request.getfixturevalue("monkeypatch")
        patch.setenv("CGPU_BACKEND", "cuda")
        if in_pieces:
            patch.setattr("cgpu.backends._cuda.runtime.residency.free_bytes", lambda: X.nbytes * 3 // 4)
            patch.setattr("cgpu.backends._cuda.tuning.PIECES_IN_FREE_MEMORY", 2)
        return base(folder, request)

    return home


HOMES = {
    "uploaded": sent_to_a_device(lambda *_: X),
    "uploaded, mtx": sent_to_a_device(scanned("mtx")),
    "uploaded, h5py in tiles": sent_to_a_device(in_tiles),
    "uploaded in part": sent_to_a_device(lambda *_: X, in_pieces=True),
    "uploaded in part, CSC": sent_to_a_device(lambda *_: sp.csc_array(X), in_pieces=True),
    "uploaded in part, npy, Fortran": sent_to_a_device(scanned("npy, Fortran"), in_pieces=True),
    "uploaded in part, mtx": sent_to_a_device(scanned("mtx"), in_pieces=True),
    "sparse": lambda *_: sp.csc_array(X),
    "device": on_a_device(np.asarray),
    "device, sparse": on_a_device(sp.csr_array),
    **{name: scanned(name) for name in ("npy", "npy, Fortran", "svmlight", "mtx", "h5ad, csc")},
    "h5py in tiles": in_tiles,
    "Dask": on_a_cluster(np.asarray, UNEVEN),
    "Dask, sparse rows": on_a_cluster(sp.csr_array, (UNEVEN[0], D)),
}


@pytest.fixture(autouse=True)
def treat_small_problems_as_large(monkeypatch, small_parts):
    monkeypatch.setattr(_embedding, "_WORTH_SKETCHING", 0)
    monkeypatch.setattr("cgpu._svm.factorised._MOST_CELLS", 0)
    monkeypatch.setattr(_cloud, "_SMALL_WORK", 0)
    monkeypatch.setattr(_leverage, "_LEAST_ROWS", 0)
    monkeypatch.setattr(_leverage, "_OVERSAMPLING", 9)


@functools.cache
def in_memory(algorithm):
    return ALGORITHMS[algorithm](X)


def case(home, algorithm):
    is_slow = home.startswith(("Dask", "device")) and algorithm not in ("products", "certify", "svd", "nmf")
    return pytest.param(home, algorithm, marks=[pytest.mark.slow] * is_slow)


CASES = [case(home, each) for home in HOMES for each in ALGORITHMS if not home.startswith("uploaded")]
# Each algorithm takes one of the sources that go up whole, and one of those that go up in part.
for in_part in (False, True):
    sources = [home for home in HOMES if home.startswith("uploaded") and ("in part" in home) == in_part]
    CASES += list(zip(itertools.cycle(sources), ALGORITHMS))


@pytest.mark.parametrize(("home", "algorithm"), CASES)
def test_the_answer_is_that_in_memory(home, algorithm, tmp_path, request):
    in_memory(algorithm)  # before the home can choose another backend
    results = ALGORITHMS[algorithm](HOMES[home](tmp_path, request))
    for place, (result, expected) in enumerate(zip(results, in_memory(algorithm), strict=True)):
        is_lazy = home.startswith("Dask") and algorithm == "products" and place < 2
        assert is_instance(result, "dask.array", "Array") == is_lazy
        assert home.startswith("device") or is_lazy or type(result) is type(expected)
        result = to_host(result) if hasattr(result, "get") else np.asarray(result)
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-9 * max(1, np.abs(expected).max()))


@pytest.mark.parametrize("home", HOMES)
def test_a_nan_is_found_by_its_place_in_the_whole(home, tmp_path, request, monkeypatch):
    spoilt = X.copy()
    spoilt[400, 8] = np.nan
    monkeypatch.setitem(globals(), "X", spoilt)
    monkeypatch.setattr("sklearn.datasets._svmlight_format_io.check_array", lambda array, **_: array)
    matrix = HOMES[home](tmp_path, request)
    for algorithm in ("accumulator", "certify", "lstsq", "nmf", "separable"):
        row = 403 if algorithm == "accumulator" else 400
        with pytest.raises(ValueError, match=f"NaN at row {row}, column 8"):
            ALGORITHMS[algorithm](matrix)
    for loss in ("frobenius", "kullback-leibler"):
        found, expected = (general_nmf(each, loss, nan_policy="omit")[1] for each in (matrix, spoilt))
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_kronecker_product_is_a_matrix_like_any_other():
    K, explicit = cgpu.Kronecker(X[:30, :3], X[30:44, :2]), np.kron(X[:30, :3], X[30:44, :2])
    np.testing.assert_allclose(svd(K, 2, seed=0)[1], np.linalg.svd(explicit)[1][:2])
    np.testing.assert_allclose(lstsq(K, B, seed=0).x, np.linalg.lstsq(explicit, B)[0])
