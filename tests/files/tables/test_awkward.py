"""Files as R, pandas, MATLAB and xarray save them. Each gives the right matrix, or says what it could not settle."""

import csv
import io
import pickle
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
from sklearn.datasets import dump_svmlight_file

import cgpu
from cgpu._files import source, streams
from tests.files.writers import WRITERS
from tests.helpers import dense
from tests.optional import optional

h5py = optional("h5py")
pd = optional("pandas")

M = np.arange(1.5, 10).reshape(3, 3)
FRAME = pd.DataFrame(M, columns=list("abc"))
AS_R = {"quoting": csv.QUOTE_NONNUMERIC}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def load(path, text, **options):
    path.write_text(text, "utf-8")
    return dense(cgpu.load(path, **options))


def svmlight(X, **options):
    dump_svmlight_file(X, np.ones(len(X)), file := io.BytesIO(), **options)
    return file.getvalue().decode()


READ_RIGHT = {
    "R, numbers as names": (pd.DataFrame(M, list("123"), ["400", "410", "420"]).to_csv(**AS_R), M),
    "R, integers": (pd.DataFrame(M.astype(int), list("471"), list("352")).to_csv(**AS_R), M.astype(int)),
    "write.table": (FRAME.set_axis(["1007", "53", "117"]).to_csv(sep=" ", index_label=False, **AS_R), M),
    "write.table, numbers": (
        pd.DataFrame(M, list("825"), list("714")).to_csv(sep=" ", index_label=False, **AS_R),
        M,
    ),
    "short header, tabs": (FRAME.set_axis([9, 2, 5]).to_csv(sep="\t", index_label=False), M),
    "a title of two words": ("My data\n" + FRAME.to_csv(sep=" ", header=False, index=False), M),
    "filtered frame": (pd.DataFrame(M, [0, 2, 5]).to_csv(), M),
    "float index": (pd.DataFrame(M, [0.1, 0.2, 0.4]).to_csv(), M),
    "series": (pd.Series(M[:, 0]).to_csv(), M[:, :1]),
    "two index levels": (FRAME.set_index([[7, 7, 8], [1, 2, 1]]).to_csv(), M),
    "saved twice": (pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(), M),
    "a name like a comment": (FRAME.set_axis(["height", "% fat", "mass"]).to_csv(), M),
    "the first name like one": (FRAME.set_axis(["# of legs", "%", "mass"]).to_csv(), M),
    "quantiles as names": (FRAME.set_axis(["25%", "50%", "75%"]).to_csv(), M),
    "date and time": (
        "date time a b c\n" + "".join(f"2020-01-01 12:3{i} {a} {b} {c}\n" for i, (a, b, c) in enumerate(M)),
        M,
    ),
    "word2vec": ("3 3\n" + FRAME.set_axis(["the", "of", "to"]).to_csv(sep=" ", header=False), M),
    "odd words": ('6 1\nthe 1\n" 2\nof 3\n# 4\n" 5\n1990 6\n', np.arange(1, 7)[:, None]),
    "declared base": (svmlight([[0, 1.5, 2.5], [0, 3.5, 0]], comment="x"), [[0, 1.5, 2.5], [0, 3.5, 0]]),
}


@pytest.mark.parametrize("name", READ_RIGHT)
def test_text_that_settles_itself(path, name):
    text, expected = READ_RIGHT[name]
    np.testing.assert_array_equal(load(path, text), expected)


