"""Runs the paper's experiments: python -m bench paper [--quick] [--figures FOLDER] [NAME ...]"""

import argparse
import importlib
import os
import warnings
from pathlib import Path

from .common import Run

EXPERIMENTS = ("theorem", "lower_bound", "pentagon", "recovery", "real_nmf", "svm_table")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--quick", action="store_true", help="few trials: checks that everything runs")
    parser.add_argument("--figures", type=Path, default=Path("build/figures"))
    arguments = parser.parse_args()
    data = os.environ.get("CGPU_DATA")
    run = Run(arguments.quick, arguments.figures, Path(data) if data else None)
    warnings.filterwarnings("ignore", "found only")
    for name in arguments.names or EXPERIMENTS:
        experiment = importlib.import_module(f".{name}", __package__)
        print(f"\n## {experiment.__doc__}\n", flush=True)
        if getattr(experiment, "NEEDS_DATA", False) and not data:
            print("Skipped: CGPU_DATA does not name the folder of public data sets.")
        else:
            experiment.main(run)


main()
