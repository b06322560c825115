"""What every reader returns: a matrix as a sequence of parts, each read only when it is asked for."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from cgpu._base.arguments import LARGEST_SIZE, check_choice, check_count
from cgpu._base.memory import require_memory

from .account import Account, described, listed
from .axes import Axes, Axis, TextColumn

PART_BYTES = 2**25
STREAM_INSTEAD = "cgpu.scan and 'cgpu sketch' can stream it without loading it"

_BOUNDS = re.compile(r"(^|[_/])(bnds|bounds)$", re.IGNORECASE)


class FileError(ValueError):
    """A file that cannot be read as a matrix. The message lacks the file's name, which the caller adds."""


@dataclass(frozen=True)
class Options:
    """The user's answers to what a file leaves ambiguous. `load` documents them."""

    key: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_rows: int | None = None
    name_columns: int | None = None
    index_base: int | None = None
    width: int | None = None
    keep_axis: int | None = None

    def __post_init__(self) -> None:
        if self.delimiter not in (None, "tab", "space") and len(str(self.delimiter)) != 1:
            raise ValueError(f"delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}")
        check_choice("decimal", self.decimal, (".", ",", None))
        check_choice("index_base", self.index_base, (0, 1, None))
        for name in ("header_rows", "name_columns", "width"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least=0)
        if self.keep_axis is not None:
            object.__setattr__(self, "keep_axis", check_count("keep_axis", self.keep_axis, -64, 63))


@dataclass(frozen=True)
class UnreadPiece:
    read: Callable[[], Any]
    """Gives a 2-D NumPy or SciPy array."""
    done: float
    """The fraction of the file that has been read after this part."""
    origin: tuple[int, int] = (0, 0)
    """Its first row and column, where the order is "any"."""


@dataclass
class Source:
    shape: tuple[int | None, int | None]
    """None where only the end of the file tells."""
    order: Literal["rows", "columns", "any"]
    """Whole rows in order, whole columns in order, or parts that add up."""
    parts: Callable[[], Iterable[UnreadPiece]]
    sparse: bool = False
    vector: bool = False
    whole: Callable[[], Any] | None = None
    """Reads everything at once, where that is better than joining the parts."""
    labels: list[Any] | None = None
    """Set it to a list, and a format that has labels adds a tuple of them for each row read."""
    streams: bool = True
    """False if it has been loaded already."""
    axes: Callable[[], Axes] = lambda: (None, None)
    column_axis: Callable[[], Axis | None] | None = None
    """The second of the `axes`, where that is quicker to get than both."""
    text_columns: Callable[[], list[TextColumn]] | None = None
    """Of a table. Both may read the file again."""
    former: Callable[[], Source] | None = None
    """Cut into the parts that a checkpoint with no "cut" has counted, if those were others."""
    is_text: bool = False
    """Whether reading it is mostly parsing."""
    count_rows: Callable[[], int | None] = lambda: None
    """Tells what `shape` leaves open, if there is a quicker way than reading the parts."""
    was_misread: Callable[[int], bool] = lambda reading: False
    """Whether a checkpoint of that earlier "reading" may hold sums of other values than those read so far."""

    def load(self) -> Any:
        if self.whole:
            return self.whole()
        n, d = self.shape
        if self.order == "any" and not self.sparse:
            assert n is not None and d is not None
            return self._fill(n, d)
        blocks = [part.read() for part in self.parts()]
        if not self.sparse:
            return np.concatenate(blocks, axis=int(self.order == "columns"))
        if self.order == "columns":
            return sp.hstack(blocks, format="csc")
        if self.order == "rows":
            width = max(block.shape[1] for block in blocks)
            widened = [sp.csr_array((b.data, b.indices, b.indptr), shape=(b.shape[0], width)) for b in blocks]
            return sp.vstack(widened, format="csr")
        values, rows, columns = (np.concatenate([getattr(b, name) for b in blocks]) for name in ("data", "row", "col"))
        del blocks
        entries = sp.coo_array((values, (rows, columns)), shape=self.shape)
        # CSR spends a pointer on each row, which a matrix of hashed features cannot afford.
        return entries.tocsr() if entries.shape[0] <= max(2**24, 8 * entries.nnz) else entries

    def named_axes(self, shape: tuple[int, ...], account: Account) -> tuple[Axis, Axis]:
        """Nameless ones stand in for any that are missing, of another size, or unreadable."""
        try:
            axes = self.axes()
        except (ValueError, TypeError, LookupError, OSError) as error:
            account.enter(f"the names of the rows and columns could not be read ({error}), so they are numbered")
            axes = None, None
        pairs = list(zip(axes, (*shape, 1), strict=False))
        for side, (axis, size) in zip(("rows", "columns"), pairs, strict=True):
            if axis and axis.size != size:
                account.enter(f"left out {axis.size} names, which do not fit the {size} {side}")
        rows, columns = (axis if axis and axis.size == size else Axis(size) for axis, size in pairs)
        return rows, columns

    def _fill(self, n: int, d: int) -> np.ndarray:
        require_memory((n, d), np.dtype(np.float64), "the matrix", STREAM_INSTEAD)
        out = np.zeros((0, 0))
        for part in self.parts():
            block = part.read()
            out = out if out.shape == (n, d) else np.zeros((n, d), block.dtype)
            out[block.row, block.col] = block.data
        return out


