"""How a factorisation came about: its votes, its errors and its weights."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cgpu._base.matrix import to_host
from cgpu._base.types import Array, MatrixLike
from cgpu._passes.homes.kronecker import Kronecker
from cgpu._passes.products import columns
from cgpu.nmf import Factorization
from cgpu.nmf._data import Data, run_on_data
from cgpu.nmf._solvers.weights import errors_by_prefix

_MOST_LABELS = 24


def _draw_scree(axes: Any, result: Factorization) -> None:
    shown = np.argsort(-result.votes, kind="stable")[: max(3 * len(result.anchors), 20)]
    places, is_anchor = np.arange(1, len(shown) + 1), np.isin(shown, result.anchors)
    for chosen, colour, label in ((is_anchor, "C0", "anchors"), (~is_anchor, "0.7", "other columns")):
        if chosen.any():
            axes.bar(places[chosen], result.votes[shown][chosen], color=colour, label=label)
    axes.set(title="Votes", xlabel="columns, most voted first", ylabel="times extreme")
    axes.legend(frameon=False)


def _draw_errors(axes: Any, X: Any, result: Factorization) -> None:
    def measure(data: Data) -> list[float]:
        W = columns(data.X, result.anchors) if isinstance(result.W, Kronecker) else result.W
        return errors_by_prefix(data, data.X.collect(W))

    errors = run_on_data(measure, X, None, len(result.anchors), by_core=isinstance(result.W, Kronecker))
    axes.plot(range(1, len(errors) + 1), errors, "o-", clip_on=False)
    axes.set(title="Error with the first k anchors", xlabel="k", ylabel="‖X − WH‖ / ‖X‖", ylim=(0, None))


def _draw_weights(axes: Any, result: Factorization) -> None:
    order = np.argsort(result.anchors)
    image = axes.imshow(to_host(result.H)[order], aspect="auto", cmap="Blues", interpolation="nearest")
    ticks = np.arange(0, len(order), -(-len(order) // _MOST_LABELS))
    axes.set_yticks(ticks, result.anchors[order][ticks])
    axes.set(title="Weights H", xlabel="column of X", ylabel="anchor")
    axes.figure.colorbar(image, ax=axes)


def draw_diagnostics(figure: Any, X: Any, result: Factorization) -> None:
    panels = figure.subplots(1, 3)
    _draw_scree(panels[0], result)
    _draw_errors(panels[1], X, result)
    _draw_weights(panels[2], result)
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def plot_factorization(X: MatrixLike, result: Factorization[Array]) -> Figure:
    """Plot the vote scree, the error against k, and H, side by side.

    Parameters
    ----------
    X : array-like or sparse matrix
        The matrix that was factorised.
    result : cgpu.nmf.Factorization
        What `factorize` gave for it.

    Returns
    -------
    matplotlib.figure.Figure
        Not attached to pyplot: call its ``savefig``.
    """
    figure = Figure(figsize=(13, 4), layout="constrained")
    draw_diagnostics(figure, X, result)
    return figure
