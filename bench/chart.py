"""Draws the README's chart from the table in docs/performance.md: python -m bench.chart"""

import re
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch

DOCS = Path(__file__).parents[1] / "docs"
REAL = {"G": "k1b, float32", "H": "k1b, float64", "I": "k1b, float64, m = 64"}
SYNTHETIC = {
    "A": "tall CSR",
    "B": "tall CSC",
    "C": "tall dense",
    "E": "hashed text",
    "K": "wide dense samples",
    "L": "embeddings",
}
PEERS = {"SciPy": "SciPy's CountSketch, then a Gaussian", "stored Gaussian": "a Gaussian stored in advance"}


def read_table(page):
    """By row and by peer, the ratio."""
    lines = re.search(r"^\| \| cgpu \|.*(\n\|.*)*", page, re.M)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    found = (
        ((row[0], peer), re.search(r"([\d.]+)x", cell)) for row in rows for peer, cell in zip(header, row, strict=True)
    )
    return {key: float(match[1]) for key, match in found if match}


def main():
    page = (DOCS / "performance.md").read_text("utf-8")
    ratios, names = read_table(page), REAL | SYNTHETIC
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    for axes, (peer, title) in zip(figure.subplots(1, 2, sharey=True), PEERS.items(), strict=True):
        shown = {place: row for place, row in enumerate(names) if (row, peer) in ratios}
        colours = ["C1" if row in REAL else "C0" for row in shown.values()]
        values = [ratios[row, peer] for row in shown.values()]
        # On a logarithmic axis, a bar starts where the two are equally fast.
        bars = axes.barh(list(shown), [value - 1 for value in values], left=1, color=colours)
        axes.bar_label(bars, [f"{value:.0f}x" if value >= 10 else f"{value:.1f}x" for value in values], padding=3)
        axes.set(xscale="log", xlim=(1, 2 * max(ratios.values())))
        axes.xaxis.set_major_formatter("{x:g}x")
        axes.set_title(f"against {title}", fontsize=10, loc="left")
        axes.set(yticks=range(len(names)), yticklabels=names.values(), ylim=(len(names) - 0.5, -0.5))
        axes.spines[["top", "right"]].set_visible(False)
    kinds = [Patch(color="C1", label="real term matrices"), Patch(color="C0", label="synthetic")]
    figure.legend(handles=kinds, loc="outside lower right", ncols=2, frameon=False)
    figure.suptitle(f"Speed of cgpu on {re.search(r'two cores of an? [^(]+', page)[0].strip()}", x=0.01, ha="left")
    figure.savefig(DOCS / "figures/speed.png", dpi=100)


if __name__ == "__main__":
    main()
