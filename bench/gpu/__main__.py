"""Times cgpu on a GPU, checks each result, and prints a report in Markdown. It exits with 1 if a result is wrong.

The most important rows come first: the paper's product, then whole fits, then the thresholds of the CUDA backend,
and last the same fits on the CPU.
"""

import argparse
import sys
import warnings
from pathlib import Path

from bench.gpu import fits, products, thresholds
from bench.gpu.report import Report
from cgpu._cli.info import version_lines
from cgpu.backends import _cuda, why_unavailable


def parsed(words):
    parser = argparse.ArgumentParser("python -m bench.gpu", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose title or section contains one of these")
    parser.add_argument("--minutes", type=float, default=8, help="start no row after this time (default: 8)")
    parser.add_argument("--scale", type=float, default=1, help="multiply the inputs' sizes; 1 gives 1e8 nonzeros")
    parser.add_argument("--output", type=Path, help="also write the report to this file, line by line")
    arguments = parser.parse_args(words)
    if not (arguments.minutes > 0 and arguments.scale > 0):
        parser.error("--minutes and --scale must be positive")
    return parser, arguments


def main(words=None):
    parser, arguments = parsed(words)
    timed_fits = {}
    sections = [
        products.section(arguments.scale),
        fits.section(arguments.scale, timed_fits),
        thresholds.section(arguments.scale),
        fits.cpu_section(arguments.scale, timed_fits),
    ]
    sections = [chosen for section in sections if (chosen := section.only(arguments.words)).rows]
    if not sections:
        parser.error(f"no row has any of the words {arguments.words}; try 'product', 'fit' or 'threshold'")
    with Report(arguments.minutes, arguments.output) as report, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report.write(*version_lines())
        if reason := why_unavailable("cuda"):
            report.write(f"Nothing was timed: {reason}")
            return 0
        report.write(_cuda.describe_device())
        return report.run(sections)


if __name__ == "__main__":
    sys.exit(main())
