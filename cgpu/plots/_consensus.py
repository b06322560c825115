"""How a consensus chose its number of components."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def plot_consensus(model: Any) -> Figure:
    """Plot the stability and the error against k, with the chosen k marked.

    Parameters
    ----------
    model : cgpu.estimators.ConsensusNMF
        A fitted one.

    Returns
    -------
    matplotlib.figure.Figure
        Not attached to pyplot: call its ``savefig``.
    """
    if not hasattr(model, "stability_"):
        raise ValueError(f"model must be a fitted ConsensusNMF, not {model!r}; call its fit first")
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    draw_consensus(model, figure)
    return figure


def draw_consensus(model: Any, figure: Any) -> None:
    curves = {"Stability": model.stability_, "Error": model.errors_}
    for axes, (title, values) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.plot(model.candidates_, values, "o-")
        axes.axvline(model.n_components_, color="0.6", linestyle="--", label=f"chosen: k = {model.n_components_}")
        axes.set(title=title, xlabel="k")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False)
