"""Everything in a file is in the matrix or in the account, and an error names its true cause."""

import csv
import gzip
import io
import pickle
import re
import shutil
import struct
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cgpu
from tests.files.writers import WRITERS
from tests.helpers import dense, run_python
from tests.optional import optional

anndata = optional("anndata")
h5py = optional("h5py")
netCDF4 = optional("netCDF4")
openpyxl = optional("openpyxl")
pd = optional("pandas")
pl = optional("polars")
pa = optional("pyarrow")
xr = optional("xarray")
zarr = optional("zarr")

M = np.arange(1.5, 13).reshape(4, 3)
FRAME = pd.DataFrame(M, columns=list("abc"))
BODY = "".join(f"p{i}\t" + "\t".join(map(str, row)) + "\n" for i, row in enumerate(M))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def assert_reads(path, expected, *words, **options):
    data = cgpu.read(path, **options)
    np.testing.assert_array_equal(dense(data.X), expected)
    assert [word for word in words if word not in " ".join(data.notes)] == [], data.notes
    return data


def named_in(notes, noun):
    """The numbers of the lines or of the columns that the account says were not taken as data."""
    found = set()
    for note in filter(re.compile("took|left out").match, notes):
        for listing in re.findall(rf"{noun}s? (\d+(?:(?:, | to )\d+)*)", note.partition(":")[0]):
            for first, last in re.findall(r"(\d+)(?: to (\d+))?", listing):
                found.update(range(int(first), int(last or first) + 1))
    return found


