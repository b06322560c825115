"""Files that bend their format in the ways that common tools do."""

import gzip
import re
import zipfile

import numpy as np
import pytest

import cgpu
from tests.helpers import dense
from tests.optional import needs, optional

openpyxl = optional("openpyxl")
pa = optional("pyarrow")
pq = optional("pyarrow.parquet")


def market(folder, kind, *lines, name="matrix.mtx"):
    content = "\n".join([f"%%MatrixMarket matrix coordinate {kind}", *lines, ""]).encode()
    (folder / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    return folder / name


@pytest.mark.parametrize(
    ("kind", "lines", "expected"),
    [
        ("float general", ["1 2 1", "1 2 0.5"], [[0, 0.5]]),
        ("integer general", ["1 2 2", "1 1 3.0", "1 2 1e+05"], [[3, 100_000]]),
        ("integer general", ["1 2 2", "1 1 -3.0", "1 2 9007199254740993.0"], [[-3, 2**53 + 1]]),
        ("real general", ["1 2e+00 1.0", "1.0 2e+00 0.5"], [[0, 0.5]]),
        ("unsigned-integer skew-symmetric", ["2 2 1", "2 1 5"], [[0, -5], [5, 0]]),
    ],
)
def test_matrix_market(tmp_path, kind, lines, expected):
    assert dense(cgpu.load(market(tmp_path, kind, *lines))).tolist() == expected


@pytest.mark.parametrize(
    ("kind", "lines", "message"),
    [
        ("quaternion general", ["1 1 0"], "field is 'quaternion'"),
        ("real upper", ["1 1 0"], "symmetry is 'upper'"),
        ("integer general", ["1 1 1", "1 1 2.5"], "line 3 .* field to 'real'"),
        ("real general", ["2 2 1", "1.5 1 2"], "line 3 should be 'integer integer number'"),
        ("integer skew-symmetric", ["2 2 1", f"2 1 {-(2**63)}"], "no 64-bit integer"),
    ],
)
def test_matrix_market_names_the_cause(tmp_path, kind, lines, message):
    with pytest.raises(ValueError, match=message):
        cgpu.load(market(tmp_path, kind, *lines))


@pytest.mark.parametrize(("prefix", "suffix"), [("", ""), ("GSM1_", ".gz")])
def test_a_10x_folder(tmp_path, prefix, suffix):
    market(tmp_path, "integer general", "2 3 1", "1 2 5", name=f"{prefix}matrix.mtx{suffix}")
    (tmp_path / f"{prefix}features.tsv").write_text("id1\tg1\nid2\tg2\n")
    data = cgpu.read(tmp_path)
    assert (dense(data.X).tolist(), data.row_names.tolist()) == ([[0, 5, 0], [0, 0, 0]], ["g1", "g2"])
    assert cgpu.linalg.svd(cgpu.scan(tmp_path), 1)[1] == pytest.approx([5])
    market(tmp_path, "integer general", "1 1 0", name="other_matrix.mtx")
    with pytest.raises(ValueError, match="folder with .*other_matrix.mtx.* name a file"):
        cgpu.load(tmp_path)


@pytest.mark.parametrize("suffix", [".envi", ".ENVI", ".cube"])
def test_envi_data_of_any_suffix(tmp_path, suffix):
    needs("spectral")
    (cube := np.arange(24, dtype="<i2")).tofile(tmp_path / f"s{suffix}")
    fields = "samples = 4\nlines = 2\nbands = 3\ndata type = 2\ninterleave = bsq\nbyte order = 0\n"
    (tmp_path / "s.hdr").write_text("ENVI\n" + fields)
    (tmp_path / "s.csv").write_text("1,2\n")
    for name in ("s.hdr", f"s{suffix}"):
        np.testing.assert_array_equal(cgpu.load(tmp_path / name), cube.reshape(3, 8))
    assert cgpu.load(tmp_path / "s.csv").tolist() == [[1, 2]]


@pytest.mark.parametrize("index", ["__index_level_0__", "__null_dask_index__"])
def test_an_index_that_lost_its_metadata(tmp_path, index):
    pq.write_table(table := pa.table({"a": [1.5, 2], index: [7, 9]}), tmp_path / "t")
    data = cgpu.read(tmp_path / "t")
    assert (data.X.tolist(), data.row_names.tolist()) == ([[1.5], [2]], ["7", "9"])
    np.testing.assert_array_equal(cgpu.sketch(table, 2, seed=0), cgpu.sketch(data.X, 2, seed=0))


def workbook(path, saved, *, has_title=True):
    """A sheet whose last column is formulas, all with that saved value."""
    book = openpyxl.Workbook()
    for row in [["a", "b", "total"][: 2 + has_title], [1.5, 2, "=A2+B2"], [4, 0.5, "=A3+B3"]]:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(rb"</f><v( ?/>|></v>)", b"</f><v>%s</v>" % saved, content))
    return path


def test_formulas_that_were_never_computed(tmp_path):
    for saved in (b"", b"0"):  # as openpyxl and XlsxWriter leave them
        with pytest.raises(ValueError, match="2 formulas .* open and save it"):
            cgpu.load(workbook(tmp_path / "t.xlsx", saved))
    assert "2 formulas" in " ".join(cgpu.read(workbook(tmp_path / "t.xlsx", b"", has_title=False)).notes)
    assert cgpu.load(workbook(tmp_path / "t.xlsx", b"7"))[:, 2].tolist() == [7, 7]
