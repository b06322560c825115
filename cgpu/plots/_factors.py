"""A factor, drawn as its axis suggests: maps on a grid, curves over positions, or the largest entries by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps

from cgpu._base.text import printable
from cgpu._files.axes import Axis

WIDTH = 13  # inches
MOST_PANELS = 24

_ACROSS = 4
_TOP_NAMES = 10
_LONGEST_LABEL = 28


@dataclass(frozen=True)
class Section:
    height: float
    draw: Callable[[Any], None]
    """Into a figure of its own."""


def _label(text: str) -> str:
    """Between two dollar signs, matplotlib would read mathematics."""
    text = printable(text)
    return (text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…").replace("$", r"\$")


def _axis_label(axis: Axis) -> str:
    return _label(axis.title + f" ({axis.unit})" * bool(axis.unit))


def _layout(count: int, axis: Axis) -> tuple[int, int]:
    is_wide = len(axis.factors) == 2 and _aspect(axis) < 0.6
    down = -(-count // (_ACROSS - 1 if is_wide else _ACROSS + (count in (5, 10))))
    return down, max(2, -(-count // down))


def _panels(figure: Any, titles: list[str], axis: Axis) -> list[Any]:
    panels = figure.subplots(*_layout(len(titles), axis), squeeze=False).ravel().tolist()
    for axes in panels[len(titles) :]:
        axes.remove()
    for axes, title in zip(panels, titles, strict=False):
        axes.set_title(_label(title), fontsize=10)
    return panels[: len(titles)]


def _is_ordered(axis: Axis) -> bool:
    values = axis.positions
    return values is not None and bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _grid(axis: Axis) -> tuple[Axis, Axis, bool]:
    """Return a grid's vertical and horizontal axes, and whether that is the reverse of their stored order."""
    down, across = axis.factors
    return (across, down, True) if down.compass_points == "EW" else (down, across, False)


def _draw_maps(factor: np.ndarray, axis: Axis, titles: list[str], figure: Any) -> None:
    (down, across, is_transposed), is_signed = _grid(axis), np.nanmin(factor) < 0
    y, x = (each.positions if _is_ordered(each) else np.arange(each.size) for each in (down, across))
    for axes, values in zip(_panels(figure, titles, axis), factor.T, strict=True):
        image, top = values.reshape([each.size for each in axis.factors]), np.nanmax(np.abs(values)) or 1
        colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if is_signed else {"cmap": "viridis"}
        mesh = axes.pcolormesh(x, y, image.T if is_transposed else image, rasterized=True, **colours)
        axes.set(xlabel=_axis_label(across), ylabel=_axis_label(down), facecolor="0.85", box_aspect=_aspect(axis))
        if not _is_ordered(down):  # an image's first line is its top
            axes.invert_yaxis()
        figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)))


def _aspect(axis: Axis) -> float:
    down, across, _ = _grid(axis)
    return float(np.clip(down.size / across.size, 0.3, 1.6))


def _draw_curves(factor: np.ndarray, axis: Axis, titles: list[str], figure: Any) -> None:
    axes, colours = figure.subplots(), colormaps["tab10"]
    places = axis.positions if _is_ordered(axis) else np.arange(axis.size)
    styles = [{"color": colours(k % 10), "linestyle": ("-", "--", ":")[k // 10]} for k in range(len(titles))]
    marker = "o" if axis.size <= 30 else None
    lines = [
        axes.plot(places, values, marker=marker, **style)[0] for values, style in zip(factor.T, styles, strict=True)
    ]
    axes.set(xlabel=_axis_label(axis) or "index")
    axes.legend(
        lines,
        map(_label, titles),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        ncols=1 + len(lines) // 13,
    )


def _draw_top_names(factor: np.ndarray, axis: Axis, titles: list[str], figure: Any) -> None:
    for number, (axes, values) in enumerate(zip(_panels(figure, titles, axis), np.nan_to_num(factor.T), strict=True)):
        top = np.argsort(-np.abs(values), kind="stable")[: min(_TOP_NAMES, max(1, np.count_nonzero(values)))]
        axes.barh(range(len(top)), values[top], color=f"C{number % 10}")
        axes.set_yticks(range(len(top)), [_label(axis.name(place)) for place in top.tolist()], fontsize=9)
        axes.set_ylim(min(_TOP_NAMES, axis.size) - 0.5, -0.5)
        axes.spines[["top", "right"]].set_visible(False)


def section_for(factor: np.ndarray, axis: Axis, titles: list[str], heading: str) -> Section:
    """Plan the drawing of one factor. `factor` has a row for each place on the axis, and a column for each title."""
    heading += f" (the first {MOST_PANELS})" * (len(titles) > MOST_PANELS)
    factor, titles = factor[:, :MOST_PANELS], titles[:MOST_PANELS]
    down, across = _layout(len(titles), axis)
    if len(axis.factors) == 2:
        height, draw = down * (0.72 * WIDTH / across * _aspect(axis) + 0.9), _draw_maps
    elif axis.is_named and not _is_ordered(axis):
        height, draw, heading = (
            down * (0.8 + 0.19 * min(_TOP_NAMES, axis.size)),
            _draw_top_names,
            f"{heading}: largest entries",
        )
    else:
        height, draw = 3.2, _draw_curves

    def draw_with_heading(figure: Any) -> None:
        figure.suptitle(heading, x=0.01, ha="left", fontweight="bold")
        draw(factor, axis, titles, figure)

    return Section(height + 0.4, draw_with_heading)
