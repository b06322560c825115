"""`cgpu nmf` as a general NMF, whose factors are not tied to anchors."""

from __future__ import annotations

import argparse
from typing import Any

from cgpu._base.arguments import resolve_seed
from cgpu._base.matrix import to_host
from cgpu._files.output.csv import is_csv
from cgpu._inputs import as_matrix
from cgpu.nmf import choose_rank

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
_FLAGS = "--loss, --restarts, --choose-by, --nan-policy or several k"


def is_asked_for(arguments: argparse.Namespace) -> bool:
    has_options = arguments.loss != "frobenius" or arguments.restarts is not None or arguments.nan_policy != "raise"
    return has_options or arguments.choose_by is not None or len(arguments.k or ()) > 1


def check_flags(arguments: argparse.Namespace) -> None:
    if not arguments.k:
        raise ValueError("--loss, --restarts, --choose-by and --nan-policy need a number of factors; give -k")
    for name, default in _ONLY_FOR_ANCHORS.items():
        if getattr(arguments, name) != default:
            raise ValueError(f"--{name.replace('_', '-')} is for anchors, and does not go with {_FLAGS}; drop it")


def _model(arguments: argparse.Namespace, sizes: list[int], options: dict[str, Any]) -> Any:
    from cgpu.estimators import NMF, ConsensusNMF

    if arguments.restarts is None and len(sizes) == 1:
        return NMF(sizes[0], max_iter=500, random_state=arguments.seed, **options)
    restarts = _USUAL_RESTARTS if arguments.restarts is None else arguments.restarts
    return ConsensusNMF(sizes, n_init=restarts, random_state=arguments.seed, **options)


def run(arguments: argparse.Namespace, data: Named) -> None:
    """As with anchors, the columns of X are the mixtures, so they are the estimator's samples."""
    arguments.seed = resolve_seed(arguments.seed)
    options = {"beta_loss": arguments.loss, "backend": arguments.backend, "nan_policy": arguments.nan_policy}
    samples, (rows, columns), choice = as_matrix(data.X).matrix.T, data.axes, None
    if arguments.choose_by == "held-out":
        choice = choose_rank(samples, arguments.k, seed=arguments.seed, **options)
    model = _model(arguments, [choice.k] if choice else arguments.k, options)
    weights = to_host(model.fit_transform(samples))
    arrays = {"error": model.reconstruction_err_, "seed": arguments.seed, "sweeps": model.n_iter_}
    if choice:
        arrays |= {"candidates": choice.candidates, "held_out_errors": choice.errors}
        print("    k  held-out error")
        for k, error in zip(choice.candidates, choice.errors, strict=True):
            print(f"{k:5}  {error:.6g}")
    if hasattr(model, "stability_"):
        arrays |= {"k": model.candidates_, "stability": model.stability_, "errors": model.errors_}
        arrays["component_stability"] = model.component_stability_
        print("    k  stability  error")
        for k, stability, error in zip(model.candidates_, model.stability_, model.errors_, strict=True):
            print(f"{k:5}  {stability:9.3f}  {error:.6g}")
    print(f"{model.n_components_} factors in {model.n_iter_} iterations, seed {arguments.seed}")
    print(f"error ({arguments.loss}): {model.reconstruction_err_:.6g}")

    titles = [f"factor {number}" for number in range(model.n_components_)]
    factors = {"H": (data.restored(weights, 1), columns), "W": (data.restored(model.components_.T, 0), rows)}
    if arguments.output and is_csv(arguments.output):
        save_tables(arguments.output, factors, titles)
    elif arguments.output:
        save_arrays(arguments.output, arrays | {"H": factors["H"][0].T, "W": factors["W"][0]}, data.axes)
    if arguments.plot:
        from cgpu.plots._results import plot_general_nmf

        save_picture(arguments.plot, lambda: plot_general_nmf(model, factors, titles, choice))