def in_memory(X: Any) -> Source:
    """A source of a matrix or a vector, for formats whose reader cannot stream."""
    if not sp.issparse(X):
        check_array(X.shape, X.dtype)
    matrix = X.reshape(-1, 1) if X.ndim == 1 else X
    return Source(
        matrix.shape,
        "any",
        lambda: [UnreadPiece(lambda: matrix, 1.0)],
        sp.issparse(X),
        X.ndim == 1,
        lambda: X,
        streams=False,
    )


def complex_from(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Join the two parts. `real + 1j * imaginary` would turn the real part into NaN beside an infinite one."""
    out = np.empty(real.shape, np.result_type(real, imaginary, 1j))
    out.real, out.imag = real, imaginary
    return out


def check_array(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse what a header describes unless it is a numeric array of a possible size."""
    if dtype.kind == "O":
        raise FileError("holds pickled Python objects, which are never loaded; save a numeric array instead")
    if dtype.kind not in "biufc":
        raise FileError(f"holds {'text' if dtype.kind in 'SUT' else dtype}, not numbers; save a numeric array")
    if not shape:
        raise FileError("holds a single number; save a matrix")
    if not all(0 <= size <= LARGEST_SIZE for size in shape):
        raise FileError(f"claims the impossible shape {shape}; each side must be from 0 to 2**62")


def choose_key(
    shapes: dict[str, tuple[int, ...]], members: Mapping[str, str], options: Options, account: Account,
    others: Collection[str] = (),
) -> str:  # fmt: skip
    """Which array to read: the named one, or the only matrix. The rest of the container's `members` are entered.

    `shapes` has the members that hold numbers. The `others` among them only describe data.
    """
    key = _chosen_key(shapes, members, options, others)
    if options.key is None and len(shapes) > 1:
        account.enter(f"took {key} from among {_listing(shapes)}; --key (key=) chooses another")
    account.take_members(members, [key], routine=options.key is not None or len(shapes) > 1)
    return key


def _listing(shapes: dict[str, tuple[int, ...]]) -> str:
    return listed([f"{name} ({described(shape)})" for name, shape in shapes.items()])


def _chosen_key(
    shapes: dict[str, tuple[int, ...]], members: Mapping[str, str], options: Options, others: Collection[str]
) -> str:
    listing = _listing(shapes)
    if not shapes:
        found = listed([f"{name} ({kind})" for name, kind in members.items()])
        raise FileError(f"holds no numeric matrix{f', only {found}' if found else ''}; save one in it")
    if options.key is not None:
        for key in (
            options.key,
            options.key.strip("/"),
            options.key.replace(".", "/"),
            options.key.replace("/", "."),
        ):
            if key in shapes:
                return key
        raise FileError(f"has no matrix {options.key!r}; choose with --key (key=) from {listing}")
    data = {name: shape for name, shape in shapes.items() if name not in others and not _BOUNDS.search(name)} or shapes
    matrices = [name for name, shape in data.items() if len(shape) == 2 and min(shape) > 1]
    cubes = [name for name, shape in data.items() if len(shape) > 2]
    chosen = (matrices or cubes if options.keep_axis is None else cubes or matrices) or list(data)
    if len(chosen) > 1:
        raise FileError(f"holds several arrays; choose with --key (key=) from {listing}")
    return chosen[0]
