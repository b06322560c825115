"""A cell means the same, or gives the same error, wherever in a table it stands."""

import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cgpu
from cgpu._files import ahead, streams
from cgpu._files.formats import delimited

ROWS = 260  # more than the layout is judged from
BODIES = {"whole": "{}", "points": "{}.5", "commas": "{},5", "three digits": "1.00{}"}
SHAPES = {
    "plain": ("a|b", "{1}|{2}"),
    "named": ("name|a|b", "{0}|{1}|{2}"),
    "text last": ("name|a|b|kind", "{0}|{1}|{2}|{3}"),
    "margin": ("|a|b", "|{1}|{2}"),
    "trailing": ("name|a|b|", "{0}|{1}|{2}|{4}"),
    "remarks": ("name|a|b|remark", "{0}|{1}|{2}|{4}"),
    "R": ("a|b", "{5}|{1}|{2}"),
}
ODD_CELLS = [
    "1,234", "1.234", "1,5", "2.5", "1.234,5", "1,234.5", "1.234.567", "1 234", "\u22123", "1e3", "7", "", "NA", "nan",
    "x", "12%", "1,2-diol", "v1.5", '"so', 'so"', '"a\nb"', "# x", "é\u00a0b", "\udce9t\udce9",
    '"' + "w " * 70_000 + '"',
]  # fmt: skip


def outcome(path, header, rows, odd, place, chunk):
    """The matrix and its names with the odd row last, or the error without its line numbers."""
    text = "\n".join([header, *rows[:place], odd, *rows[place:], ""])
    path.write_bytes(text.encode(errors="surrogateescape"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "CHUNK_CHARACTERS", chunk)
        for module in (ahead, delimited):
            patch.setattr(module, "LARGEST_FIRST_CHUNK", 1)
        try:
            data = cgpu.read(path)
        except ValueError as error:
            return re.sub(r"line \d+", "line", str(error))
    order = np.arange(len(data.X))
    if len(order) > len(rows):
        order = np.r_[np.delete(order, place), place]
    names = None if data.row_names is None else data.row_names[order].tolist()
    return data.X.shape, data.X[order].tobytes(), names, repr(data.column_names)


@settings(max_examples=150)
@given(
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(list(BODIES)),
    st.sampled_from(list(SHAPES)),
    st.sampled_from([0, 1, 2, 3, 4, 5]),
    st.sampled_from(ODD_CELLS),
)
def test_an_odd_row_may_stand_anywhere(tmp_path_factory, delimiter, body, shape, field, cell):
    header, pattern = (each.replace("|", delimiter) for each in SHAPES[shape])

    def row(number, changes):
        cells = [f"r{number}", *(BODIES[body].format(number % k) for k in (7, 5)), "some", "", str(number + 1)]
        cells = [changes.get(place, each) for place, each in enumerate(cells)]
        return pattern.format(*(f'"{each}"' if delimiter in each and '"' not in each else each for each in cells))

    path, rows = tmp_path_factory.getbasetemp() / "odd.txt", [row(number, {}) for number in range(ROWS)]
    field = 4 if shape == "remarks" else field  # or the empty column would be a second fault
    odd = row(ROWS, {field: cell} if f"{{{field}}}" in pattern else {2: cell})
    seam = len("\n".join([header, *rows[:230]]))
    places = [(2, 2**22), (50, 2**22), (ROWS, 2**22), (229, seam), (230, seam + 2), (231, seam), (ROWS, seam)]
    first, *others = (outcome(path, header, rows, odd, *each) for each in places)
    assert others == [first] * len(others)


def table(tmp_path, first, usual, *last):
    (path := tmp_path / "table").write_text("\n".join([first, *[usual] * 300, *last, ""]), "utf-8")
    return path


@pytest.mark.parametrize("chunk", [2**22, 2000])
@pytest.mark.parametrize(
    ("header", "usual", "last", "expected"),
    [
        ("n;a;b", "x;1;2", ["1,2-diol;3;1.234"], [3, 1.234]),
        ("a;b", "1;2", ["3;1,234"], [3, 1.234]),
        ("a\tb", "1\t2", ["3\t1,5"], [3, 1.5]),
        ("a\tb", "1\t1.234", ["3\t1,5", "1\t1.234"], [1, 1234]),
        ("a\tb", "1\t1,234", ["3\t2.5", "1\t1,234"], [1, 1234]),
        ("a,b,remark", "1,2,", ["3,4,late"], [3, 4]),
        ("a,b,text", "1,2,words", ["3,4,10"], [3, 4]),
        ("w 1 2", "w 1 2", ["\u3000 3 4"], [3, 4]),
        ("1\u00a02", "1\u00a02", ["3\u00a04"], [3, 4]),
    ],
)
def test_a_late_cell_settles_what_was_open(tmp_path, monkeypatch, chunk, header, usual, last, expected):
    monkeypatch.setattr(streams, "CHUNK_CHARACTERS", chunk)
    assert cgpu.load(table(tmp_path, header, usual, *last))[-1].tolist() == expected


@pytest.mark.parametrize(
    ("header", "usual", "last", "message"),
    [
        ("a\tb", "1\t2", ["3\t1,234"], "line 302: the comma in '1,234' .*--decimal"),
        (";a;b", ";1;2", ["5;3;4"], "line 302, column 1: '5' stands in a column that other rows leave empty"),
        ("n\ta", "x\t1", ['"so\t2', "y\t3", 'called"\t4'], "line 302 opens a quote that takes in .* line 304"),
        ("a\tn", "1\tx", ['2\t"so', '4\tcalled"'], "line 302 opens a quote that takes in .* line 303"),
    ],
)
def test_a_late_fault_is_an_error(tmp_path, header, usual, last, message):
    with pytest.raises(ValueError, match=message):
        cgpu.load(table(tmp_path, header, usual, *last))


@pytest.mark.parametrize("name", [".\u00a0.", "\u00a0", "a\u2003b", "\x85", "5\u2212HT", "1\u202fm"])
def test_a_word_keeps_its_spaces_and_signs(tmp_path, name):
    data = cgpu.read(table(tmp_path, "w 1 2", "w 1 2", f"{name} 3 \u22124"))
    assert (data.row_names[-1], data.X[-1].tolist()) == (name, [3, -4])


def test_a_name_in_a_code_page_is_read_below_any_amount_of_ascii(tmp_path):
    (path := tmp_path / "table").write_bytes(b"plain,1\n" * 9000 + "été,2\n".encode("cp1252") + "µ,3\n".encode())
    assert cgpu.read(path).row_names[-2:].tolist() == ["été", "µ"]


def test_one_long_name_does_not_pad_the_others(tmp_path):
    path = table(tmp_path, "n,a", '"x, y",1', '"' + "z" * 200_000 + '",2')
    tracemalloc.start()
    names, peak = cgpu.read(path).row_names, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert names.tolist() == ["x, y"] * 300 + ["z" * 200_000] and peak < 301 * 200_000 / 2
