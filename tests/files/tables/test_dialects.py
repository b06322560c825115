"""A table's delimiter follows from its structure, and a known format's annotations are no data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cgpu
from cgpu._files import ahead, streams
from cgpu._files.formats import delimited

X = np.random.default_rng(0).integers(1, 900, (14, 3))
TEXTS = ["class {}", "{} mg", "room {0} {0}", "3 May 202{}", "a {} b", "GO;{}", "x, {0}, {0}", "v|{}", "{} - 9 years"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(rows, delimiter="\t", **options):
        path = tmp_path_factory.getbasetemp() / "table.txt"
        path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
        data = cgpu.read(path, **options)
        assert cgpu.scan(path, **options).shape == data.X.shape
        return data

    return read


@settings(max_examples=400)
@given(
    st.sampled_from([",", ", ", ";", "\t", "|", " | "]),
    st.sampled_from(TEXTS),
    st.integers(0, 3),
    st.integers(1, 3),
    st.sampled_from([1, 4]),
    st.booleans(),
)
def test_text_with_spaces_and_digits_is_never_data(read, delimiter, text, place, width, divisor, has_header):
    values = (X[:, :width] / divisor if divisor > 1 else X[:, :width]).tolist()
    cells = [text.format(number % 3) for number in range(len(X))]
    cells = [f'"{cell}"' if delimiter.strip(" ") in cell else cell for cell in cells]
    rows = [[*row[:place], cell, *row[place:]] for row, cell in zip(values, cells, strict=True)]
    try:
        data = read([list("abcd"[: width + 1])] * has_header + rows, delimiter)
    except ValueError:
        assert not has_header
        return
    if data.X.tolist() != values:  # only a headerless table may be ambiguous, and then a note says so
        assert not has_header and any("--delimiter" in note for note in data.notes)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("101,5 203,2", [101.5, 203.2]),
        ("101,5 203,2 7,25", [101.5, 203.2, 7.25]),
        ("1,234,567 2,345,678", [1234567, 2345678]),
        ("0\t1.5 2.5 3.5", [0, 1.5, 2.5, 3.5]),
        ("1,2-diol 3.5 4.5", [3.5, 4.5]),
        ("a;b;c;1,5", [1.5]),
        ("class 1,7", [7]),
        ("1.5,2.5,class 1", [1.5, 2.5]),
        ("1.5\t2.5\tclass 1", [1.5, 2.5]),
    ],
)
def test_without_a_header(read, text, expected):
    assert read([[text]] * 5).X.tolist() == [expected] * 5


def with_columns(*columns, after=()):
    return [
        [*(each.format(i) for each in columns), *row, *(each.format(i) for each in after)] for i, row in enumerate(X)
    ]


SAMPLES = ["s1", "s2", "s3"]
FORMATS = {
    "featureCounts": [
        ["# Program:featureCounts v2.0.1"],
        ["Geneid", "Chr", "Start", "End", "Strand", "Length", *SAMPLES],
        *with_columns("g{}", "1", "{}00", "{}99", "+", "1{}"),
    ],
    "GCT 1.2": [["#1.2"], [14, 3], ["Name", "Description", *SAMPLES], *with_columns("g{}", "7{}")],
    "GCT 1.3": [
        ["#1.3"],
        [14, 3, 2, 2],
        ["id", "symbol", "entrez", *SAMPLES],
        ["dose", "na", "na", 1, 1, 10],
        ["cell", "na", "na", "A", "A", "B"],
        *with_columns("g{}", "G{}", "50{}"),
    ],
    "Orange": [
        [*SAMPLES, "x", "y"],
        ["continuous"] * 4 + ["d"],
        ["", "", "", "meta", "class"],
        *with_columns(after=["{}", "1"]),
    ],
    "Orange, in one line": [["mC#x", *SAMPLES, "cD#y"], *with_columns("{}", after=["1"])],
    "PLINK": [
        ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", *SAMPLES],
        *with_columns("{}", "g{}", "0", "0", "1", "-9"),
    ],
    "mothur": [["label", "Group", "numOtus", *SAMPLES], *with_columns("0.03", "g{}", "3")],
    "cBioPortal": [["Hugo_Symbol", "Entrez_Gene_Id", *SAMPLES], *with_columns("g{}", "9{}")],
    "BED": [["#Chr", "start", "end", "ID", *SAMPLES], *with_columns("1", "{}0", "{}1", "g{}")],
    "PCL": [["YORF", "NAME", "GWEIGHT", *SAMPLES], ["EWEIGHT", "", "", 1, 1, 1], *with_columns("g{}", "G{}", "1")],
    "HTSeq": [["", *SAMPLES], *with_columns("g{}"), ["__no_feature", 9, 9, 9], ["__ambiguous", 8, 8, 8]],
    "STAR": [["gene", *SAMPLES], ["N_unmapped", 9, 9, 9], ["N_ambiguous", 8, 8, 8], *with_columns("g{}")],
}


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("delimiter", ["\t", ","])
@pytest.mark.parametrize("name", FORMATS)
def test_annotations_are_left_out_and_named(read, monkeypatch, name, delimiter, is_large):
    if is_large:
        monkeypatch.setattr(streams, "CHUNK_CHARACTERS", 260)
        for module in (ahead, delimited):
            monkeypatch.setattr(module, "LARGEST_FIRST_CHUNK", 1)
    data = read(FORMATS[name], delimiter)
    assert data.X.tolist() == X.tolist() and data.column_names.tolist() == SAMPLES
    assert any(name.split(",")[0] in note for note in data.notes)


def test_a_flag_reads_it_as_a_plain_table(read):
    assert read(FORMATS["cBioPortal"], header_rows=1).X.shape == (14, 4)


def test_a_gct_file_that_is_cut_off_says_so(read):
    assert "announces 14 rows, but 12 follow" in read(FORMATS["GCT 1.3"][:-2]).notes[-1]


@pytest.mark.parametrize(
    ("rows", "name"),
    [([[2], [9], [2], ["1 3 1"], ["2 4 5"]], "bag-of-words"), ([["##fileformat=VCFv4.2"], [1]], "VCF")],
)
def test_other_formats_are_refused_by_name(read, rows, name):
    with pytest.raises(ValueError, match=name):
        read(rows)


def test_an_infinite_imaginary_part_leaves_the_real_part_alone(read):
    value = read([["%%MatrixMarket matrix array complex general"], ["1 1"], ["1 inf"]]).X[0, 0]
    assert (value.real, value.imag) == (1, np.inf)
