"""Principal components of a matrix in a file. Its rows are the samples, and sparse data stays sparse."""

from __future__ import annotations

import argparse

import numpy as np

from cgpu._base.arguments import check_count, resolve_seed
from cgpu._base.text import printable
from cgpu._files.output.csv import is_csv

from .common import add_file_flags, add_run_flags
from .factors import (
    add_normalize_flag,
    add_output_flags,
    check_output_flags,
    normalized,
    read_named,
    save_arrays,
    save_picture,
    save_tables,
)
from .matrices import add_memory_flag

EXAMPLE = "cgpu pca cells.h5ad -k 20 --log-normalize --plot -o scores.csv"

_NAMES_SHOWN = 3


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    parser.add_argument("-k", type=int, required=True, help="the number of components")
    parser.add_argument("--transpose", action="store_true", help="the samples are the columns, as pixels are")
    parser.add_argument("--whiten", action="store_true", help="scale the scores to unit variance")
    parser.add_argument("--scale", action="store_true", help="divide each feature by its standard deviation first")
    parser.add_argument("--max-value", type=float, metavar="C", help="with --scale, clip the scaled values at ±C")
    add_normalize_flag(parser, "sample")
    add_output_flags(
        parser, "pca", "save everything as .npz; or as .csv, the scores, with OUT.components.csv beside it",
        "the variances, the scores and the components",
    )  # fmt: skip
    add_memory_flag(parser)
    add_run_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from cgpu.estimators import SketchedPCA

    k, seed = check_count("-k", arguments.k), resolve_seed(arguments.seed)
    check_output_flags(arguments, "components")
    data = normalized(read_named(arguments), arguments, axis=1)
    (n, d), (rows, columns) = data.X.shape, data.axes
    if k > min(n, d):
        raise ValueError(f"-k {k} is more components than a {n} x {d} matrix has; lower it")
    model = SketchedPCA(
        k,
        whiten=arguments.whiten,
        scale=arguments.scale,
        max_value=arguments.max_value,
        backend=arguments.backend,
        random_state=seed,
    )
    scores, components = data.restored(model.fit_transform(data.X), 0), data.restored(model.components_.T, 1)
    fractions, titles = model.explained_variance_ratio_, [f"PC{number}" for number in range(1, k + 1)]
    print(f"{k} components of {n} samples and {d} features, seed {seed}")
    print(f"{'':6}{'variance':>12}{'explained':>11}{'in all':>9}{'   largest loadings' * columns.is_named}")
    for place, total in enumerate(np.cumsum(fractions)):
        largest = np.argsort(-np.abs(components[:, place]))[: _NAMES_SHOWN * columns.is_named]
        figures = f"{model.explained_variance_[place]:12.5g}{fractions[place]:11.2%}{total:9.2%}"
        print(f"{titles[place]:6}{figures}   {printable(', '.join(map(columns.name, largest.tolist())))}".rstrip())
    factors = {"scores": (scores, rows), "components": (components, columns)}
    if arguments.output and is_csv(arguments.output):
        save_tables(arguments.output, factors, titles)
    elif arguments.output:
        arrays = {
            "scores": scores,
            "components": components.T,
            "mean": data.restored(model.mean_, 1),
            "seed": seed,
        }
        arrays |= {"explained_variance": model.explained_variance_, "explained_variance_ratio": fractions}
        arrays |= {} if model.scale_ is None else {"scale": data.restored(model.scale_, 1)}
        save_arrays(arguments.output, arrays, data.axes)
    if arguments.plot:
        from cgpu.plots._results import plot_pca

        save_picture(arguments.plot, lambda: plot_pca(fractions, factors, titles))
