"""Separable NMF of a matrix in a file: the columns whose cone holds the rest."""

from __future__ import annotations

import argparse
import os
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.text import printable
from cgpu._files.axes import Axis
from cgpu._files.output.csv import is_csv
from cgpu._passes.homes.kronecker import Kronecker
from cgpu.nmf import Factorization, factorize
from cgpu.nmf._anchors.cloud import COMPRESSIONS
from cgpu.nmf._anchors.selection import SELECTIONS
from cgpu.nmf._solvers.losses import LOSSES

from . import general_nmf
from .common import add_file_flags, add_nonzeros_flag, add_run_flags
from .factors import (
    Named,
    add_normalize_flag,
    add_output_flags,
    check_output_flags,
    normalized,
    read_named,
    save_arrays,
    save_picture,
    save_tables,
)
from .matrices import add_memory_flag, shifted

EXAMPLE = "cgpu nmf scene.hdr -k 4 --selection smooth --sum-to-one --plot -o abundances.csv"


def counts(text: str) -> list[int]:
    return [int(each) for each in text.split(",")]


def with_joined_counts(words: list[str]) -> list[str]:
    """`-k 5 6 7` as `-k 5,6,7`. If the flag itself took several words, it would take a file that follows it too."""
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == ["-k"] and word.isdecimal() and not os.path.exists(word):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    parser.add_argument(
        "-k", type=counts,
        help="the number of anchors (default: read from the votes); of several, as in -k 5 6 7, one is chosen",
    )  # fmt: skip
    parser.add_argument(
        "--loss", choices=[loss.name for loss in LOSSES], default="frobenius",
        help="counts need kullback-leibler, which gives a general NMF (default: %(default)s)",
    )  # fmt: skip
    parser.add_argument(
        "--restarts", type=int, metavar="N", help="take the consensus of N general NMFs (default: 20 for several k)"
    )
    parser.add_argument(
        "--choose-by", choices=("stability", "held-out"),
        help="how one of several k is chosen: by the restarts' stability (default), or by the error on held-out data",
    )  # fmt: skip
    parser.add_argument(
        "--nan-policy", choices=("raise", "omit"), default="raise",
        help="omit leaves missing values (NaN) out of the loss, and gives a general NMF (default: %(default)s)",
    )  # fmt: skip
    add_normalize_flag(parser, "column")
    parser.add_argument(
        "--selection", choices=SELECTIONS, default="auto",
        help="how the anchors are found; smooth suits noisy spectra (default: %(default)s)",
    )  # fmt: skip
    parser.add_argument("--refine", action="store_true", help="go on to a general NMF, as text needs")
    parser.add_argument("--sum-to-one", action="store_true", help="make each column's weights sum to one")
    parser.add_argument(
        "--compression", choices=[name or "none" for name in COMPRESSIONS], default="countgauss",
        help="the sketch in which they are looked for (default: %(default)s)",
    )  # fmt: skip
    parser.add_argument("--projections", type=int, metavar="M", help="rows of the sketch (default: from k)")
    add_nonzeros_flag(parser)
    parser.add_argument("--transpose", action="store_true", help="take the anchors among the rows")
    parser.add_argument("--shift", type=float, metavar="C", help="add C to every entry first, such as 273.15")
    parser.add_argument("--kronecker", action="store_true", help="factorise X ⊗ X, without forming it")
    add_output_flags(
        parser, "nmf", "save everything as .npz; or as .csv, the weights H, with W beside it in OUT.W.csv",
        "spectra, maps or top words, as the file suggests",
    )  # fmt: skip
    add_memory_flag(parser)
    add_run_flags(parser)


def _read(arguments: argparse.Namespace) -> Named:
    data = read_named(arguments, whole=arguments.kronecker)
    if arguments.shift is not None:
        if sp.issparse(data.X) or getattr(data.X, "sparse", False):
            raise ValueError("--shift would make the sparse matrix dense; leave it out")
        data = replace(data, X=shifted(data.X, arguments.shift))
    data = normalized(data, arguments, axis=0)
    if not arguments.kronecker:
        return data
    n, d = (K := Kronecker(data.X, data.X)).shape
    return Named(K, (Axis(n), Axis(d)), (np.broadcast_to(True, 1),) * 2)


def _report(result: Factorization, anchors: np.ndarray, columns: Axis, is_refined: bool) -> None:
    print(f"{len(anchors)} anchors among {len(result.votes)} columns, seed {result.seed}")
    print("anchors (from 0):", *anchors)
    for anchor in anchors.tolist() if columns.is_named else ():
        print(f"{anchor:10}  {printable(columns.name(anchor))}")
    if is_refined:
        print(f"refined in {result.sweeps} iterations{'' if result.converged else ', which did not converge'}")
    print(f"relative error: {result.relative_error:.4g}")


def run(arguments: argparse.Namespace) -> None:
    check_output_flags(arguments, "W")
    if general_nmf.is_asked_for(arguments):
        general_nmf.check_flags(arguments)
        general_nmf.run(arguments, _read(arguments))
        return
    data, (k,) = _read(arguments), arguments.k or [None]
    compression = None if arguments.compression == "none" else arguments.compression
    result = factorize(
        data.X, k, arguments.selection, compression, arguments.projections, arguments.seed,
        arguments.backend, nonzeros=arguments.nonzeros, refine=arguments.refine, sum_to_one=arguments.sum_to_one,
    )  # fmt: skip
    (rows, columns), present = data.axes, data.present[1]
    anchors = result.anchors if present.all() else np.flatnonzero(present)[result.anchors]
    _report(result, anchors, columns, arguments.refine)
    titles = [columns.name(anchor) if columns.is_named else f"anchor {anchor}" for anchor in anchors.tolist()]
    factors = {"H": (data.restored(result.H.T, 1), columns)}
    if not isinstance(result.W, Kronecker):
        factors["W"] = data.restored(result.W, 0), rows
    if arguments.output and is_csv(arguments.output):
        save_tables(arguments.output, factors, titles)
    elif arguments.output:
        arrays: dict[str, Any] = {
            "anchors": anchors,
            "H": factors["H"][0].T,
            "votes": data.restored(result.votes, 1, 0),
        }
        arrays |= {name: getattr(result, name) for name in ("relative_error", "seed", "sweeps", "converged")}
        arrays |= {"W": factors["W"][0]} if "W" in factors else {}
        arrays |= {"anchor_names": np.array(titles, str)} if columns.is_named else {}
        save_arrays(arguments.output, arrays, data.axes)
    if arguments.plot:
        from cgpu.plots._results import plot_nmf

        save_picture(arguments.plot, lambda: plot_nmf(data.X, result, factors, titles))
