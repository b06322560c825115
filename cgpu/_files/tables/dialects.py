"""Tables whose annotations look like data. Each is recognised by its own header, and read correctly or refused."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from cgpu._files.source import FileError

from .cells import filled_width, is_text
from .rows import WHITESPACE, rows_of

Rows = list[list[str]]

_LINES_LOOKED_AT = 40


class Dialect(NamedTuple):
    name: str
    header_line: int
    """Counted from 1."""
    lines_above_data: int
    name_columns: int | None
    annotations: frozenset[int]
    """The columns that describe a row, and are no part of the matrix."""
    delimiter: str = ""
    announced_rows: int | None = None


# For each program, the titles with which its header starts, and how many of them stand over row names.
_LEADING_TITLES = {
    "featureCounts": (["geneid", "chr", "start", "end", "strand", "length"], 1),
    "PLINK's .raw": (["fid", "iid", "pat", "mat", "sex", "phenotype"], 2),
    "PLINK's .traw": (["chr", "snp", "(c)m", "pos", "counted", "alt"], 2),
    "mothur's .shared": (["label", "group", "numotus"], 2),
    "cBioPortal": (["hugo_symbol", "entrez_gene_id"], 1),
    "GISTIC": (["gene symbol", "locus id", "cytoband"], 1),
    "BED": (["#chr", "start", "end"], 3),
}
_ORANGE_TYPE = re.compile(r"continuous|discrete|string|time|[cdst]?|\S+( \S+)+")
_ORANGE_ROLE = re.compile(r"(^| )(meta|class|ignore|weight|[mciw])( |$)")
_ORANGE_PREFIX = re.compile(r"(?=[mciwCDST])([mciw]?)[CDST]?#.")
_REFUSED = {
    r"\s*\d+\n\d+\n\d+\n(\d+ \d+ \d+(\n|\Z)){2}": (
        "is in UCI's bag-of-words format; make it Matrix Market by joining its first three lines into one, below the "
        "line '%%MatrixMarket matrix coordinate integer general'"
    ),
    r"##fileformat=VCF": "is a VCF file of genotypes; export their dosages, as with plink --export A",
}


def _by_leading_titles(rows: Rows) -> Dialect | None:
    for line, cells in enumerate(rows, 1):
        for name, (titles, name_columns) in _LEADING_TITLES.items():
            if len(cells) > len(titles) and [cell.lower() for cell in cells[: len(titles)]] == titles:
                if name_columns == len(titles) and line < len(rows):  # further names may follow
                    name_columns += len(list(itertools.takewhile(is_text, rows[line][name_columns:])))
                return Dialect(name, line, line, name_columns, frozenset(range(name_columns, len(titles))))
    return None


def _gct(rows: Rows) -> Dialect | None:
    """Its second line counts the rows and the columns, and in version 1.3 the annotations of both."""
    if len(rows) < 3 or rows[0][:1] not in (["#1.2"], ["#1.3"]):
        return None
    sizes = [int(cell) for cell in rows[1] if re.fullmatch("[0-9]{1,18}", cell)]
    if len(sizes) != (2 if rows[0][0] == "#1.2" else 4) or filled_width(rows[2]) <= sizes[1]:
        return None
    if len(sizes) == 2:
        return Dialect("GCT 1.2", 3, 3, min(2, filled_width(rows[2]) - sizes[1]), frozenset(), announced_rows=sizes[0])
    return Dialect("GCT 1.3", 3, 3 + sizes[3], 1, frozenset(range(1, 1 + sizes[2])), announced_rows=sizes[0])


def _orange(rows: Rows) -> Dialect | None:
    """Two lines below the titles give each column's type and role, or else a prefix of its title does."""
    if len(rows) > 3 and len(rows[1]) == len(rows[0]) > 1 and all(map(_ORANGE_TYPE.fullmatch, rows[1])):
        has_roles = all(not cell or "=" in cell or _ORANGE_ROLE.search(cell) for cell in rows[2])
        if has_roles and {"continuous", "c"} & set(rows[1]):
            roles = frozenset(column for column, cell in enumerate(rows[2]) if _ORANGE_ROLE.search(cell))
            return Dialect("Orange", 1, 3, None, roles)
    prefixes = [_ORANGE_PREFIX.match(cell) for cell in rows[0]]
    roles = frozenset(column for column, prefix in enumerate(prefixes) if prefix and prefix[1])
    return Dialect("Orange", 1, 1, None, roles) if roles and len(rows[0]) > 1 else None


def _cluster(rows: Rows) -> Dialect | None:
    """Eisen's PCL and CDT files have a column and a row of weights, and CDT a row of identifiers."""
    if "GWEIGHT" not in rows[0][1:4]:
        return None
    column, extra = rows[0].index("GWEIGHT"), sum(cells[:1] in (["EWEIGHT"], ["AID"]) for cells in rows[1:3])
    return Dialect("Cluster's PCL", 1, 1 + extra, column, frozenset([column]))


_RECOGNISERS: list[Callable[[Rows], Dialect | None]] = [_gct, _by_leading_titles, _orange, _cluster]


def recognised(text: str, delimiter: str | None) -> Dialect | None:
    """The dialect of the table that starts with that text, if it has one."""
    for start, reason in _REFUSED.items():
        if re.match(start, text):
            raise FileError(reason)
    lines = [line[: 2**20] for line in text.split("\n", _LINES_LOOKED_AT)[:_LINES_LOOKED_AT]]
    given = {"tab": "\t", "space": WHITESPACE}.get(delimiter or "", delimiter)
    for each in [given] if given else ("\t", ",", ";", WHITESPACE):
        rows = [row.cells for row in rows_of(lines, 1, each, forgiving=True)]
        if found := next(filter(None, (recognise(rows) for recognise in _RECOGNISERS)), None):
            return found._replace(delimiter=each)
    return None
