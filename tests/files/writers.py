"""One matrix in every format, written by each format's own library."""

import gzip
import zipfile

import numpy as np
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

from tests.optional import optional

h5py = optional("h5py")
openpyxl = optional("openpyxl")
pd = optional("pandas")
pa = optional("pyarrow")
pq = optional("pyarrow.parquet")
xr = optional("xarray")
zarr = optional("zarr")


def _to_file(write):
    def writer(path, X):
        with open(path, "wb") as file:
            write(file, X)

    return writer


def _gzipped(writer):
    def write(path, X):
        writer(path, X)
        path.write_bytes(gzip.compress(path.read_bytes()))

    return write


def _in_hdf5(fill, **options):
    def write(path, X):
        with h5py.File(path, "w", **options) as root:
            fill(root, X)

    return write


def _anndata(root, X):
    group = root.create_group("X")
    group.attrs.update({"encoding-type": f"{X.format}_matrix", "shape": list(X.shape)})
    for name in ("data", "indices", "indptr"):
        group[name] = getattr(X, name)
    root.create_group("var")
    root.create_group("obs")["pca"] = np.ones((X.shape[0], 2))


def _tenx(root, X):
    X = sp.csc_array(X)
    root.create_group("matrix").update({"data": X.data, "indices": X.indices, "indptr": X.indptr, "shape": X.shape})


def _matlab_dense(root, X):
    root.create_dataset("X", data=X.T).attrs["MATLAB_class"] = np.bytes_("double")
    root.create_dataset("title", data=np.ones((5, 2), np.uint16)).attrs["MATLAB_class"] = np.bytes_("char")


def _matlab_sparse(root, X):
    X, group = sp.csc_array(X), root.create_group("X")
    group.attrs["MATLAB_sparse"] = np.uint64(X.shape[0])
    group.update({"data": X.data, "ir": X.indices.astype("u8"), "jc": X.indptr.astype("u8")})


def _zarr_zip(path, X):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=X)


def field(values):
    """Monthly values on a global grid, with bounds and a map beside them."""
    times, (_, height, width) = pd.date_range("2000", periods=len(values), freq="MS"), values.shape
    variables = {
        "air": (("time", "lat", "lon"), values),
        "land": (("lat", "lon"), values[0] > 0),
        "edges": (("lat", "side"), np.ones((height, 2))),
    }
    latitudes = "lat", np.linspace(90, -90, height), {"units": "degrees_north", "bounds": "edges"}
    return xr.Dataset(variables, {"time": times, "lat": latitudes, "lon": np.arange(width) * 360 / width})


def _frame(X):
    return pd.DataFrame(X, [f"row {i}" for i in range(len(X))]).add_prefix("c")


def _netcdf(format_, **options):
    def write(path, X):
        xr.Dataset({"x": (("time", "station"), X)}).to_netcdf(path, format=format_, engine="netcdf4", **options)

    return write


def _arrow_stream(file, X):
    table = pa.table({"text": ["a"] * len(X), "embedding": X.tolist()})
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table, 9)


def _xlsx(file, X):
    book = openpyxl.Workbook()
    for row in [["a title"], [], *X.tolist()]:
        book.active.append(row)
    book.create_sheet("notes").append(["no numbers here"])
    book.save(file)


def _zipped(writer):
    def write(path, X):
        writer(path, X)
        content = path.read_bytes()
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("folder/", "")
            archive.writestr("folder/data", content)
            archive.writestr("__MACOSX/folder/._data", "junk")

    return write


def _by_hand(file, X):
    X = sp.csc_array(X)
    np.savez(file, data=X.data, indices=X.indices, indptr=X.indptr, shape=X.shape)


WRITERS = {
    "parquet": lambda path, X: _frame(X).to_parquet(path, row_group_size=15),
    "parquet, lists": lambda path, X: pq.write_table(pa.table({"v": X.tolist()}), path),
    "feather": lambda path, X: _frame(X).reset_index().to_feather(path, chunksize=15),
    "arrow stream": _to_file(_arrow_stream),
    "xlsx": _to_file(_xlsx),
    "netcdf 3": _netcdf("NETCDF3_CLASSIC"),
    "netcdf 3, records": _gzipped(_netcdf("NETCDF3_64BIT", unlimited_dims=["time"])),
    "netcdf 3, 64-bit data": _netcdf("NETCDF3_64BIT_DATA"),
    "netcdf 4": _netcdf("NETCDF4"),
    "zip of a csv": _zipped(lambda path, X: _frame(X).to_csv(path)),
    "zip of a parquet": _zipped(lambda path, X: _frame(X).to_parquet(path)),
    "npz, by hand": _to_file(_by_hand),
    "mat, struct": _to_file(lambda file, X: scipy.io.savemat(file, {"s": {"t": {"X": X}, "n": 3}, "rate": 1})),
    "hdf5, by columns": _in_hdf5(lambda root, X: root.create_dataset("X", data=X, chunks=(len(X), 1))),
    "npy": _to_file(np.save),
    "npy, Fortran": _to_file(lambda file, X: np.save(file, np.asfortranarray(X))),
    "npy, gzip": _gzipped(_to_file(np.save)),
    "npz": _to_file(np.savez_compressed),
    "npz, sparse": _to_file(lambda file, X: sp.save_npz(file, sp.csr_array(X))),
    "csv": lambda path, X: np.savetxt(path, X, delimiter=","),
    "svmlight": _to_file(lambda file, X: dump_svmlight_file(X, np.zeros(len(X)), file, zero_based=False)),
    "mtx": _to_file(lambda file, X: scipy.io.mmwrite(file, sp.coo_array(X))),
    "mtx, array": _to_file(scipy.io.mmwrite),
    "mat": _to_file(lambda file, X: scipy.io.savemat(file, {"X": X, "y": X[0], "name": "text"})),
    "mat, sparse": _gzipped(_to_file(lambda file, X: scipy.io.savemat(file, {"X": sp.csc_matrix(X)}))),
    "mat 7.3": _in_hdf5(_matlab_dense, userblock_size=512),
    "mat 7.3, sparse": _in_hdf5(_matlab_sparse, userblock_size=512),
    "hdf5": _in_hdf5(lambda root, X: root.create_dataset("a/b", data=X, chunks=(3, 2), compression="gzip")),
    "hdf5, gzip": _gzipped(_in_hdf5(lambda root, X: root.create_dataset("X", data=X))),
    "h5ad, csr": _in_hdf5(lambda root, X: _anndata(root, sp.csr_array(X))),
    "h5ad, csc": _in_hdf5(lambda root, X: _anndata(root, sp.csc_array(X))),
    "10x": _in_hdf5(_tenx),
    "zarr 2": lambda path, X: zarr.create_array(path, data=X, chunks=(7, 4), zarr_format=2),
    "zarr 3": lambda path, X: zarr.create_array(path, data=X, chunks=(7, 4)),
    "zarr, AnnData": lambda path, X: _anndata(zarr.open_group(path), sp.csr_array(X)),
    "zarr, zip": _zarr_zip,
}
