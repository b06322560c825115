"""`cgpu nmf` with a loss for counts, or with restarts. Its factors are no longer tied to anchors."""

from __future__ import annotations

import argparse
from typing import Any

from cgpu._base.arguments import resolve_seed
from cgpu._base.matrix import to_host
from cgpu._files.output.csv import is_csv
from cgpu._inputs import as_matrix

from .factors import Named, save_arrays, save_picture, save_tables

_USUAL_RESTARTS = 20
_ONLY_FOR_ANCHORS = {
    "selection": "auto",
    "compression": "countgauss",
    "projections": None,
    "nonzeros": None,
    "sum_to_one": False,
    "kronecker": False,
}


def check_flags(arguments: argparse.Namespace) -> None:
    if not arguments.k:
        raise ValueError("--loss and --restarts need a number of factors; give -k")
    for name, default in _ONLY_FOR_ANCHORS.items():
        if getattr(arguments, name) != default:
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} is for anchors, and does not go with --loss, --restarts or several k; drop it")


def _model(arguments: argparse.Namespace) -> Any:
    from cgpu.estimators import NMF, ConsensusNMF

    options = {"beta_loss": arguments.loss, "backend": arguments.backend, "random_state": arguments.seed}
    if arguments.restarts is None and len(arguments.k) == 1:
        return NMF(arguments.k[0], max_iter=500, **options)
    restarts = _USUAL_RESTARTS if arguments.restarts is None else arguments.restarts
    return ConsensusNMF(arguments.k, n_init=restarts, **options)


def run(arguments: argparse.Namespace, data: Named) -> None:
    """As with anchors, the columns of X are the mixtures, so they are the estimator's samples."""
    arguments.seed = resolve_seed(arguments.seed)
    model, (rows, columns) = _model(arguments), data.axes
    weights = to_host(model.fit_transform(as_matrix(data.X).matrix.T))
    arrays = {"error": model.reconstruction_err_, "seed": arguments.seed, "sweeps": model.n_iter_}
    if hasattr(model, "stability_"):
        arrays |= {"k": model.candidates_, "stability": model.stability_, "errors": model.errors_}
        print("    k  stability  error")
        for k, stability, error in zip(model.candidates_, model.stability_, model.errors_, strict=True):
            print(f"{k:5}  {stability:9.3f}  {error:.6g}")
    print(f"{model.n_components_} factors in {model.n_iter_} sweeps, seed {arguments.seed}")
    print(f"error ({arguments.loss}): {model.reconstruction_err_:.6g}")

    titles = [f"factor {number}" for number in range(model.n_components_)]
    factors = {"H": (data.restored(weights, 1), columns), "W": (data.restored(model.components_.T, 0), rows)}
    if arguments.output and is_csv(arguments.output):
        save_tables(arguments.output, factors, titles)
    elif arguments.output:
        save_arrays(arguments.output, arrays | {"H": factors["H"][0].T, "W": factors["W"][0]}, data.axes)
    if arguments.plot:
        from cgpu.plots._results import plot_general_nmf

        save_picture(arguments.plot, lambda: plot_general_nmf(model, factors, titles))
