"""A chain of lazy selections, on both axes, gives what the same library gives eagerly."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cgpu
from cgpu._base import chunked
from tests.helpers import assert_close, dense
from tests.optional import optional

anndata = optional("anndata")
da = optional("dask.array")
dd = optional("dask.dataframe")
h5py = optional("h5py")
pd = optional("pandas")
xr = optional("xarray")
zarr = optional("zarr")

X = np.random.default_rng(0).integers(0, 3, (23, 17)) * np.random.default_rng(1).random((23, 17))
FORMS = {"dense": np.asarray, "csr": sp.csr_matrix, "csc": sp.csc_matrix}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(chunked, "PART_ENTRIES", 60)


def selection(data, size, may_repeat=True):
    """One that is not empty: a slice, a mask, or positions in any order."""
    first = data.draw(st.integers(0, size - 1))
    positions = np.array(data.draw(st.lists(st.integers(0, size - 1), min_size=1, unique=not may_repeat)))
    choices = [slice(None), slice(first, None, 2), slice(first, None, -1), positions, positions - size]
    return data.draw(st.sampled_from([*choices, np.isin(np.arange(size), positions)]))


def assert_same_matrix(lazy, eager):
    eager = dense(eager)
    for axis, size in enumerate(eager.shape):
        T = cgpu.Gaussian(3, size, seed=0)
        assert_close(np.asarray(T.apply(lazy, axis, "numpy")), T.apply(eager, axis, "numpy"))


@pytest.fixture(scope="module", params=FORMS)
def cells(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("cells") / "a.h5ad"
    whole = anndata.AnnData(FORMS[request.param](X))
    whole.raw = anndata.AnnData(FORMS[request.param](np.c_[2 * X, X[:, :3]]))
    whole.write_h5ad(path)
    backed = anndata.read_h5ad(path, backed="r")
    yield backed, anndata.read_h5ad(path)
    backed.file.close()


@pytest.mark.filterwarnings("ignore:.*names are not unique")
@settings(max_examples=25)
@given(st.data())
def test_anndata(cells, data):
    """A backed file allows one selection from X, and one from raw."""
    backed, loaded = cells
    rows, genes, raw_genes = selection(data, 23), selection(data, 17), selection(data, 20)
    expected = X[rows][:, genes]
    assert_same_matrix(loaded[rows][:, genes], expected)
    assert_same_matrix(backed[rows, genes], expected)
    assert_same_matrix(backed[rows, genes].raw, loaded[rows].raw.X)
    for each in cells:
        assert_same_matrix(each.raw[:, raw_genes], dense(loaded.raw.X)[:, raw_genes])
    assert_same_matrix(backed.raw[rows, raw_genes], dense(loaded.raw.X)[rows][:, raw_genes])


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_raw_genes_whose_names_repeat_are_refused(tmp_path):
    whole = anndata.AnnData(X[:, :3], var=pd.DataFrame(index=list("aab")))
    whole.raw = whole
    whole.write_h5ad(tmp_path / "a.h5ad")
    raw = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r").raw
    assert_same_matrix(raw[:, [2]], X[:, 2:3])
    with pytest.raises(ValueError, match="not unique"):
        cgpu.sketch(raw[:, [1]], 2)


@pytest.mark.parametrize("form", FORMS)
def test_a_backed_view_is_never_whole_in_memory(tmp_path, monkeypatch, form):
    monkeypatch.setattr(chunked, "PART_ENTRIES", 2**14)
    anndata.AnnData(FORMS[form](np.ones((2000, 500)))).write_h5ad(tmp_path / "a.h5ad")
    view = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")[np.arange(2000) % 9 > 0, 3:]
    cgpu.sketch(view, 2, seed=0, backend="numpy")
    tracemalloc.start()
    cgpu.sketch(view, 2, seed=0, backend="numpy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * view.n_obs * view.n_vars / 3


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """Arrays that are indexed lazily, and that each wrap X."""
    folder, dataset = tmp_path_factory.mktemp("stores"), xr.Dataset({"v": (("t", "x"), X)})
    packing = {"v": {"chunksizes": (5, 4), "scale_factor": 0.5}}
    dataset.to_netcdf(folder / "a.nc", engine="netcdf4", encoding=packing)
    dataset.to_zarr(folder / "a.zarr", consolidated=False, encoding={"v": {"chunks": (5, 4)}})
    with h5py.File(folder / "a.h5", "w") as root:
        root.create_dataset("v", data=X, chunks=(5, 4))
    with xr.open_dataset(folder / "a.nc", engine="netcdf4") as netcdf, h5py.File(folder / "a.h5") as root:
        yield {
            "xarray on NetCDF": netcdf.v,
            "xarray on Zarr": xr.open_zarr(folder / "a.zarr", chunks=None, consolidated=False).v,
            "xarray on Dask": netcdf.v.chunk(7),
            "Dask on h5py": da.from_array(root["v"], (6, 5)),
            "Dask on Zarr": da.from_zarr(zarr.open_array(folder / "a.zarr/v")),
            "pandas": pd.DataFrame(X),
        }


@pytest.mark.parametrize(
    "name", ["xarray on NetCDF", "xarray on Zarr", "xarray on Dask", "Dask on h5py", "Dask on Zarr", "pandas"]
)
@settings(max_examples=15)
@given(st.data())
def test_chains(stores, name, data):
    lazy, eager = stores[name], X
    for step in data.draw(st.lists(st.sampled_from([0, 1, "T"]), min_size=1, max_size=4)):
        if step == "T":
            lazy, eager = lazy.T, eager.T
        else:
            key = (slice(None),) * step + (selection(data, eager.shape[step]),)
            lazy, eager = getattr(lazy, "iloc", lazy)[key], eager[key]
    assert_same_matrix(lazy, eager)


def test_the_views_of_h5py_and_of_dask_frames(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root["x"], root["records"] = 10 * X, np.rec.fromarrays([X, 2 * X], names="a,b")
        assert_same_matrix(root["x"].astype("i4"), root["x"].astype("i4")[:])
        assert_same_matrix(root["records"].fields("b"), 2 * X)
    frame = dd.from_pandas(pd.DataFrame(X).add_prefix("c"), 4)
    chosen = frame[frame.c0 > 0.3][["c5", "c1", "c2"]].loc[2:]
    assert_same_matrix(chosen, chosen.compute().to_numpy())
