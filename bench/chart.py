"""Draws the README's chart from the table in docs/performance.md: python -m bench.chart"""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
NAMES = {
    "A": "tall CSR",
    "B": "tall CSC",
    "C": "dense",
    "D": "dense, Fortran",
    "E": "text",
    "F": "small and wide",
}


def main():
    sections = (DOCS / "performance.md").read_text("utf-8").split("\n## ")
    table = next(section for section in sections if section.startswith("The benchmark table"))
    rows = re.findall(r"^\| ([A-F]) \| [\d.]+ ms \|.*?\|.*?([\d.]+)x.*?\|.*?([\d.]+)x", table, re.M)
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    titles = ("SciPy's CountSketch, then a Gaussian", "a dense NumPy Gaussian")
    for column, (axes, title) in enumerate(zip(figure.subplots(1, 2, sharey=True), titles, strict=True), 1):
        bars = axes.barh([NAMES[row[0]] for row in rows[::-1]], [float(row[column]) for row in rows[::-1]])
        axes.bar_label(bars, fmt=lambda ratio: f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.1f}x", padding=3)
        axes.set_title(f"against {title}", fontsize=10, loc="left")
        axes.set_xticks([])
        axes.margins(x=0.15)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("Speed of cgpu on two CPU cores", x=0.01, ha="left")
    figure.savefig(DOCS / "figures/speed.png", dpi=100)


if __name__ == "__main__":
    main()
