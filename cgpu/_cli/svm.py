"""Cross-validate a linear SVM on projected data, beside one on the data as it is."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from cgpu._base.arguments import check_count, resolve_seed
from cgpu._base.chunked import Stream
from cgpu._base.notes import note
from cgpu._files.tables.cells import to_number
from cgpu._operators import make_operator

from .common import add_file_flags, add_operator_flags, add_run_flags, given_nonzeros
from .labels import read_labelled
from .matrices import add_memory_flag

_NEGLIGIBLE_LOSS = 0.01

EXAMPLE = "cgpu svm reviews.svm -m 512 --folds 5 --refine"


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    parser.add_argument("-m", type=int, default=256, help="features after projection (default: %(default)s)")
    parser.add_argument("-C", type=float, default=1.0, help="the penalty on margin violations (default: %(default)s)")
    parser.add_argument("--refine", action="store_true", help="also train the exact SVM, from a sketch")
    parser.add_argument(
        "--folds", type=int, default=10, help="parts into which the samples are split (default: %(default)s)"
    )
    parser.add_argument("--classes", nargs="+", metavar="LABEL", help="use only these classes")
    labels = parser.add_argument_group(
        "labels, as numbers or text, unless the file is svmlight"
    ).add_mutually_exclusive_group()
    labels.add_argument("--labels", type=Path, metavar="FILE", help="a file with one label for each row")
    labels.add_argument(
        "--label-key", metavar="KEY", help="another array in the same file, or a table's column by name"
    )
    labels.add_argument(
        "--label-column", type=int, metavar="J", help="a column, from 0 after any row names; -1 is the last"
    )
    add_operator_flags(parser)
    add_memory_flag(parser)
    add_run_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from cgpu._svm.comparison import cross_validate

    seed, folds = resolve_seed(arguments.seed), check_count("--folds", arguments.folds, least=2)
    # Refuse bad sizes before any work.
    make_operator(arguments.kind, arguments.m, 0, arguments.buckets, seed, given_nonzeros(arguments))
    if not 0 < arguments.C < np.inf:
        raise ValueError(f"-C must be positive and finite, not {arguments.C}")
    X, y = read_labelled(arguments)
    chosen, is_streamed = None, isinstance(X, Stream)
    if arguments.classes:
        wanted = [to_number(label, ".") if y.dtype.kind != "U" else label for label in arguments.classes]
        if missing := [text for text, label in zip(arguments.classes, wanted, strict=True) if label not in y]:
            raise ValueError(
                f"no sample has the label {missing[0]}; --classes can choose from {np.unique(y).tolist()[:20]}"
            )
        chosen = np.flatnonzero(np.isin(y, np.array(wanted)))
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
