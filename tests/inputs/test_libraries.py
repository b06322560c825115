"""Each library's matrices, made with the library itself."""

import array
import collections

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.preprocessing import StandardScaler

import cgpu
from cgpu._base import chunked
from cgpu._base.chunked import Chunked
from cgpu._inputs import as_matrix
from cgpu.estimators import CountGaussProjection
from cgpu.linalg import lstsq
from tests.helpers import assert_close
from tests.optional import optional

anndata = optional("anndata")
da = optional("dask.array")
dd = optional("dask.dataframe")
h5py = optional("h5py")
pd = optional("pandas")
pl = optional("polars")
pa = optional("pyarrow")
sparse = optional("sparse")
xr = optional("xarray")
zarr = optional("zarr")

rng = np.random.default_rng(0)
X = rng.random((60, 5)) * (rng.random((60, 5)) < 0.5)
FORTRAN, CSR = np.asfortranarray(X), sp.csr_array(X)
NAMED = dict(zip("abcde", FORTRAN.T, strict=True))
T = cgpu.CountGauss(4, 60, seed=0)


class OnlyArrow:
    """A frame of some other library."""

    def __init__(self, table):
        self.__arrow_c_stream__ = table.__arrow_c_stream__


def backed(folder, matrix):
    anndata.AnnData(matrix).write_h5ad(folder / "X.h5ad")
    return anndata.read_h5ad(folder / "X.h5ad", backed="r")


def from_netcdf(folder):
    xr.DataArray(X).to_netcdf(folder / "X.nc", engine="scipy")
    return xr.open_dataarray(folder / "X.nc")


# Each with the array whose memory it must share.
VIEWS = {
    "pandas": (lambda: pd.DataFrame(FORTRAN, copy=False), FORTRAN),
    "xarray": (lambda: xr.DataArray(X), X),
    "AnnData": (lambda: anndata.AnnData(X), X),
    "AnnData, sparse": (lambda: anndata.AnnData(CSR), CSR.data),
    "pydata GCXS": (lambda: sparse.GCXS((CSR.data, CSR.indices, CSR.indptr), X.shape, (0,)), CSR.data),
    "Arrow lists": (lambda: pa.FixedSizeListArray.from_arrays(X.ravel(), 5), X),
    "Arrow tensors": (lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(X), X),
    "Arrow Tensor": (lambda: pa.Tensor.from_numpy(X), X),
    "polars lists": (lambda: pl.Series(X).to_frame(), X),
    "buffer": (lambda: memoryview(X), X),
}
DENSE = {
    "polars": lambda _: pl.DataFrame(NAMED),
    "Arrow table": lambda _: pa.concat_tables([pa.table(NAMED)[:7], pa.table(NAMED)[7:]]),
    "Arrow batch": lambda _: pa.record_batch(NAMED),
    "Arrow stream": lambda _: OnlyArrow(pa.table(NAMED)),
    "pandas on Arrow": lambda _: pd.DataFrame(NAMED).astype("float64[pyarrow]"),
    "pandas, another fill": lambda _: pd.DataFrame(X).astype(pd.SparseDtype(float, X[X > 0][0])),
    "sequences": lambda _: collections.deque(array.array("d", row) for row in X),
}
SPARSE = {
    "pandas": lambda _: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "pandas, mixed": lambda _: pd.DataFrame(X).astype(dict.fromkeys(range(4), pd.SparseDtype(float, 0))),
    "pydata COO": lambda _: sparse.COO.from_numpy(X),
    "pydata DOK": lambda _: sparse.DOK.from_numpy(X),
    "pydata GCXS, by columns": lambda _: sparse.GCXS.from_numpy(X, compressed_axes=(1,)),
    "xarray": lambda _: xr.DataArray(sparse.COO.from_numpy(X)),
    "AnnData view": lambda _: anndata.AnnData(sp.vstack([CSR, CSR], "csr"))[60:],
}
CHUNKED = {
    "h5py": lambda folder: h5py.File(folder / "X.h5", "w").create_dataset("X", data=X),
    "Zarr": lambda folder: zarr.create_array(folder / "X", data=X, chunks=(25, 2)),
    "Zarr, by columns": lambda folder: zarr.create_array(folder / "X", data=X, chunks=(60, 1)),
    "AnnData, backed": lambda folder: backed(folder, X),
    "AnnData, backed CSR": lambda folder: backed(folder, sp.csr_matrix(X)),
    "AnnData, backed CSC": lambda folder: backed(folder, sp.csc_matrix(X)),
    "xarray on Dask": lambda _: xr.DataArray(X).chunk(23),
    "xarray on a file": from_netcdf,
    "Dask frame": lambda _: dd.from_pandas(pd.DataFrame(NAMED).astype({"a": "Float64"}), npartitions=3),
    "Dask on pydata": lambda _: da.from_array(X, (23, 3)).map_blocks(sparse.COO),
}


