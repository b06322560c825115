"""What `nmf` and `pca` share: a matrix whose rows and columns have names, and the saving of two factors."""

from __future__ import annotations

import argparse
import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cgpu._base.memory import require_memory
from cgpu._base.notes import note
from cgpu._base.optional import require
from cgpu._files.account import Account
from cgpu._files.axes import Axis
from cgpu._files.output.atomic import atomic_write
from cgpu._files.output.csv import is_csv, write_csv
from cgpu._passes.views.normalized import log_normalize

from .common import check_outputs, check_suffix
from .matrices import read_matrix

_PICTURES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Named:
    X: Any
    axes: tuple[Axis, Axis]
    """Of the file's matrix, transposed if that was asked for."""
    present: tuple[np.ndarray, np.ndarray]
    """Which of its rows and columns X has."""

    def restored(self, factor: np.ndarray, axis: int, fill: float = np.nan) -> np.ndarray:
        """An array with a row for each of X's rows or columns, spread out to those of the file."""
        if self.present[axis].all():
            return factor
        full = np.full((len(self.present[axis]), *factor.shape[1:]), fill, factor.dtype)
        full[self.present[axis]] = factor
        return full


def read_named(arguments: argparse.Namespace, whole: bool = False) -> Named:
    X, source = read_matrix(arguments, whole)
    X = X[:, None] if len(X.shape) == 1 else X
    rows, columns = source.named_axes(X.shape, Account())
    present = [np.broadcast_to(True, size) for size in X.shape]
    if columns.factors and isinstance(X, np.ndarray) and (missing := np.ravel(np.isnan(X).all(axis=0))).any():
        note(f"left out {missing.sum()} of the {len(missing)} grid points, which have no value at all")
        X, present[1] = X[:, ~missing], ~missing
    if arguments.transpose:
        return Named(X.T, (columns, rows), (present[1], present[0]))
    return Named(X, (rows, columns), (present[0], present[1]))


def add_normalize_flag(parser: argparse.ArgumentParser, sample: str) -> None:
    parser.add_argument(
        "--log-normalize", action="store_true",
        help=f"scale each {sample}'s counts to a sum of 10,000 and take log(1 + x), after any --transpose",
    )  # fmt: skip


def normalized(data: Named, arguments: argparse.Namespace, axis: int) -> Named:
    return replace(data, X=log_normalize(data.X, axis=axis)) if arguments.log_normalize else data


def add_output_flags(parser: argparse.ArgumentParser, command: str, output_help: str, plot_help: str) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", help=output_help)
    parser.add_argument(
        "--plot", type=Path, nargs="?", const=Path(f"{command}.png"), metavar="PICTURE",
        help=f"draw {plot_help}, as .png, .svg or .pdf (default: {command}.png)",
    )  # fmt: skip


def _second_table(output: Path | None, name: str) -> Path | None:
    return output.with_suffix(f".{name}{output.suffix}") if output and is_csv(output) else None


def check_output_flags(arguments: argparse.Namespace, second: str) -> None:
    """Before any work. `second` names the factor that a CSV cannot hold beside the first."""
    check_suffix(arguments.output, ".npz", ".csv")
    check_outputs(arguments.file, arguments.output, _second_table(arguments.output, second), arguments.plot)
    if arguments.plot:
        require("matplotlib", "plot", "--plot")
        if arguments.plot.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}, not {arguments.plot.name!r}")


def save_tables(output: Path, tables: dict[str, tuple[np.ndarray, Axis]], titles: list[str]) -> None:
    """The first under that name, and the second beside it."""
    paths = [output, *(_second_table(output, name) or output for name in list(tables)[1:])]
    with contextlib.ExitStack() as stack:  # if either cannot be written, neither appears
        for path, (matrix, rows) in zip(paths, tables.values(), strict=True):
            write_csv(stack.enter_context(atomic_write(path)), matrix, rows, titles)
    print("saved", ", and ".join(f"{name} to {path}" for name, path in zip(tables, paths, strict=True)))


def save_arrays(output: Path, arrays: dict[str, Any], axes: tuple[Axis, Axis]) -> None:
    named = zip(("row_names", "column_names"), axes, strict=True)
    for key, names in ((key, axis.all_names()) for key, axis in named if axis.is_named):
        longest = max(map(len, names), default=0)
        require_memory((len(names), longest), np.dtype("U1"), f"the array of {key}", "save the result as .csv")
        arrays = arrays | {key: np.array(names, str)}
    with atomic_write(output) as file:
        np.savez(file, **arrays)
    print(f"saved {', '.join(arrays)} to {output}")


def save_picture(path: Path, draw: Callable[[], Any]) -> None:
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw().savefig(file, format=path.suffix[1:].lower(), dpi=110)
    print(f"saved the pictures to {path}")
