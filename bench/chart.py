"""Draws the README's chart from the table of whole jobs in docs/performance.md: python -m bench chart"""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def read_table(page):
    """Each row, as a dictionary by the columns' heads."""
    lines = re.search(r"^\| job \| data \| peer \|.*(\n\|.*)*", page, re.M)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def number(cell):
    return float(cell.rstrip("xs "))


def main():
    rows = read_table((DOCS / "performance.md").read_text("utf-8"))
    warm, fresh = ([number(row[head]) for row in rows] for head in ("peer / warm", "new process"))
    first = [number(row["the peer's time"]) / number(row["first call"]) for row in rows]
    figure, places = Figure(figsize=(9, 8.5), layout="constrained"), range(len(rows))
    axes = figure.subplots()
    # On a logarithmic axis, a bar starts where the two are equally fast.
    axes.barh(places, [ratio - 1 for ratio in warm], left=1, height=0.7, label="a warm call")
    axes.plot(fresh, places, "|", color="black", markersize=11, label="a new process")
    axes.plot(first, places, "o", color="C1", markersize=5, label="the first call, with nothing compiled")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="the peer's time / cgpu's", ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(places, [f"{row['job']}: {row['data']}" for row in rows])
    axes.secondary_yaxis("right").set_yticks(places, [row["peer / warm"] for row in rows])
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.grid(axis="x", alpha=0.3)
    axes.spines["top"].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(
        "Whole jobs on two CPU cores, against scikit-learn or NumPy, at a checked result", x=0.01, ha="left"
    )
    figure.savefig(DOCS / "figures/speed.png", dpi=100)


if __name__ == "__main__":
    main()