def check(given):
    assert_close(np.asarray(T @ given), T.toarray() @ X)
    np.testing.assert_allclose(lstsq(given, X @ np.arange(5), seed=0).x, np.arange(5), atol=1e-12)
    projected = CountGaussProjection(3, random_state=0).fit_transform(given)
    assert type(projected) is np.ndarray
    assert_close(projected, X @ cgpu.CountGauss(3, 5, seed=0).toarray().T)


@pytest.mark.parametrize("name", VIEWS)
def test_no_copy_is_made(name):
    make, memory = VIEWS[name]
    assert np.shares_memory(as_matrix(make()).matrix.values, memory)
    check(make())


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        pytest.param(make, kind, id=f"{kind}: {name}")
        for kind, makers in {"dense": DENSE, "sparse": SPARSE, "chunked": CHUNKED}.items()
        for name, make in makers.items()
    ],
)
def test_sparse_stays_sparse_and_chunked_is_not_gathered(make, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(chunked, "PART_ENTRIES", 50)
    given = make(tmp_path)
    matrix = as_matrix(given).matrix
    assert kind == ("chunked" if isinstance(matrix, Chunked) else "sparse" if matrix.sparse else "dense")
    check(given)


def test_only_dasks_own_types_give_lazy_products():
    assert type(T @ xr.DataArray(X).chunk(23)) is np.ndarray
    assert isinstance(T @ dd.from_pandas(pd.DataFrame(X), npartitions=2), da.Array)


def test_vectors(tmp_path):
    x = X[:, 0].copy()
    stored = zarr.create_array(tmp_path / "x", data=x, chunks=(7,))
    lazy = dd.from_pandas(pd.Series(x), npartitions=2)
    for vector in (pl.Series(x), pa.array(x), pa.chunked_array([x[:9], x[9:]]), sparse.COO(x), stored, lazy):
        assert_close(np.asarray(T @ vector), T.toarray() @ x)
        np.testing.assert_allclose(lstsq(X, vector, seed=0).x, np.eye(5)[0], atol=1e-12)


@pytest.mark.parametrize("frame", [pl.DataFrame(NAMED), dd.from_pandas(pd.DataFrame(NAMED), npartitions=2)])
def test_estimators_keep_the_names_of_features(frame):
    if isinstance(frame, pl.DataFrame) and not hasattr(StandardScaler().fit(frame), "feature_names_in_"):
        pytest.skip("this scikit-learn can't read the column names of this Polars")
    assert CountGaussProjection(2).fit(frame).feature_names_in_.tolist() == list("abcde")


def test_the_cuda_array_interface(cupy):
    device_X = cupy.asarray(X)
    foreign = type("Foreign", (), {"__cuda_array_interface__": device_X.__cuda_array_interface__})()
    assert as_matrix(foreign).matrix.values.data.ptr == device_X.data.ptr
    assert_close((T @ foreign).get(), T.toarray() @ X)


class Cells:
    """Has a length and items, like JAX's BCOO."""

    def __len__(self):
        return 60

    def __getitem__(self, key):
        raise AssertionError("it was read cell by cell")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (Cells(), "not .*test_libraries.Cells"),
        ([Cells()], "not .*test_libraries.Cells"),
        ({"a": 1}, "not dict"),
        (iter(X), "not iterator"),
        (pl.LazyFrame(NAMED), r"collect\(\)"),
        (xr.Dataset({"air": xr.DataArray(X)}), "choose one of its variables, .'air'"),
        (anndata.AnnData(shape=(60, 5)), "without a matrix X"),
        (sparse.COO.from_numpy(X, fill_value=1), "fill value 1"),
        (pd.DataFrame(np.where(X, X, np.nan)).astype(pd.SparseDtype(float)), "NaN at row"),
        (pl.DataFrame({"a": [None, *range(59)]}), "NaN at row 0"),
        (pa.table({"a": [True] * 59 + [None]}), "NaN at row 59"),
        (dd.from_pandas(pd.DataFrame({"day": np.zeros(60, "M8[s]")}), npartitions=2), "'day' holds dates"),
        (xr.DataArray(np.zeros(60, "M8[ns]")), "dates or times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_anything_else_is_refused_by_name(given, message):
    with pytest.raises(ValueError, match=message):
        T @ given
