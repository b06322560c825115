"""The same matrix, saved in the ways that people save text."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

import cgpu
from cgpu._files import streams
from tests.helpers import dense
from tests.optional import optional

pd = optional("pandas")

X = np.array([[1.5, -2.25, 1300], [0.5, 0, 6.125], [7, 8.5, -0.001], [1234.5, 2, 3]])
FRAME = pd.DataFrame(X, ["gène 1", "b", "c", "d"], ["x", "y µ", "z"])


def table(delimiter=",", spell=repr):
    return "".join(delimiter.join(map(spell, row)) + "\n" for row in X.tolist())


def written(writer):
    writer(buffer := io.BytesIO())
    return buffer.getvalue().decode()


CLEAN = {
    "csv": FRAME.to_csv(),
    "mtx": written(lambda file: scipy.io.mmwrite(file, sp.coo_array(X))),
    "svm": written(lambda file: dump_svmlight_file(X, [1, -1, 1, 1], file, zero_based=False)),
}
SAVED = {
    **{
        name: lambda text, name=name: text.encode(name, "replace")
        for name in (
            "utf-8",
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
            "cp1251",
            "shift_jis",
        )
    },
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "title": lambda text: ("Results of 3 May 2024\n\n" + text).encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "typographic minus": lambda text: text.replace("-2", "\u22122").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode("utf-16")),
    "xz": lambda text: lzma.compress(text.encode()),
}
TABLES = {
    "plain": table(),
    "spaces after commas": table(", "),
    "tabs": table("\t"),
    "pipes": table("|"),
    "aligned": table("", lambda x: f"{x:12}"),
    "semicolons": table(";"),
    "decimal commas": table(";").replace(".", ","),
    "tabs and decimal commas": table("\t").replace(".", ","),
    "quoted": table(",", lambda x: f'"{x}"'),
    "quoted decimal commas": table(",", lambda x: f'"{x}"'.replace(".", ",")),
    "thousands": table(",", lambda x: f'"{x:,}"'),
    "European thousands": table(";", lambda x: f"{x:,}".translate(str.maketrans(",.", ".,"))),
    "trailing separators": table().replace("\n", ",\n"),
    "spreadsheet": "sep=;\nReport;;\n;;\na;b;c\n" + table(";") + ";;\n",
    "two-line header": 'a,"b\n(mm)",c\n' + table(),
    "savetxt": written(lambda file: np.savetxt(file, X, header="1 2 3", footer="the end")),
    "pandas default": pd.DataFrame(X).to_csv(),
    "pandas index": FRAME.reset_index(drop=True).to_csv(),
    "numbers as column names": pd.DataFrame(X, FRAME.index, [2019, 2021, 2025]).to_csv(),
    "names only": FRAME.to_csv(header=False),
    "two name columns": FRAME.set_index([list("pqrs")], append=True).to_csv(sep="\t"),
    "R": '"a" "b" "c"\n' + "".join(f'"{k}" {row}\n' for k, row in enumerate(table(" ").splitlines(), 1)),
}


@pytest.fixture
def load(tmp_path):
    def load(content, name="matrix", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return dense(cgpu.load(tmp_path / name, **options))

    return load


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("kind", CLEAN)
def test_encodings_line_ends_and_compression(load, kind, way):
    for name in ("matrix", f"MATRIX.{kind.upper()}"):
        np.testing.assert_array_equal(load(SAVED[way](CLEAN[kind]), name), X)


@pytest.mark.parametrize("name", TABLES)
def test_table_layouts(load, name):
    np.testing.assert_array_equal(load(TABLES[name]), X)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("5\n", {}, [[5]]),
        ("x\n1\n2.5\n", {}, [[1], [2.5]]),
        ("1,2,3", {}, [[1, 2, 3]]),
        ("a,b\n4,2\n", {}, [[4, 2]]),
        ("1,5\n2,5\n", {}, [[1, 5], [2, 5]]),
        ("x\n1,5\n2,5\n", {"delimiter": ";"}, [[1.5], [2.5]]),
        ("1,234\t5\n", {"decimal": ".", "delimiter": "tab"}, [[1234, 5]]),
        ("id,2019,2020\n7,1,2\n9,3,4\n", {"header_rows": 1, "name_columns": 1}, [[1, 2], [3, 4]]),
        ("2020-01-01 12:30,1,2\n2020-01-01 12:31,3,4\n", {}, [[1, 2], [3, 4]]),
        ("1 3:5 1:2 # unsorted\n0\n1,2 qid:4 2:1\n", {}, [[2, 0, 5], [0, 0, 0], [0, 1, 0]]),
        ("1 0:5 1:2\n", {}, [[5, 2]]),
        ("1 1:2\n", {"index_base": 0, "width": 3}, [[0, 2, 0]]),
        ("%%MatrixMarket matrix array real general\n1 2\n1.5D+01\n2\n", {}, [[15, 2]]),
        ("%%MatrixMarket matrix coordinate real general\n1 2 0\n", {}, [[0, 0]]),
    ],
)
def test_small_and_ambiguous_files(load, text, options, expected):
    assert load(text, **options).tolist() == expected


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("dtype", [int, float, complex])
def test_every_kind_of_matrix_market(load, form, symmetry, dtype, rng, monkeypatch):
    monkeypatch.setattr(streams, "CHUNK_CHARACTERS", 120)
    A = (rng.integers(-9, 9, (9, 9)) * (1 + 2j if dtype is complex else 1)).astype(dtype)
    A = {"general": A[:5], "symmetric": A + A.T, "skew-symmetric": A - A.T, "hermitian": A + A.conj().T}[symmetry]
    np.testing.assert_array_equal(load(written(lambda file: scipy.io.mmwrite(file, form(A), symmetry=symmetry))), A)


def test_svmlight_with_hashed_features(tmp_path):
    (tmp_path / "X").write_text(f"1 0:1 {2**61}:2.5\n")
    loaded = cgpu.load(tmp_path / "X")
    assert (loaded.shape, loaded.indices.tolist(), loaded.data.tolist()) == (
        (1, 2**61 + 1),
        [0, 2**61],
        [1, 2.5],
    )


def test_guesses_are_reported(load, caplog):
    load("Title\n" + FRAME.to_csv(sep=";", decimal=","))
    load("0 5 6\n1 9 4\n2 7 7\n")
    load("a,1\nb,2\nTotal,3\n")
    load(CLEAN["svm"])
    for words in (
        "line 1 as a title",
        "line 2 as the header",
        "as row names",
        "--decimal",
        "--name-columns 1",
        "'Total'",
        "--index-base",
        "--width",
    ):
        assert words in caplog.text


BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of numbers"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2, column 2 is empty"),
        ("1\t2\t3\n4\t\t6\n7\t8\t9\n", "line 2, column 2 is empty"),
        (",2,3\n4,5,6\n7,8,9\n", "line 1, column 1 is empty"),
        ("1,x,3\n4,5,6\n7,8,9\n", "line 1, column 2: 'x' is not a number"),
        ("x,2,3\n4,5,6\n7,8,9\n", "line 1, column 1: 'x' .*--header-rows"),
        ("1,2\n4,5,6\n7,8,9\n", "line 1 has 2 cells"),
        ("a,1\nb,5,6\nc,8,9\n", "line 1 has 2 cells"),
        ("h,i\n1,2\n\n3,4\n5,6,7\n8,9\n", "line 5 has 3 cells"),
        ("1,2,3\n4,5,6\n7,8", "line 3 has 2 cells .* cut off"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2, column 3 is empty"),
        ("1,5;2,5\n3,5;4,5\n5.5;6\n", "line 3, column 1: '5.5' .*--decimal"),
        ("1,234\t5\n6,789\t1\n", "line 1: .*--decimal"),
        ("x\n1,5\n2,5\n", "--delimiter"),
        ("1 1:2 2:3\n1 1:2 2:", "line 2: '2:'"),
        ("1 1:2 2:3\n1 1:2 1:3\n", "line 2 gives index 1 twice"),
        ("1 1:2 2:3\n1 -1:2\n", "line 2: index -1"),
        ("spam 1:2 2:3\n1 1:2 2:3\n", "line 1: 'spam'"),
        (BANNER + "2 2 2\n1 1 1\n", "ends at line 3, after 1 of 2"),
        (BANNER + "2 2 1\n1 1 1\n2 2 2\n", "line 4: .* comes after"),
        (BANNER + "2 2 2\n1 1 1\n2 2", "line 4 should be"),
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3 should be"),
        (BANNER + "2 2 2\n1 1 1\n% remark\n3 1 1\n", "line 5: .* outside the 2 x 2"),
        (BANNER + f"2 2 {10**15}\n1 1 1\n", "line 2 claims"),
        (BANNER + f"{10**30} 2 1\n1 1 1\n", "impossible shape"),
        ("%%MatrixMarket matrix array real general\n1000000 1000000\n1\n", "line 2 claims"),
        pytest.param(gzip.compress(b"1,2\n" * 9999)[:-9], "cut off", id="gzip"),
        pytest.param(bytes(range(256)) * 9 + bytes(99), "neither text nor", id="binary"),
    ],
)
def test_faults_are_errors_with_their_line(load, content, message):
    with pytest.raises(ValueError, match=f"matrix: .*{message}"):
        load(content)


@pytest.mark.parametrize(("line", "fault"), [("1.5,2\n", "1,\n"), ("1 1:2\n", "1 1:\n")])
def test_line_numbers_hold_across_chunks(load, monkeypatch, line, fault):
    monkeypatch.setattr(streams, "CHUNK_CHARACTERS", 100)
    assert len(load(line * 700)) == 700
    with pytest.raises(ValueError, match="line 701"):
        load(line * 700 + fault + line)
