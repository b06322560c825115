from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

NAMES = {
    "countgauss": "CountGauss",
    "gaussian": "Gaussian",
    "countsketch": "CountSketch",
    "power": "power iteration",
    "qr": "QR",
}


@dataclass(frozen=True)
class Run:
    quick: bool
    figures: Path
    data: Path | None

    def seeds(self, count):
        return range(2 if self.quick else count)

    def save(self, figure, name):
        self.figures.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.figures / f"{name}.png", dpi=80)


def panels(columns, rows=1, **options):
    figure = Figure(figsize=(max(6, 4.2 * columns), 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def print_table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, cells)), "|", flush=True)
