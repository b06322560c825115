"""Cross-validate a linear SVM on projected data, beside one on the data as it is."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arguments import check_count, resolve_seed
from .._files import load, open_source, reading
from .._operators import make_operator
from .common import add_file_flags, add_operator_flags, add_run_flags, file_options, given_nonzeros


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    parser.add_argument("-m", type=int, default=256, help="features after projection (default: %(default)s)")
    parser.add_argument(
        "-C", type=float, default=1.0, help="the penalty on margin violations (default: %(default)s)"
    )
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
    add_run_flags(parser)


def _flat(labels: Any) -> np.ndarray:
    return (labels.toarray() if sp.issparse(labels) else labels).ravel()


def _read(arguments: argparse.Namespace) -> tuple[Any, np.ndarray]:
    with reading(arguments.file):
        source = open_source(arguments.file, file_options(arguments))
        source.labels = []
        X = source.load()
    X = sp.csr_array(X) if sp.issparse(X) else X[:, None] if X.ndim == 1 else X
    if arguments.labels or arguments.label_key:
        return X, _flat(load(arguments.labels or arguments.file, arguments.label_key))
    if (column := arguments.label_column) is not None:
        check_count("--label-column", column, -X.shape[1], X.shape[1] - 1)
        return X[:, np.delete(np.arange(X.shape[1]), column)], _flat(X[:, [column]])
    if not source.labels:
        raise ValueError(
            f"{arguments.file} has no labels of its own; give --labels, --label-key or --label-column"
        )
    for number, labels in enumerate(source.labels, 1):
        if len(labels) != 1:
            raise ValueError(f"sample {number} has {len(labels)} labels, and an SVM needs one; give --labels")
    return X, np.ravel(source.labels)


def run(arguments: argparse.Namespace) -> None:
    from ..estimators._comparison import cross_validate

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
    if arguments.classes:
        if missing := sorted(set(arguments.classes) - set(y.tolist())):
            raise ValueError(
                f"no sample has the label {missing[0]:g}; --classes can choose from {np.unique(y).tolist()[:20]}"
            )
        chosen = np.flatnonzero(np.isin(y, arguments.classes))
        X, y = X[chosen], y[chosen]
    settings = arguments.m, arguments.C, folds, seed, arguments.backend, arguments.buckets, arguments.nonzeros
    projected = cross_validate(X, y, arguments.kind, *settings)
    print(
        f"{X.shape[0]} samples, {len(np.unique(y))} classes, C = {arguments.C:g}, means of {folds} folds, seed {seed}"
    )
    print(f"{'':12}{'features':>10}{'error':>9}{'margin':>10}{'projection':>13}{'total':>13}")
    for name, features in ((arguments.kind, arguments.m), ("unprojected", X.shape[1])):
        outcome = projected if name == arguments.kind else cross_validate(X, y, None, *settings)
        times = f"{1e3 * outcome.projection_seconds:10.1f} ms{1e3 * outcome.total_seconds:10.1f} ms"
        print(f"{name:12}{features:10}{outcome.error:9.2%}{outcome.margin:10.3g}{times}", flush=True)