NOTED = {
    "text last": (FRAME.assign(species=list("xxy")).to_csv(index=False), M, "--label-column"),
    "text between": (FRAME.assign(s=list("xxy"))[list("asbc")].to_csv(index=False), M, "column 2"),
    "wavelengths": (
        pd.DataFrame(M, columns=[400, 410, 420]).to_csv(index=False),
        [[400, 410, 420], *M],
        "--header-rows 1",
    ),
    "uneven ones": (
        pd.DataFrame(M, columns=[40.1, 41.7, 48.2]).to_csv(index=False),
        [[40.1, 41.7, 48.2], *M],
        "--header-rows 1",
    ),
    "two unnamed": (pd.DataFrame(M[:, :2]).to_csv(index=False), [[0, 1], *M[:, :2]], "--header-rows 1"),
    "years": ("land,2019,2020\nA,1,2\nB,3,4\n", [[2019, 2020], [1, 2], [3, 4]], "--header-rows 1"),
    "identifier": (
        FRAME.set_axis([1007, 53, 117]).to_csv(index_label="entrez_id"),
        np.c_[[1007, 53, 117], M],
        "--name-columns 1",
    ),
    "thousands": ("a;b\n1.234;5\n7;3.000\n", [[1.234, 5], [7, 3]], "--decimal"),
    "a row of NaN": (
        pd.DataFrame([[1, 2], [None] * 2, [7, 8]], columns=["a", "b"]).to_csv(index=False),
        [[1, 2], [7, 8]],
        "line 3",
    ),
    "one NaN": (pd.Series([1.5, None, 2.5], name="a").to_csv(index=False), [[1.5], [2.5]], "line 3"),
    "too few words": ("4 1\nthe 1\nof 2\nto 3\n", [[1], [2], [3]], "announces 4 rows"),
    "label:weight": (" 1:0.5 2:1.5\n 1:2 2:1\n", [[0.5, 1.5], [2, 1]], "plain label"),
    "cut after a point": ("1 1:1.5\n-1 2:0.", [[1.5, 0], [0, 0]], "line 2 has no line end"),
    "both triangles": (
        "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5\n",
        [[0, 10], [10, 0]],
        "both triangles",
    ),
}


@pytest.mark.parametrize("name", NOTED)
def test_doubts_get_a_note(path, name, caplog):
    text, expected, words = NOTED[name]
    np.testing.assert_array_equal(load(path, text), expected)
    assert words in caplog.text


def test_plain_numbers_raise_no_doubt(path, caplog, rng):
    for X in (rng.standard_normal((30, 4)), rng.poisson(3, (30, 8)), rng.random((5, 100))):
        np.testing.assert_array_equal(load(path, pd.DataFrame(X).to_csv(header=False, index=False)), X)
    assert not caplog.text


@pytest.mark.parametrize("cells", [["12%", "7%", "1%"], ["$5", "$6.50", "-$1"]])
def test_amounts_are_not_taken_for_names(path, cells):
    with pytest.raises(ValueError, match="column 1 holds percentages or amounts.*--name-columns 1"):
        load(path, FRAME.set_axis(cells).to_csv(index_label="share"))


@pytest.mark.parametrize("size", range(200, 240, 3))
def test_a_quoted_line_break_may_fall_on_any_seam(path, monkeypatch, size):
    monkeypatch.setattr(streams, "CHUNK_CHARACTERS", size)
    X = np.arange(120).reshape(60, 2) / 4
    text = pd.DataFrame(X, [f'a "b"\nc,\n{i}' for i in range(60)], ["x", "y"]).to_csv()
    np.testing.assert_array_equal(load(path, text + '5" nail,1,2\n' * 30), [*X, *[[1, 2]] * 30])
    with pytest.raises(ValueError, match="line 182 opens a quote"):
        load(path, text + '"open,1,2\nz,3,4\n')


def test_appended_arrays(path, caplog):
    with path.open("wb") as file:
        np.save(file, M), np.save(file, 2 * M)
    np.testing.assert_array_equal(cgpu.load(path), M)
    assert "more data follows" in caplog.text


def test_hdf5_oddities(path):
    with h5py.File(path, "w") as root:
        root["type"], root["loop"], root["other loop"] = np.dtype("f8"), root, root
        root["x"], root["gone"] = M, h5py.SoftLink("/nowhere")
    np.testing.assert_array_equal(cgpu.load(path), M)
    with h5py.File(path, "w") as root:
        root["air"], root["time_bnds"] = np.ones((3, 2, 2)), M[:, :2]
    with pytest.raises(ValueError, match="holds air of shape.*--keep-axis"):
        cgpu.load(path)