@st.composite
def tables(draw):
    """The text of a table in which no two values are alike, and its delimiter."""
    n, d, delimiter = draw(st.integers(2, 7)), draw(st.integers(2, 5)), draw(st.sampled_from(",;\t|"))
    values = 1000 + np.random.default_rng(draw(st.integers(0, 9))).permutation(n * d).reshape(n, d)
    frame = pd.DataFrame(values + draw(st.sampled_from([0, 0.25])))
    frame.columns = draw(st.sampled_from([list("abcde"), list(range(5)), ["#x", "y z", "%", "d", "e"]]))[:d]
    for title, cells in draw(st.lists(st.sampled_from([("kind", "some text"), ("void", None)]), unique=True)):
        frame.insert(draw(st.integers(0, frame.shape[1])), title, cells)
    if draw(st.booleans()) and n > 2:
        frame = frame.astype(object)
        frame.iloc[draw(st.integers(0, n - 1))] = None
    levels = [list(range(n)), [f"r{i}" for i in range(n)], [f"#{i}" for i in range(n)], [7] * n]
    index = draw(st.lists(st.sampled_from(levels), max_size=3))
    header, writer = draw(st.booleans()), draw(st.sampled_from(["pandas", "polars", "csv"]))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL]))
    if writer == "pandas":
        frame = frame.set_index([pd.Index(level) for level in index]) if index else frame
        frame.index.names = [draw(st.sampled_from([None, "name"])) for _ in frame.index.names]
        text = frame.to_csv(sep=delimiter, header=header, index=bool(index), quoting=quoting)
    elif writer == "polars":
        columns = {str(name): cells.tolist() for name, cells in frame.items()}
        style = {csv.QUOTE_MINIMAL: "necessary", csv.QUOTE_NONNUMERIC: "non_numeric"}.get(quoting, "always")
        text = pl.DataFrame(columns).write_csv(separator=delimiter, include_header=header, quote_style=style)
    else:
        rows = [list(frame.columns)] * header + frame.to_numpy(object).tolist()
        csv.writer(file := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows(rows)
        text = file.getvalue()
    lines = text.splitlines()
    for extra in draw(st.lists(st.sampled_from(["", "# a remark", "# 1 2 3", "!end"]), max_size=2)):
        lines.insert(draw(st.integers(0, len(lines))), extra)
    return "\n".join(draw(st.sampled_from([[], ["A title"], ["!about it", "!begin"]])) + lines) + "\n", delimiter


@settings(max_examples=600)
@given(tables())
def test_each_line_and_column_is_in_the_matrix_or_in_the_account(tmp_path_factory, table):
    text, delimiter = table
    (path := tmp_path_factory.getbasetemp() / "table.txt").write_text(text)
    try:
        data = cgpu.read(path)
    except ValueError as error:
        assert "damaged" not in str(error) and re.search(r"line \d|--delimiter", str(error))
        return
    rows = list(csv.reader(text.splitlines(), delimiter=delimiter))
    lines, columns = named_in(data.notes, "line"), named_in(data.notes, "column")
    kept = [row for number, row in enumerate(rows, 1) if row and number not in lines]
    rest = [[float(cell) for number, cell in enumerate(row, 1) if number not in columns] for row in kept]
    assert data.X.tolist() == rest, data.notes


TEXT = {
    "empty first column": ("depth,b,c\n,1,2\n,3,4\n", [[1, 2], [3, 4]], "empty column 1 ('depth')"),
    "a header that is longer": ("a,b,c\n1.5,2\n3,4\n5,6\n", [[1.5, 2], [3, 4], [5, 6]], "empty column 3 ('c')"),
    "text, then numbers": (FRAME.set_index([list("xxyy"), [1, 2, 1, 2]]).to_csv(), M, "columns 1 to 2"),
    "three levels": (FRAME.set_index([[5] * 4, list("xxyy"), [0.5] * 4]).to_csv(), M, "columns 1 to 3"),
    "saved three times": (",Unnamed: 0,Unnamed: 1,a\n0,0,0,1.5\n1,1,1,2.5\n", [[1.5], [2.5]], "1 to 3"),
    "GEO": ('!title\t"x"\n\n!count\t1\t1\t1\n!begin\nID\ta\tb\tc\n' + BODY + "!end\n", M, "lines 1 to 4"),
    "long metadata": ("!key\t1\t2\t3\n" * 300 + "!begin\n" + BODY, M, "lines 1 to 301"),
    "SOFT": ("^DATASET = GDS1\n!count = 3\n#a = one\n!table_begin\n" + BODY + "!table_end\n", M, "line 9"),
    "ARFF": ("% 2 things\n@relation r\n@attribute a real\n@data\n1,2,no\n3,4,yes\n", [[1, 2], [3, 4]], "1 to 4"),
    "GCT": ("#1.2\n4\t3\nName\ta\tb\tc\n" + BODY, M, "lines 1 to 3"),
    "a margin": (";;\n;a;b\n;1;2\n;3;4\n;;\n", [[1, 2], [3, 4]], "empty column 1"),
    "handles are names": ("@ann,1,2\n@bob,3,4\n", [[1, 2], [3, 4]], "row names"),
    "a row put in a comment": ("1,2\n# 3,4\n5,6\n", [[1, 2], [5, 6]], "line 2: a comment"),
    "query ids": ("1 qid:3 1:2\n0 qid:3 2:1 # doc 7\n", [[2, 0], [0, 1]], "qid"),
    "repeats": ("%%MatrixMarket matrix coordinate real general\n1 1 2\n1 1 2\n1 1 3\n", [[5]], "added"),
    "a remark": ("%%MatrixMarket matrix array real general\n% times 10\n1 1\n2\n", [[2]], "line 2: a comment"),
    "a skew diagonal": ("%%MatrixMarket matrix coordinate real skew-symmetric\n1 1 1\n1 1 2\n", [[2]], "diagonal"),
}  # fmt: skip


@pytest.mark.parametrize("name", TEXT)
def test_text(path, name):
    text, expected, words = TEXT[name]
    path.write_text(text)
    assert_reads(path, expected, words)


@pytest.mark.parametrize("first", ["pos 1:1.5 2:-2.5", "pos 2:-1", "pos qid:1 1:.5", "a b 1:-1 2:+2", "pos w:1"])
def test_a_sample_is_never_a_title(path, first):
    path.write_text(f"{first}\n1 1:3.5\n-1 2:4.5\n")
    with pytest.raises(ValueError, match="line 1"):
        cgpu.load(path)
    assert_reads(path, [[3.5, 0], [0, 4.5]], "line 1", header_rows=1)


@pytest.mark.parametrize("name", WRITERS)
def test_read_gives_what_load_gives(path, name):
    WRITERS[name](path, M)
    assert type(assert_reads(path, M).X) is type(cgpu.load(path))


@pytest.mark.parametrize("name", ["npy", "npz", "npz, sparse", "csv", "mtx", "hdf5", "zarr 3"])
def test_a_plain_file_has_nothing_to_account_for(path, name):
    WRITERS[name](path, M * [1, -1, 1])
    data = cgpu.read(path)
    assert data.notes == () and data.row_names is data.column_names is data.labels is None


def test_names_and_labels(path):
    FRAME.set_axis(["007", "TP53", "1e5", "NA"]).to_csv(path)
    data = pickle.loads(pickle.dumps(cgpu.read(path)))
    assert (data.row_names.tolist(), data.column_names.tolist()) == (
        ["007", "TP53", "1e5", "NA"],
        list("abc"),
    )
    FRAME.set_axis(pd.RangeIndex(10, 18, 2)).to_parquet(path)
    assert cgpu.read(path).row_names.tolist() == ["10", "12", "14", "16"]
    path.write_text("1 1:2\n# no sample\n-2.5 2:1\n")
    assert cgpu.read(path).labels.tolist() == [1, -2.5]
    path.write_text("1,4 1:2\n2 2:1\n 1:1\n")
    assert cgpu.read(path).labels.tolist() == [(1, 4), (2,), ()]


def test_the_rest_of_a_container_is_named(tmp_path):
    np.savez(path := tmp_path / "a.npz", X=M, scale=3.0, names=list("abc"))
    assert assert_reads(path, M, "scale", "names").column_names.tolist() == list("abc")
    X = sp.csr_array(M)
    np.savez(path, data=X.data, indices=X.indices, indptr=X.indptr, shape=X.shape, labels=[0, 1, 0, 1])
    assert_reads(path, M, "labels")
    scipy.io.savemat(path := tmp_path / "a.mat", {"X": M, "cells": np.array([M, "a"], object), "s": {"B": M}})
    assert_reads(path, M, "cells", "s (")
    cells = anndata.AnnData(X, layers={"counts": X}, var=pd.DataFrame(index=list("abc")))
    cells.raw = cells
    cells.write_h5ad(path := tmp_path / "a.h5ad")
    assert assert_reads(path, M, "layers/counts", "raw/X").column_names.tolist() == list("abc")
    with h5py.File(path, "w") as root:
        root["x"], root["gain"], root["far"] = M, 2.0, h5py.ExternalLink("gone.h5", "/y")
        root["x"].attrs.update({"Slope": 0.5, "valid_range": [0, 5], "units": "K"})
    assert_reads(path, M, "gain", "far", "Slope", "valid_range", "units")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in M.tolist():
        book.active.append(row)
    book.active.row_dimensions[2].hidden = True
    book.create_sheet("remarks").append(["in kelvin"])
    book.save(path := tmp_path / "a.xlsx")
    assert_reads(path, M, "remarks", "hidden rows")


def matlab_element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_array(name, code, content, shape=None):
    size = matlab_element(5, np.int32(shape).tobytes()) if shape else b""
    return matlab_element(14, matlab_element(6, struct.pack("<II", code, 0)) + size + matlab_element(1, name) + content)


def test_matlab_objects_are_never_the_matrix(path):
    pointers = matlab_array(b"", 13, matlab_element(6, np.arange(6, dtype="u4").tobytes()), (6, 1))
    table = matlab_array(b"t", 17, matlab_element(1, b"MCOS") + matlab_element(1, b"table") + pointers)
    workspace = matlab_array(b"", 9, matlab_element(2, bytes(range(16))), (1, 16))
    scipy.io.savemat(file := io.BytesIO(), {"v": M[0]})
    path.write_bytes(file.getvalue() + table + workspace)
    assert_reads(path, M[:1], "objects")
    path.write_bytes(file.getvalue()[:128] + table + workspace)
    with pytest.raises(ValueError, match="no numeric matrix, only .*object"):
        cgpu.load(path)


def write_envi(folder, fields="", name="s.img", pack=bytes):
    cube = np.arange(24, dtype="<i2").reshape(3, 2, 4)
    (folder / name).write_bytes(pack(cube.transpose(1, 2, 0).tobytes()))
    sizes = "ENVI\nsamples = 4\nlines = 2\nbands = 3\ndata type = 2\ninterleave = bip\nbyte order = 0\n"
    (folder / "s.hdr").write_text(sizes + fields)
    return folder / "s.hdr", cube.reshape(3, 8)


def test_envi_fields(tmp_path):
    fields = "data gain values = {0.5, 2, 4}\ndata offset values = {1, 0, -1}\ndata ignore value = 9\n"
    path, raw = write_envi(tmp_path, fields + "bbl = {1, 0, 1}\ndata reflectance gain values = {3, 3, 3}\n")
    expected = np.where(raw == 9, np.nan, raw * [[0.5], [2], [4]] + [[1], [0], [-1]])
    assert_reads(path, expected, "data gain values", "band 2", "data reflectance gain values")
    assert_reads(path, expected.reshape(3, 2, 4).transpose(2, 0, 1).reshape(4, 6), keep_axis=2)
    with pytest.raises(ValueError, match="2 values .* fit no"):
        cgpu.load(write_envi(tmp_path, "data gain values = {1, 2}\n")[0])
    with pytest.raises(ValueError, match="not a raw image"):
        cgpu.load(write_envi(tmp_path, "file type = TIFF\n")[0])


@pytest.mark.parametrize("name", ["s.img", "s.img.gz"])
@pytest.mark.parametrize("fields", ["file compression = 1\n", ""])
def test_envi_with_gzip(tmp_path, name, fields):
    path, raw = write_envi(tmp_path, fields, name, gzip.compress)
    assert_reads(path, raw)
    assert_reads(tmp_path / name, raw)


@pytest.mark.parametrize("format_", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(("records", "others"), [(4, 0), (None, 0), (None, 1)])
def test_netcdf_3_has_just_its_length(path, format_, records, others):
    with netCDF4.Dataset(path, "w", format=format_) as root:
        root.createDimension("t", records), root.createDimension("x", 3)
        root.title = "odd"
        for name in ["w"] * others:
            root.createVariable(name, "i1", ("t",))[:] = range(4)
        root.createVariable("v", "i2", ("t", "x"))[:] = 2 * M
    whole = path.read_bytes()
    assert "bytes" not in " ".join(assert_reads(path, 2 * M).notes)
    path.write_bytes(whole + bytes(12))
    assert_reads(path, 2 * M, "bytes after the last value")
    for lacking in (4, 30):
        path.write_bytes(whole[:-lacking])
        with pytest.raises(ValueError, match="cut off"):
            cgpu.load(path)


def test_cf_fields(path):
    with netCDF4.Dataset(path, "w") as root:
        root.createDimension("t", 2), root.createDimension("x", 3)
        root.createVariable("short", "i2", ("t", "x"))[0] = [1, 2, 3]
        root.createVariable("signed", "u1", ("t", "x"))[:] = [[255, 1, 2]] * 2
        root.createVariable("bands", "i2", ("t", "x"))[:] = 1
        root["signed"].setncattr("_Unsigned", "false")
        root["bands"].setncattr("scale_factor", [1.0, 2, 3])
    assert_reads(path, [[1, 2, 3], [-32767] * 3], "nothing was written", key="short")
    assert_reads(path, [[-1, 1, 2]] * 2, "_Unsigned", key="signed")
    assert_reads(path, [[1, 2, 3]] * 2, "scale_factor", key="bands")


def test_a_missing_filter_is_named(path):
    with netCDF4.Dataset(path, "w") as root:
        root.createDimension("t", 4), root.createDimension("x", 3)
        root.createVariable("v", "f8", ("t", "x"), compression="zstd")[:] = M
    code = """
import os, sys; os.environ.pop("HDF5_PLUGIN_PATH", None); {}
import cgpu
try:
    print(cgpu.load(PATH).sum())
except ValueError as error:
    print(error)
""".replace("PATH)", f"{str(path)!r})")
    assert run_python(code.format("")) == str(M.sum())
    assert re.search("filter Zstandard.*hdf5plugin", run_python(code.format("sys.modules['hdf5plugin'] = None")))


def test_values_that_are_not_there(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as root:
        root.create_dataset("x", (4, 3), "f8", chunks=(2, 3))[:2] = M[:2]
    assert_reads(path, M * [[1], [1], [0], [0]], "1 of the 2 chunks")
    layout = h5py.VirtualLayout((4, 3), "f8")
    layout[:] = h5py.VirtualSource("a.h5", "x", (4, 3))
    with h5py.File(virtual := tmp_path / "b.h5", "w") as root:
        root.create_virtual_dataset("x", layout)
    assert_reads(virtual, M * [[1], [1], [0], [0]])
    path.unlink()
    with pytest.raises(ValueError, match="a.h5, which is missing"):
        cgpu.load(virtual)
    zarr.create_array(path := tmp_path / "a.zarr", data=M, chunks=(2, 3), zarr_format=2)
    (path / "1.0").unlink()
    assert_reads(path, M * [[1], [1], [0], [0]], "1 of the 2 chunks")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("fill", [0, 99, None])
def test_zarr_agrees_with_xarray_as_a_folder_and_zipped(tmp_path, version, fill):
    values = np.where(M == 2.5, 0 if fill is None else np.nan, 2 * M)
    dataset = xr.Dataset({"v": (("t", "x"), values if fill is not None else values.astype("u2"))})
    encoding = {"v": {"dtype": "u2", "_FillValue": fill}}
    dataset.to_zarr(path := tmp_path / "top/a.zarr", zarr_format=version, encoding=encoding)
    expected = xr.open_zarr(path).v.values
    assert_reads(path, expected)
    for root, base in ((path.parent, "a.zarr"), (tmp_path, "top"), (path, ".")):
        assert_reads(shutil.make_archive(tmp_path / "zipped", "zip", root, base), expected)
    zarr.open_array(path / "v").append(np.full((1, 3), 7, "u2"))  # which leaves the consolidated shape stale
    assert_reads(path, [*expected, [7, 7, 7]])


def test_arrow(path):
    table = pa.table({"a": M[:, 0], "far": pa.array([1, 2, 1, 2]).dictionary_encode()})
    with pa.ipc.new_stream(file := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    for content, words in ((file.getvalue() * 2, "more data"), (file.getvalue()[:-8], "no end mark")):
        path.write_bytes(content)
        assert_reads(path, M[:, :1], words, "'far'")


def zip_with(offset, value):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", "1,2\n")
    content = bytearray(file.getvalue())
    content[offset] = content[content.index(b"PK\1\2") + offset + 2] = value
    return bytes(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zip_with(6, 1), "encrypted"),
        (zip_with(8, 9), "compression"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"\n<!DOCTYPE html>\n", "web page"),
        (b"\x0e\x03\x13\x01\0\0", "HDF4"),
        (b"FEA1\0\0\0\0", "Feather 1"),
        (b"# Created by Octave\n# name: A\n# type: sparse matrix\n1 1 2\n", "Octave"),
    ],
)
def test_only_damage_is_called_damage(tmp_path, content, cause):
    (path := tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(ValueError, match=f"{cause}(?!.*damaged)"):
        cgpu.load(path)


@pytest.mark.parametrize(("version", "file", "codec"), [(2, ".zarray", "(zstd|blosc)"), (3, "zarr.json", "zstd")])
def test_an_unknown_zarr_codec_is_no_damage(path, version, file, codec):
    zarr.create_array(path, data=M, zarr_format=version)
    (path / file).write_text(re.sub(codec, "jpegxl", (path / file).read_text()))
    with pytest.raises(ValueError, match="not installed.*jpegxl"):
        cgpu.load(path)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems lock files differently")
def test_a_file_that_is_being_written_is_no_damage(path):
    code = f"import cgpu\ntry: cgpu.load({str(path)!r})\nexcept ValueError as error: print(error)"
    with h5py.File(path, "w", locking=True) as root:
        root["x"] = M
        root.flush()
        assert "open in a program" in run_python(code, HDF5_USE_FILE_LOCKING="TRUE")
