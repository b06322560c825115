"""Arrays of three or more dimensions: image cubes and climate fields."""

import numpy as np
import pytest
import scipy.io

import cgpu
from cgpu._files import open_source, source
from cgpu._files.account import Account
from cgpu._files.source import Options
from tests.files.writers import WRITERS, field
from tests.helpers import assert_close
from tests.optional import optional

h5py = optional("h5py")
netCDF4 = optional("netCDF4")
xr = optional("xarray")
envi = optional("spectral.io.envi")

CUBE = np.random.default_rng(0).integers(1, 99, (5, 4, 6)).astype(float)


@pytest.fixture(autouse=True, params=[100, 400])
def small_parts(request, monkeypatch):
    monkeypatch.setattr(source, "PART_BYTES", request.param)


def assert_gives(expected, path, *key, **options):
    np.testing.assert_allclose(cgpu.load(path, *key, **options), expected, rtol=1e-6)
    for axis in (0, 1) if np.isfinite(expected).all() else ():
        sketched = cgpu.sketch(cgpu.scan(path, *key, **options), 3, axis, seed=0)
        np.testing.assert_allclose(sketched, cgpu.sketch(expected, 3, axis, seed=0), atol=1e-5 * expected.max())


@pytest.mark.parametrize("name", ["npy", "npy, Fortran", "npy, gzip", "npz", "mat", "mat 7.3", "hdf5", "zarr"])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_keep_axis(tmp_path, name, axis):
    path = tmp_path / "cube"
    if name == "hdf5":
        with h5py.File(path, "w") as root:
            root.create_dataset("x", data=CUBE, chunks=(2, 3, 2))
    elif name == "zarr":
        xr.Dataset({"x": (list("abc"), CUBE)}).to_zarr(path, consolidated=False)
    elif name == "mat":
        scipy.io.savemat(path, {"x": CUBE, "wavelengths": np.arange(5)}, appendmat=False)
    else:
        WRITERS[name](path, CUBE)
    assert_gives(np.moveaxis(CUBE, axis, 0).reshape(CUBE.shape[axis], -1), path, keep_axis=axis)
    for options in ({}, {"keep_axis": 3}):
        with pytest.raises(ValueError, match=r"\(5, 4, 6\).*--keep-axis"):
            cgpu.load(path, **options)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("dtype", "byteorder"), [("u2", 1), ("f4", 0)])
def test_envi_from_either_file(tmp_path, interleave, dtype, byteorder):
    envi.save_image(str(tmp_path / "a.hdr"), CUBE, dtype=dtype, interleave=interleave, byteorder=byteorder)
    for name in ("a.hdr", "a.img"):
        assert_gives(CUBE.reshape(-1, 6).T, tmp_path / name)


def test_envi_scale_gaps_and_faults(tmp_path):
    header, data, pixels = tmp_path / "a.hdr", tmp_path / "a.img", CUBE.reshape(-1, 6).T
    metadata = {"reflectance scale factor": 100, "data ignore value": CUBE[0, 0, 0]}
    envi.save_image(str(header), CUBE, dtype="i2", metadata=metadata)
    assert_gives(np.where(pixels == CUBE[0, 0, 0], np.nan, pixels / 100), header)
    np.save(tmp_path / "a.npy", CUBE[0])
    assert_gives(CUBE[0], tmp_path / "a.npy")
    scanned = cgpu.scan(header)
    data.write_bytes(data.read_bytes()[:-2])
    with pytest.raises(ValueError, match="changed"):
        cgpu.sketch(scanned, 2)
    with pytest.raises(ValueError, match="a.img has 238; it is cut off"):
        cgpu.load(header)
    data.unlink()
    with pytest.raises(ValueError, match="no data file"):
        cgpu.load(header)


def test_an_envi_spectral_library(tmp_path):
    envi.SpectralLibrary(CUBE[0], {}, None).save(str(tmp_path / "a"))
    assert_gives(CUBE[0].T, tmp_path / "a.sli")


PACKED = {"air": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -999}}


@pytest.mark.parametrize("format_", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4", 2, 3])
@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lat", "lon", "time")])
@pytest.mark.parametrize("gap", [280, np.nan])
def test_a_packed_field_is_time_by_grid_points(tmp_path, format_, order, gap):
    values, path = CUBE + 200, tmp_path / "field"
    values[1, 2, 3] = gap
    dataset = field(values).transpose(*order, ...)
    if format_ in (2, 3):
        dataset.to_zarr(path, encoding=PACKED, zarr_format=format_, consolidated=False)
    else:
        dataset.to_netcdf(path, format=format_, engine="netcdf4", encoding=PACKED)
    assert_gives(values.reshape(5, -1), path)
    rows, columns = open_source(path, Options(), Account()).axes()
    assert (rows.name(1), columns.name(19)) == ("2000-02-01", "90°S 60°E")


def test_unwritten_and_unsigned_values_agree_with_the_netcdf_library(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as root:
        root.createDimension("t", 3), root.createDimension("x", 2)
        root.createVariable("floats", "f4", ("t", "x"))[:2] = [[1, 2], [3, 4]]
        packed = root.createVariable("bytes", "i1", ("t", "x"))
        packed[:] = [[-1, 1], [-128, 7], [0, 5]]
        packed.setncatts({"_Unsigned": "true", "scale_factor": 0.5, "missing_value": np.int8(7)})
    with netCDF4.Dataset(path) as root:
        for key in ("floats", "bytes"):
            np.testing.assert_array_equal(cgpu.load(path, key), root[key][:].filled(np.nan))


@pytest.mark.parametrize("chunks", [(60, 1), (1, 40), (20, 2), (7, 9)])
def test_each_chunk_is_read_once(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr(source, "PART_BYTES", 8 * 130)
    X, touched = np.arange(2400.0).reshape(60, 40), []
    with h5py.File(path := tmp_path / "a.h5", "w") as root:
        root.create_dataset("x", data=X, chunks=chunks, compression="gzip")
    for part in open_source(path, Options(), Account()).parts():
        rows, columns = np.divmod(part.read().ravel().astype(int), 40)
        touched += set(zip(rows // chunks[0], columns // chunks[1], strict=True))
    assert len(touched) == len(set(touched))
    assert_close(cgpu.sketch(cgpu.scan(path), 3, seed=0), cgpu.sketch(X, 3, seed=0))
