"""Cross-validate a linear SVM on projected data, beside one on the data as it is."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.arguments import check_count, resolve_seed
from .._base.chunked import Stream
from .._files import load
from .._files.source import note
from .._operators import make_operator
from .._passes import home_of
from .._passes.products import columns
from .common import add_file_flags, add_operator_flags, add_run_flags, given_nonzeros
from .matrices import add_memory_flag, read_matrix, without_column

_NEGLIGIBLE_LOSS = 0.01


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    parser.add_argument("-m", type=int, default=256, help="features after projection (default: %(default)s)")
    parser.add_argument(
        "-C", type=float, default=1.0, help="the penalty on margin violations (default: %(default)s)"
    )
    parser.add_argument("--refine", action="store_true", help="also train the exact SVM, from a sketch")
    parser.add_argument("--folds", type=int, default=10, help="default: %(default)s")
    parser.add_argument("--classes", type=float, nargs="+", metavar="LABEL", help="use only these classes")
    labels = parser.add_argument_group(
        "numeric labels, unless the file is svmlight"
    ).add_mutually_exclusive_group()
    labels.add_argument("--labels", type=Path, metavar="FILE", help="a file with one label for each row")
    labels.add_argument("--label-key", metavar="KEY", help="another array in the same file")
    labels.add_argument(
        "--label-column", type=int, metavar="J", help="a column of the matrix, from 0; -1 is the last"
    )
    add_operator_flags(parser)
    add_memory_flag(parser)
    add_run_flags(parser)


def _flat(labels: Any) -> np.ndarray:
    return (labels.toarray() if sp.issparse(labels) else labels).ravel()


def _read(arguments: argparse.Namespace) -> tuple[Any, np.ndarray]:
    own_labels: list[Any] = []
    X = read_matrix(arguments, labels=own_labels)
    X = sp.csr_array(X) if sp.issparse(X) else X[:, None] if len(X.shape) == 1 else X
    if arguments.labels or arguments.label_key:
        return X, _flat(load(arguments.labels or arguments.file, arguments.label_key))
    if (column := arguments.label_column) is not None:
        check_count("--label-column", column, -X.shape[1], X.shape[1] - 1)
        column %= X.shape[1]
        with home_of(X, "numpy") as home:
            return without_column(X, column), _flat(columns(home, np.array([column])))
    if not own_labels:
        raise ValueError(
            f"{arguments.file} has no labels of its own; give --labels, --label-key or --label-column"
        )
    for number, labels in enumerate(own_labels, 1):
        if len(labels) != 1:
            raise ValueError(f"sample {number} has {len(labels)} labels, and an SVM needs one; give --labels")
    return X, np.ravel(own_labels)


def run(arguments: argparse.Namespace) -> None:
    from .._svm.comparison import cross_validate

    seed, folds = resolve_seed(arguments.seed), check_count("--folds", arguments.folds, least=2)
    # Refuse bad sizes before any work.
    make_operator(arguments.kind, arguments.m, 0, arguments.buckets, seed, given_nonzeros(arguments))
    if not 0 < arguments.C < np.inf:
        raise ValueError(f"-C must be positive and finite, not {arguments.C}")
    X, y = _read(arguments)
    if len(y) != X.shape[0] or not np.isfinite(y).all():
        raise ValueError(
            f"the {X.shape[0]} rows need one finite label each, but there are {np.isfinite(y).sum()}"
        )
    chosen, is_streamed = None, isinstance(X, Stream)
    if arguments.classes:
        if missing := sorted(set(arguments.classes) - set(y.tolist())):
            raise ValueError(
                f"no sample has the label {missing[0]:g}; --classes can choose from {np.unique(y).tolist()[:20]}"
            )
        chosen = np.flatnonzero(np.isin(y, arguments.classes))
        y = y[chosen]
        if not is_streamed:
            X, chosen = X[chosen], None
    settings = arguments.m, arguments.C, folds, seed, arguments.backend, arguments.buckets, arguments.nonzeros
    rows = {arguments.kind: arguments.kind, "refined": "refined", "unprojected": None}
    if not arguments.refine:
        del rows["refined"]
    if is_streamed:
        del rows["unprojected"]
        note("scikit-learn's SVM was left out, as it needs the whole matrix; --in-memory loads it")
    errors: list[float] = []
    for name, kind in rows.items():
        outcome = cross_validate(X, y, kind, *settings, rows=chosen)
        if not errors:
            print(
                f"{len(y)} samples, {len(np.unique(y))} classes, C = {arguments.C:g}, means of "
                f"{folds} folds, seed {seed}"
            )
            print(f"{'':12}{'features':>10}{'error':>9}{'margin':>10}{'projection':>13}{'total':>13}")
        features = X.shape[1] if errors else arguments.m
        times = f"{1e3 * outcome.projection_seconds:10.1f} ms{1e3 * outcome.total_seconds:10.1f} ms"
        print(f"{name:12}{features:10}{outcome.error:9.2%}{outcome.margin:10.3g}{times}", flush=True)
        errors.append(outcome.error)
    if len(errors) > 1:
        note(_verdict(errors[0] - min(errors[1:])))


def _verdict(loss: float) -> str:
    if loss <= _NEGLIGIBLE_LOSS:
        return f"the sketch alone is enough here: it gets at most {_NEGLIGIBLE_LOSS:.0%} more of the samples wrong"
    return f"the sketch alone is not enough here: it gets {loss:.1%} more of the samples wrong; refine, or raise -m"
