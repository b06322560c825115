"""Check every kernel and estimator on each available backend, and print a report fit for a bug ticket."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterable

from cgpu._cli.info import version_lines
from cgpu.backends import NAMES, _cuda, why_unavailable

from . import algorithms, huge, passes, products
from .check import Comparison, Target

EXAMPLE = "cgpu selftest --backend cuda"

_CPU_ROWS = 3000
_ROWS_PER_MULTIPROCESSOR = 1500  # several blocks for each, so that blocks race and the kernels' loops turn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=NAMES, help="check only this one, and fail if it is unavailable")


def _passed(title: str, checks: Iterable[Comparison], target: Target) -> bool:
    """Run a group of checks. A failure is printed at once, in case the next check ends the process."""
    start, count, failures = time.perf_counter(), 0, 0
    for check in checks:
        count += 1
        if failure := check.failure(target):
            failures += 1
            print(f"  FAILED {check.name}: {failure}", flush=True)
    seconds = time.perf_counter() - start
    print(f"{target}, {title}: {count - failures} of {count} checks passed in {seconds:.0f} s", flush=True)
    return not failures


def _check_cpu(target: Target) -> list[bool]:
    verdicts = [_passed("products", products.checks(_CPU_ROWS), target)]
    if target.backend != "numpy":  # which is the reference for the rest
        verdicts.append(_passed("passes", passes.checks(_CPU_ROWS), target))
        verdicts.append(_passed("algorithms", algorithms.checks(), target))
    return verdicts


def _check_cuda() -> list[bool]:
    print(f"device: {_cuda.describe_device()}", flush=True)
    on_device, from_host = Target("cuda", on_device=True), Target("cuda")
    rows = _ROWS_PER_MULTIPROCESSOR * _cuda.multiprocessors()
    groups = {"products": list(products.checks(rows)), "algorithms": list(algorithms.checks())}
    verdicts = [_passed("passes", passes.checks(rows), on_device)]
    verdicts += [_passed(title, checks, on) for title, checks in groups.items() for on in (on_device, from_host)]
    for title, needed_bytes, make_checks in huge.GROUPS:
        if needed_bytes <= _cuda.free_bytes():
            verdicts.append(_passed(title, make_checks(), on_device))
        else:
            print(f"{on_device}, {title}: not checked: it needs {needed_bytes / 2**30:.0f} GiB of free memory")
    return verdicts


def run(arguments: argparse.Namespace) -> int:
    print(*version_lines(), sep="\n", flush=True)
    verdicts: list[bool] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some fits are cut short on purpose
        for backend in [arguments.backend] if arguments.backend else reversed(NAMES):
            if reason := why_unavailable(backend):
                print(f"{backend}: not checked: {reason}")
                verdicts.append(backend != arguments.backend)
            else:
                verdicts += _check_cuda() if backend == "cuda" else _check_cpu(Target(backend))
    print("selftest passed" if all(verdicts) else "selftest FAILED")
    return int(not all(verdicts))
