"""The pictures of `cgpu nmf` and `cgpu pca`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cgpu._files.axes import Axis
from cgpu.nmf import Factorization

from ._consensus import draw_consensus
from ._factorization import draw_diagnostics
from ._factors import WIDTH, Section, section_for
from ._rank import draw_rank_choice

Factors = dict[str, tuple[np.ndarray, Axis]]
"""By name, each with a row for each place on its axis."""


def _stacked(sections: list[Section]) -> Figure:
    heights = [section.height for section in sections]
    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(sections), 1, squeeze=False, height_ratios=heights)[:, 0]
    for section, row in zip(sections, rows, strict=True):
        section.draw(row)
    return figure


def plot_nmf(X: Any, result: Factorization, factors: Factors, titles: list[str]) -> Figure:
    """Draw both factors.

    A nameless W is drawn unless it is sparse, or H's names tell more. Spare room goes to the votes.
    """
    sections, weights = [], factors["H"][1]
    if "W" in factors:
        W, rows = factors["W"]
        is_profile = weights.factors or not weights.is_named
        if rows.is_named or (is_profile and 2 * np.count_nonzero(W) > W.size):
            sections.append(section_for(W, rows, titles, "Factors W"))
    if weights.is_named:
        sections.append(section_for(*factors["H"], titles, "Weights H"))
    if len(sections) < 2 and not weights.factors:
        sections.append(Section(4, partial(draw_diagnostics, X=X, result=result)))
    return _stacked(sections)


def plot_general_nmf(model: Any, factors: Factors, titles: list[str], choice: Any = None) -> Figure:
    sections = [section_for(*factors["W"], titles, "Factors W")]
    if factors["H"][1].is_named:
        sections.append(section_for(*factors["H"], titles, "Weights H"))
    if choice:
        sections.append(Section(3.5, partial(draw_rank_choice, choice)))
    if hasattr(model, "stability_"):
        sections.append(Section(3.5, partial(draw_consensus, model)))
    return _stacked(sections)


def _draw_overview(fractions: np.ndarray, scores: np.ndarray, figure: Any) -> None:
    scree, cloud = figure.subplots(1, 2)
    scree.bar(range(1, len(fractions) + 1), fractions)
    scree.set(title="Explained variance", xlabel="component")
    scree.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    scree.yaxis.set_major_formatter(PercentFormatter(1))
    labels = [f"PC{number} ({fraction:.1%})" for number, fraction in enumerate(fractions[:2], 1)]
    if len(fractions) == 1:
        cloud.hist(scores[np.isfinite(scores)], bins=40)
    else:
        size = float(np.clip(8000 / len(scores), 1, 30))
        cloud.scatter(scores[:, 0], scores[:, 1], size, alpha=0.6, linewidths=0, rasterized=True)
    cloud.set(title="Scores", xlabel=labels[0], ylabel=labels[1] if len(labels) > 1 else "samples")


def plot_pca(fractions: np.ndarray, factors: Factors, titles: list[str]) -> Figure:
    (scores, rows), (components, columns) = factors["scores"], factors["components"]
    sections = [Section(4, partial(_draw_overview, fractions, scores))]
    if len(rows.factors) == 2 or (rows.positions is not None and columns.factors):
        sections.append(section_for(scores, rows, titles, "Scores"))
    if columns.is_named or rows.factors:
        sections.append(section_for(components, columns, titles, "Components"))
    return _stacked(sections)
