"""Works out how a delimited text file is laid out, from its first lines, and says what it assumed."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from cgpu._base.text import excerpt
from cgpu._files.account import BLANK, COMMENT, Account, listed, numbered
from cgpu._files.source import FileError, Options
from cgpu._files.streams import TextChunk

from .cells import WHITESPACE, is_comment, is_number, is_quantity, is_text, split_rows
from .headers import are_distinct_integers, counts_up, may_identify, names_an_identifier, stands_apart
from .separators import guess_decimal, guess_delimiter

_UNNAMED = re.compile(r"Unnamed: \d+")  # as pandas names an index that it has read back as a column
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**18


@dataclass(frozen=True)
class TableLayout:
    delimiter: str
    decimal: str
    header_rows: int
    first: int
    """The first cell of a row that holds a value."""
    stop: int
    """One past the last; any cells after it must be empty."""
    cells: int
    """How many cells a row usually has."""
    margin: int
    """The first that is ever filled."""
    texts: tuple[int, ...]
    """The columns of text between `first` and `stop`."""
    titles: tuple[str, ...]
    """One for each cell up to `stop`, if there is a header."""
    announced_rows: int | None
    was_misread: bool
    """As for `Source`."""

    @functools.cached_property
    def values(self) -> list[int]:
        return [column for column in range(self.first, self.stop) if column not in self.texts]

    def is_data(self, cells: list[str]) -> bool:
        """A full row is no comment, whatever its name starts with."""
        return not is_comment(cells) or (self.first > 0 and _is_full(cells, self.values, self.stop))


def _is_full(cells: list[str], values: list[int], stop: int) -> bool:
    return _filled(cells) == stop and all(is_number(cells[column]) for column in values)


def _filled(cells: list[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return max(k + 1 for k, cell in enumerate(cells) if cell)


def _role_above_data(cells: list[str]) -> str | None:
    return BLANK if not any(cells) else COMMENT if is_comment(cells) else None


def _sample(chunk: TextChunk) -> list[str]:
    lines, size, filled = [], 0, 0
    for line in chunk.lines():
        lines.append(line)
        if line.strip() and line[0] not in "#%":
            size, filled = size + len(line), filled + 1
        if filled >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and filled >= 12):
            break
    return lines


class _LayoutFinder:
    """Each step settles one more thing about the sample, and notes what it had to assume."""

    def __init__(self, chunk: TextChunk, options: Options, account: Account) -> None:
        self.chunk, self.options, self.account, self.lines = chunk, options, account, _sample(chunk)
        given = {"tab": "\t", "space": WHITESPACE}.get(options.delimiter or "", options.delimiter)
        self.delimiter = given or guess_delimiter(self.lines)
        self.rows = split_rows(self.lines, chunk.first_line, self.delimiter)
        self.was_misread = False

    def find_value_columns(self) -> None:
        body = [cells for _, cells in self.rows if not is_comment(cells) and any(map(is_number, cells))]
        if not body:
            raise FileError(
                "holds no rows of numbers; check the file, or name its separator with --delimiter (delimiter=)"
            )
        body = body[len(body) > 2 :]  # a title or header may have numbers in it
        # Among equally common widths the widest wins, so that a short row is the one reported.
        self.cells = max(Counter(map(len, body)).items(), key=lambda pair: pair[::-1])[0]
        self.stop = max(_filled(cells) for cells in body if len(cells) == self.cells)
        self.margin = min(next(k for k, cell in enumerate(cells) if cell) for cells in body)

        def holds(test: Callable[[str], bool], column: int) -> bool:
            return 2 * sum(len(cells) > column and test(cells[column]) for cells in body) > len(body)

        self.first = next((k for k in range(self.margin, self.stop) if not holds(is_text, k)), self.stop - 1)
        self.quantities = [k for k in range(self.margin, self.first) if holds(is_quantity, k)]
        if (given := self.options.name_columns) is not None:
            if given >= self.stop:
                raise FileError(f"has {self.stop} columns, so --name-columns (name_columns=) {given} leaves no values")
            self.first = given
        # A column with any number in it is data with a fault.
        self.texts = tuple(
            k
            for k in range(self.first + 1, self.stop)
            if any(len(cells) > k and is_text(cells[k]) for cells in body[-5:] + body[:5])
            and not any(len(cells) > k and (is_number(cells[k]) or is_quantity(cells[k])) for cells in body)
            and len(self.rows) > 1
        )

    @property
    def values(self) -> list[int]:
        return [column for column in range(self.first, self.stop) if column not in self.texts]

    def _values_of(self, cells: list[str]) -> list[str]:
        return [cells[column] for column in self.values if column < len(cells)]

    def _line(self, place: int) -> str:
        return self.lines[min(self.rows[place][0] - self.chunk.first_line, len(self.lines) - 1)]

    def _alone_is_quoted(self, place: int) -> bool:
        """Whether every cell of that row is, and not every cell of the last."""
        return self._line(place).count('"') >= 2 * len(self.rows[place][1]) > self._line(-1).count('"')

    def _count_preamble(self) -> int:
        """How many leading rows are titles or headers. A data row with a fault must not pass for one."""
        preamble, named, width, has_begun = (
            0,
            self.first > self.margin,
            len(self.values),
            self.delimiter != WHITESPACE,
        )
        for k, (_, cells) in enumerate(self.rows):
            if _is_full(cells, self.values, self.stop) and (not is_comment(cells) or (named and has_begun)):
                break
            values, has_begun = self._values_of(cells), has_begun or not is_comment(cells)
            numbers, texts = sum(map(is_number, values)), sum(map(is_text, values))
            is_short = _filled(cells) != self.stop and is_text(cells[0])
            title = is_short and (texts > 0 or not named or _filled(cells) == 1) and (numbers < width or not named)
            if is_comment(cells) or texts > numbers or title:
                preamble = k + 1
        return preamble

    def _is_header_of_numbers(self, place: int) -> bool:
        """Whether that row names its columns by numbers, and shows it by leaving the row names without a name."""
        cells, below = self.rows[place][1], [cells for _, cells in self.rows[place + 1 :]]
        if not below or is_comment(cells):
            return False
        is_quoted = self._alone_is_quoted(place)
        if len(cells) == self.cells - 1:  # as R writes it
            return is_quoted or (self.first == 1 and not any(map(is_text, cells)) and len(below) > 1)
        blanks = next(k for k, cell in enumerate(cells) if cell)
        if _filled(cells) != self.stop or not all(cells[blanks : self.stop]):
            return False
        skipped = max(blanks, self.first, self.margin + is_text(cells[self.margin]))
        is_apart = is_quoted or stands_apart(cells[skipped : self.stop], [row[skipped : self.stop] for row in below])
        if blanks <= self.margin:  # a name over an index, then numbers
            return self.first == self.margin < skipped and is_apart
        index = [row[self.margin] for row in below if len(row) > self.margin]
        is_index = (counts_up(index) and index[0] in "01") or (len(index) > 2 and are_distinct_integers(index))
        return self.first > self.margin or is_apart or is_index

    def _announced_rows(self) -> int | None:
        """word2vec's first line gives the numbers of words and of dimensions."""
        sizes = self.rows[0][1]
        fits = self.delimiter == WHITESPACE and self.first and sizes[1:] == [str(len(self.values))]
        return int(sizes[0]) if fits and len(self.rows) > 1 and re.fullmatch("[0-9]{1,19}", sizes[0]) else None

    def find_header(self) -> None:
        count, rows, self.announced_rows = 0, [cells for _, cells in self.rows], None
        if self.options.header_rows is None:
            if (announced := self._announced_rows()) is not None:
                count, self.announced_rows = 1, announced
            elif (count := self._count_preamble()) < len(rows):
                count += self._is_header_of_numbers(count)
        self.data = [
            (number, cells)
            for number, cells in self.rows[count:]
            if not is_comment(cells) or (self.first and _is_full(cells, self.values, self.stop))
        ]
        if not self.data:
            raise FileError("holds no full row of numbers; check the file, or set --delimiter (delimiter=)")
        is_header = count and not is_comment(rows[count - 1]) and self.announced_rows is None
        self.header = header = rows[count - 1] if is_header else []
        self.header_line = self._line(count - 1) if count else ""
        self.header_rows = self.rows[count - 1][0] if count else self.chunk.first_line - 1
        names_every_cell = len(header) == self.cells and header[-1] and not any(map(is_number, header))
        if names_every_cell and self.delimiter != WHITESPACE:
            self.stop = self.cells  # a named column with nothing in it is missing data, not a stray separator
        self._refuse_two_or_one()

        self._enter_preamble(count)
        (number, cells), *rest = self.data
        is_open = self.options.header_rows is None and (not header or _filled(header) < len(self.values))
        below = [self._values_of(cells) for _, cells in rest[:50]]
        if is_open and (self._alone_is_quoted(count) or stands_apart(self._values_of(cells), below)):
            self.account.enter(
                f"line {number} may be a header, but was kept as data; "
                f"--header-rows {number} (header_rows={number}) drops it"
            )

    def _enter_preamble(self, count: int) -> None:
        """Every line above the data, which its first `count` rows end."""
        rows = {number: (place, cells) for place, (number, cells) in enumerate(self.rows[:count])}
        above = split_rows(
            self.lines[: self.header_rows + 1 - self.chunk.first_line],
            self.chunk.first_line,
            self.delimiter,
            True,
        )
        for number, cells in self.account.take_lines(above, _role_above_data, routine=[BLANK]):
            is_header = rows[number][1] is self.header and (_filled(cells) > 1 or self.stop == 1)
            self.account.enter(
                f"took line {number} as {'the header' if is_header else 'a title'}: "
                f"{excerpt(self._line(rows[number][0]))}; --header-rows (header_rows=) settles it"
            )

    def _refuse_two_or_one(self) -> None:
        """One name above lines such as 1,5."""
        guessed_comma = self.options.delimiter is None and self.delimiter == ","
        one_name_over_two = len(self.header) == 1 and self.cells == 2 and self.first == 0
        if guessed_comma and one_name_over_two and not re.search(r"\d\.\d", self.chunk.text):
            raise FileError(
                f"line {self.data[0][0]} may be two columns, or one with a decimal comma; settle it with "
                "--delimiter , or --delimiter ';' (delimiter=)"
            )

    def find_row_names(self) -> None:
        """A first column of numbers is names if the header leaves it unnamed, as pandas and R do."""
        if self.options.name_columns is not None:
            return
        header, first = self.header, self.first
        column = [cells[first] for _, cells in self.data if len(cells) > first]
        if len(self.values) > 1:
            blanks = next((k for k, cell in enumerate(header) if cell and not _UNNAMED.fullmatch(cell)), 0)
            is_one_short = len(header) == self.stop - 1 and not first
            is_quoted = self.header_line.startswith('"') and self._line(-1).startswith('"')
            is_index = counts_up(column) or (self.delimiter != WHITESPACE and are_distinct_integers(column))
            if len(header) >= self.stop and first < blanks <= self.values[-1]:
                self.first, self.was_misread = blanks, first > self.margin or "Unnamed: 1" in header[:blanks]
            elif is_one_short and (is_quoted or (is_index and len(header) > 1)):
                self.first = 1
        if unnamed := [k for k in self.quantities if len(header) < self.stop or header[k]]:
            raise FileError(
                f"column {unnamed[0] + 1} holds percentages or amounts, such as "
                f"{excerpt(self.data[0][1][unnamed[0]])}; "
                f"save them as plain numbers, or take them as names with --name-columns {first} (name_columns={first})"
            )
        if self.first == first and len(self.values) > 1 and self._may_be_identifiers(column):
            self.account.enter(
                f"column {first + 1} may be an index or an identifier, but was kept as data; "
                f"--name-columns {first + 1} (name_columns={first + 1}) drops it"
            )
        self.first = min(column for column in self.values if column >= self.first)

    def enter_columns(self, titles: tuple[str, ...]) -> None:
        """Every column that is not in the matrix, those that only the header has included."""
        titles += tuple(self.header[len(titles) :]) if len(self.header) >= self.stop else ()
        values, roles = set(self.values), dict[str, list[int]]()
        for column in range(max(self.cells, _filled(self.header or ["one"]))):
            if column not in values:
                is_empty = column >= self.stop or column < self.margin
                roles.setdefault("empty" if is_empty else "name" if column < self.first else "text", []).append(column)
        for role, columns in roles.items():
            named = [excerpt(titles[column]) for column in columns if column < len(titles) and titles[column]]
            where = numbered("column", (column + 1 for column in columns)) + f" ({listed(named)})" * bool(named)
            example = excerpt("".join(self.data[0][1][self.margin :][:1]))
            sentences = {
                "empty": f"left out the empty {where}",
                "name": f"took {where} as row names: {example}, ...; --name-columns (name_columns=) settles it",
                "text": f"left out the text in {where}; 'cgpu svm' takes it as classes with --label-column",
            }
            self.account.enter(sentences[role], routine=role == "name" and self.options.name_columns is not None)

    def _may_be_identifiers(self, column: list[str]) -> bool:
        if len(self.header) >= self.stop:
            title, *others = self._values_of(self.header)
            if names_an_identifier(title) or (is_text(title) and all(map(is_number, others))):
                return True
        only_it_is_quoted = self._line(-1).startswith('"') and self._line(-1).count('"') == 2 and not self.first
        if only_it_is_quoted or (
            len(self.header) == self.stop - 1 and not self.first and are_distinct_integers(column)
        ):
            return True
        return may_identify(column, [self._values_of(cells)[1:] for _, cells in self.data])

    def titles(self, above: list[str]) -> tuple[str, ...]:
        """From the header, from a comment in its place, or from the last line that the user said is `above`."""
        line = self.header_line or (above[-1] if above else "")
        spelt = [self.header] if self.header else []
        spelt += [cells for _, cells in split_rows([re.sub("^[#%] ?", "", line)], 1, self.delimiter)]
        for cells in spelt if self.announced_rows is None else ():
            if len(cells) >= self.stop - self.first and _filled(cells) <= self.stop:
                return tuple([""] * (self.stop - len(cells)) + cells[: self.stop])
        return ()

    def find_decimal(self) -> str:
        if self.options.decimal:
            return self.options.decimal
        values = [(number, self._values_of(cells)) for number, cells in self.data]
        decimal = guess_decimal(values, self.delimiter)
        has_points = any("." in cell for _, cells in values for cell in cells)
        if self.delimiter == ";" and not has_points and re.search(r"\d,\d", self.chunk.text):
            decimal = ","  # the first fraction may come after the sample
        if decimal == ",":
            self.account.enter("took the comma as the decimal mark; --decimal (decimal=) settles it")
        elif decimal is None and self.delimiter != "," and has_points:
            self.account.enter(
                "took the point as the decimal mark, though it may group thousands; --decimal (decimal=) settles it"
            )
        return decimal or "."


def detect_layout(chunk: TextChunk, above: list[str], options: Options, account: Account) -> TableLayout:
    """If the user has given the number of header rows, `chunk` starts after them, and they are `above`."""
    found = _LayoutFinder(chunk, options, account)
    found.find_value_columns()
    found.find_header()
    found.find_row_names()
    found.enter_columns(titles := found.titles(above))
    return TableLayout(
        found.delimiter, found.find_decimal(), found.header_rows, found.first, found.stop, found.cells, found.margin,
        tuple(column for column in found.texts if column > found.first), titles, found.announced_rows,
        found.was_misread,
    )  # fmt: skip
