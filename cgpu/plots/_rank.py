"""How the held-out error chose a number of components."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cgpu.nmf import RankChoice


def plot_rank_choice(choice: RankChoice) -> Figure:
    """Plot the held-out error against k, and mark the chosen k.

    Parameters
    ----------
    choice : cgpu.nmf.RankChoice
        The result of `cgpu.nmf.choose_rank`.

    Returns
    -------
    matplotlib.figure.Figure
        Not attached to pyplot: call its ``savefig``.
    """
    if not isinstance(choice, RankChoice):
        raise ValueError(f"choice must be the result of cgpu.nmf.choose_rank, not {choice!r}")
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    draw_rank_choice(choice, figure)
    return figure


def draw_rank_choice(choice: RankChoice, figure: Any) -> None:
    axes = figure.subplots()
    axes.plot(choice.candidates, choice.errors, "o-")
    axes.axvline(choice.k, color="0.6", linestyle="--", label=f"chosen: k = {choice.k}")
    axes.set(title="Held-out error", xlabel="k")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False)