def test_structs(path):
    scipy.io.savemat(path, {"s": {"A": M, "b": M[0], "inner": {"B": M.T}}, "fs": 8}, appendmat=False)
    with pytest.raises(ValueError, match=r"--key .* s\.A \(3 x 3\), .* s\.inner\.B"):
        cgpu.load(path)
    np.testing.assert_array_equal(cgpu.load(path, "s.inner.B"), M.T)
    scipy.io.savemat(path, {"s": {"A": M}, "X": 2 * M}, appendmat=False)
    np.testing.assert_array_equal([cgpu.load(path), 2 * cgpu.load(path, "s.A")], [2 * M] * 2)


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="one")
        (2 * FRAME).to_excel(book, sheet_name="two", startrow=2, startcol=1)
    with pytest.raises(ValueError, match="'one', 'two'; choose one with --key"):
        cgpu.load(path)
    np.testing.assert_array_equal([2 * cgpu.load(path, "one"), cgpu.load(path, "two")], [2 * M] * 2)


def test_parquet_with_an_index_text_and_gaps(path, caplog):
    FRAME.set_axis([7, 2, 9]).assign(b=pd.array([1, None, 3], "Int32"), kind=pd.Categorical(list("xxy"))).to_parquet(
        path
    )
    np.testing.assert_array_equal(cgpu.load(path), np.c_[M[:, 0], [1, np.nan, 3], M[:, 2]])
    assert "'kind'" in caplog.text
    pd.DataFrame({"v": [[1.0, 2.0], [3.0]]}).to_parquet(path)
    with pytest.raises(ValueError, match="lists of several lengths"):
        cgpu.load(path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def test_archives_and_pickles_are_named(path):
    with zipfile.ZipFile(path, "w") as archive:  # the layout of torch.save
        archive.writestr("tensor/data.pkl", pickle.dumps(Trap()))
        archive.writestr("tensor/data/0", M.tobytes())
    with pytest.raises(ValueError, match="PyTorch"):
        cgpu.load(path)
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("M/M.mtx"))
    with pytest.raises(ValueError, match="tar archive; unpack it"):
        cgpu.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", "1"), archive.writestr("b.csv", "2")
    with pytest.raises(ValueError, match="zip of 2 files.*unpack"):
        cgpu.load(path)


@pytest.mark.skipif(sys.platform != "linux", reason="it sets a limit on memory")
def test_huge_claims_are_refused_under_a_memory_limit(tmp_path):
    scipy.io.savemat(mat := tmp_path / "claims.mat", {"X": M}, format="4")
    mat.write_bytes(mat.read_bytes()[:4] + np.int32([30_000, 30_000]).tobytes() + mat.read_bytes()[12:])
    with h5py.File(h5 := tmp_path / "unwritten.h5", "w") as root:
        root.create_dataset("x", (10**12, 100), "f8")
    limited = "import resource, cgpu._cli as c; resource.setrlimit(resource.RLIMIT_AS, (3 << 30,) * 2); exit(c.main())"
    for path, cause in ((mat, "more than it can hold"), (h5, "never written")):
        command = [sys.executable, "-c", limited, "sketch", path, "-m", "2", "-o", tmp_path / "out.npy"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert done.returncode == 1 and cause in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [
        ("openpyxl", "xlsx", "xlsx"),
        ("pyarrow", "parquet", "arrow"),
        ("netCDF4", "netcdf 3, 64-bit data", "netcdf"),
    ],
)
def test_a_missing_extra_is_named(path, monkeypatch, module, name, extra):
    WRITERS[name](path, M)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\.\[{extra}\]"):
        cgpu.load(path)


@pytest.mark.parametrize("rows_in_a_group", [500, 170, 20])
def test_wide_parquet_in_any_row_groups(path, monkeypatch, rows_in_a_group, rng):
    monkeypatch.setattr(source, "PART_BYTES", 50_000)
    X = rng.random((500, 72))
    table = pd.DataFrame(X[:, :70]).add_prefix("c").assign(pair=X[:, 70:].tolist())
    table.to_parquet(path, row_group_size=rows_in_a_group)
    np.testing.assert_array_equal(cgpu.load(path), X)
