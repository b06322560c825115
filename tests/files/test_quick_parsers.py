"""With the quick parsers and without, a file gives the same values, the same account and the same error."""

import struct
import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cgpu
from cgpu._files import ahead, streams
from cgpu._files.formats import delimited
from cgpu._files.streams import TextChunk
from cgpu._files.tables.values import ValueReader
from cgpu.backends._numba.text import lines


def parsed(words):
    chunk = TextChunk("\n".join(words), 1, 1.0)
    return lines.table(chunk.data, chunk.line_count, np.array([lines.VALUE]), ",", ".")


def test_numbers_are_rounded_as_python_rounds_them(rng):
    doubles = rng.standard_normal(20_000) * 10.0 ** rng.integers(-280, 280, 20_000)
    words = [
        form % each for each in doubles[:4000] for form in ("%r", "%.18e", "%.3E", "%+.15g") for each in [float(each)]
    ]
    words += [f"{each:.{digits}f}" for each in rng.standard_normal(300) * 100 for digits in range(17)]
    # The 19 digits on either side of a tie between two doubles.
    for each in np.abs(doubles[4000:]).tolist():
        tie = (Decimal(each) + Decimal(np.nextafter(each, np.inf))) / 2
        words += [f"{tie * Decimal(1 + side):.18e}" for side in (Decimal("-2e-18"), Decimal("2e-18"))]
    words += ["0", "-0", "-0.0e9", ".5", "5.", "007", "1e22", "1e23", "0.000000000000000000001", "9999999999999999999"]
    words += [
        "9007199254740993",
        "9007199254740995",
        "0.99999999999999999",
        "1.9999999999999999",
        "2.2250738585072014e-308",
    ]
    assert parsed(words).tobytes() == struct.pack(f"{len(words)}d", *map(float, words))


REFUSED = [
    "",
    "-",
    ".",
    "e5",
    "1e",
    "1e+",
    "1.2.3",
    "--1",
    "1 ",
    "nan",
    "0x1",
    "1_0",
    "1d3",
    "1e400",
    "1e-310",
    "1e00001",
]


@pytest.mark.parametrize("word", [*REFUSED, "4503599627370497.5", "1" * 20, "0." + "1" * 20, "１"])
def test_what_is_doubtful_is_refused(word):
    assert parsed(["10", word, "10"]) is None


NUMBERS = ["0", "1", "-3", "2.5", "+1e-3", "12345678.87654321", "7.", "0.10000000000000000555"]
NOISE = [*'\n\n \t,;:"#%-.e0x\r', "é", "\u00a0", "nan", "qid:3 ", " 0:1", "99999999999", '"a,b"', "\n\n"]
FORMATS = {
    "a.csv": ("p,q,r", lambda k, a, b: f"{a},{b},{k % 7}"),
    "b.csv": ("name;q;text;r;", lambda k, a, b: f'"row {k}";{a};é{k};{b};'.replace(".", ",")),
    "c.txt": ("# vectors", lambda k, a, b: f"word{k} {a} {b}"),
    "d.tsv": ("\tq\tr", lambda k, a, b: f"gene{k}\t{a}\t{b}"),
    "e.mtx": ("%%MatrixMarket matrix coordinate real general\n9 50 40", lambda k, a, b: f"{k % 9 + 1} {k + 1} {a}"),
    "f.mtx": ("%%MatrixMarket matrix coordinate integer symmetric\n50 50 40", lambda k, a, b: f"{k + 2} 2 {k}"),
    "g.mtx": ("%%MatrixMarket matrix coordinate pattern general\n50 9 40", lambda k, a, b: f"{k + 1} 3"),
    "h.svm": ("1 1:1", lambda k, a, b: f"{k % 3 - 1} 2:{a} {k + 3}:{b}" + " " * (k % 2)),
}


def outcome(path, quick):
    """What `read` gives or raises, and the shape that `scan` finds, with chunks of a few lines."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "CHUNK_CHARACTERS", 130)
        for module in (ahead, delimited):
            patch.setattr(module, "LARGEST_FIRST_CHUNK", 1 if quick else -1)
        try:
            data = cgpu.read(path)
        except ValueError as error:
            return str(error)
        X = data.X.toarray() if sp.issparse(data.X) else data.X
        extras = [repr(each) for each in (data.row_names, data.column_names, data.labels)]
        return X.dtype, X.shape, X.tobytes(), extras, data.notes, cgpu.scan(path).shape


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=50)
@given(
    seed=st.integers(0, 99),
    edits=st.lists(st.tuples(st.floats(0.3, 1), st.integers(0, 2), st.sampled_from(NOISE)), max_size=2),
)
def test_the_two_readers_agree(name, seed, edits):
    header, line = FORMATS[name]
    pairs = np.random.default_rng(seed).choice(NUMBERS, (40, 2), p=[0.14] * 7 + [0.02])
    text = "\n".join([header, *(line(k, *pair) for k, pair in enumerate(pairs)), ""])
    for fraction, removed, added in edits:
        place = int(fraction * len(text))
        text = text[:place] + added + text[place + removed :]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(text.encode())
        assert outcome(path, quick=True) == outcome(path, quick=False)


@pytest.mark.parametrize("name", FORMATS)
def test_clean_text_needs_no_careful_reader(tmp_path, monkeypatch, name):
    header, line = FORMATS[name]
    (tmp_path / name).write_text("\n".join([header, *(line(k, "1.5", "-2") for k in range(40)), ""]), encoding="utf-8")
    monkeypatch.setattr(np, "loadtxt", None)
    monkeypatch.setattr("sklearn.datasets.load_svmlight_file", None)
    assert not isinstance(outcome(tmp_path / name, quick=True), str)


@pytest.mark.parametrize("has_room", [True, False])
def test_an_algorithm_parses_text_once(tmp_path, monkeypatch, rng, has_room):
    def no_room(**_):
        raise OSError(28, "No space left on device")

    np.savetxt(tmp_path / "X.csv", X := rng.standard_normal((200, 5)), delimiter=",")
    scanned, parses, parse = cgpu.scan(tmp_path / "X.csv"), [], ValueReader.read
    monkeypatch.setattr(ValueReader, "read", lambda *given: parses.append(1) or parse(*given))
    if not has_room:
        monkeypatch.setattr(tempfile, "TemporaryFile", no_room)
    np.testing.assert_allclose(cgpu.linalg.svd(scanned, 2, 0, center=True)[1], np.linalg.svdvals(X - X.mean(0))[:2])
    assert len(parses) == (1 if has_room else 3)
