"""Times each threshold of the CUDA backend at several values, on jobs from both of its sides, and suggests one."""

import functools
import statistics
from typing import NamedTuple
from unittest import mock

import numpy as np

from bench.gpu.report import Section, relative_difference, require, warm_seconds
from bench.gpu.workloads import Workloads
from cgpu._base.cache import DEVICE_ENTRIES
from cgpu.backends._cuda import tuning

_LEAST_GAIN = 0.04  # below this, the present value stays


class Sweep(NamedTuple):
    values: tuple
    jobs: dict
    """For each job's name, the name of a method of `Workloads` and its arguments."""


def _jobs(method, label, values, **fixed):
    return {f"{label} {value}": (method, fixed | {label: value}) for value in values}


def _powers(low, high, step=1):
    return tuple(2**power for power in range(low, high + 1, step))


_EACH_KIND = {
    "dense": ("dense_sketch", {}),
    "Fortran": ("dense_sketch", {"order": "F"}),
    "CSR": ("sparse_sketch", {}),
    "text": ("text_projection", {}),
    "gather": ("gather", {}),
    "ratios": ("ratios", {}),
}
_SMALL_OUTPUTS = _jobs("dense_sketch", "buckets", (16, 128, 1024, 8192), columns=32) | {
    "CSR": ("sparse_sketch", {"buckets": 64})
}
_SHORT_INPUTS = _jobs("sparse_sketch", "share", (0.002, 0.02, 0.2))

SWEEPS = {
    "SPARSE_PENALTY": Sweep((2.5, 5.0, 10.0, 20.0, 40.0, 80.0), _jobs("text_projection", "length", _powers(4, 9))),
    "BLOCKS_PER_MULTIPROCESSOR": Sweep(_powers(2, 6), _EACH_KIND),
    "TILE_BYTES": Sweep(
        (5 * 1024, 10 * 1024, 20 * 1024, 32 * 1024),
        _jobs("dense_sketch", "buckets", (320, 640, 1280, 2000), order="F")
        | _jobs("sparse_sketch", "columns", (16, 48, 100), buckets=64)
        | _jobs("normal_product", "columns", (128,)),
    ),
    "WIDEST_ROW_GATHER": Sweep(_powers(4, 8), _jobs("gather", "width", (24, 60, 110, 200))),
    "WIDEST_SCALAR_GATHER": Sweep((0, 1, 2, 3), _jobs("gather", "width", (1, 2, 3))),
    "ENTRIES_PER_GROUP": Sweep(_powers(2, 7), _jobs("gather", "length", (10, 40, 150, 700))),
    "ENTRIES_PER_THREAD": Sweep(
        _powers(2, 6), _jobs("gather", "length", (10, 40, 150), width=1) | _jobs("descent", "k", (50, 100))
    ),
    "MOST_FUSED_COLUMNS": Sweep(
        (0, 1, 2, 4, 8, 16),
        _jobs("normal_product", "width", (1, 2, 4, 8, 16))
        | {f"CSR, width {width}": ("sparse_normal_product", {"width": width}) for width in (1, 4)},
    ),
    "ROW_BYTES_IN_REGISTERS": Sweep((32, 64, 128), _jobs("descent", "k", (8, 16, 32))),
    "LEAST_TILED_STRIPE": Sweep(_powers(0, 3), _jobs("dense_sketch", "buckets", (640, 1280, 2560, 5000), order="F")),
    "CONTENDED_CELLS": Sweep(_powers(12, 22, 2), _SMALL_OUTPUTS),
    "MOST_REPLICAS": Sweep(_powers(1, 9, 2), _SMALL_OUTPUTS),
    "PAIR_PENALTY": Sweep((2.0, 8.0, 32.0, 128.0, 512.0), _jobs("gram", "length", _powers(3, 7))),
    "WORKSPACE_CELLS": Sweep(
        _powers(22, 28, 2), {"Gaussian": ("gaussian", {}), "samples": ("dense_projection", {"features": 12288})}
    ),
    "LARGEST_UPLOAD": Sweep(_powers(19, 25, 2), {"product": ("host_product", {}), "whole": ("upload", {})}),
    "UPLOAD_THREADS": Sweep(_powers(0, 4), {"product": ("host_product", {}), "whole": ("upload", {})}),
    "LONGEST_SPAN": Sweep(_powers(11, 17, 2), {"CSR": ("sparse_sketch", {}), "text": ("text_projection", {})}),
    "SHORTEST_SPAN": Sweep(_powers(10, 13), _SHORT_INPUTS),
    "TERMS_PER_TILE_CELL": Sweep(
        _powers(0, 6, 2),
        _jobs("sparse_sketch", "share", (0.002, 0.02, 1), buckets=64, columns=64)
        | _jobs("dense_sketch", "buckets", (640,), order="F"),
    ),
    "TERMS_PER_REPLICA_CELL": Sweep(
        _powers(2, 10, 2), _jobs("dense_sketch", "share", (0.002, 0.02, 0.2), buckets=128, columns=32)
    ),
    "LARGE_LAUNCH": Sweep(
        (10**4, 10**5, 10**6, 10**7, 10**8), _jobs("dense_sketch", "share", (0.001, 0.005, 0.05, 0.2), order="F")
    ),
    "ENTRIES_PER_RESULT_CELL": Sweep(_powers(0, 8, 2), _jobs("sparse_normal_product", "share", (0.002, 0.02, 1))),
    "LEAST_MOMENT_ROWS": Sweep(_powers(5, 11, 2), _jobs("moments", "share", (0.005, 0.05, 1))),
    "SORTED_CHUNKS": Sweep(_powers(3, 7), {"text": ("other_layout", {})}),
    "LEAST_SORTED": Sweep(_powers(16, 24, 2), _jobs("other_layout", "share", (0.002, 0.02, 0.2))),
    "MOST_SORTED": Sweep(_powers(18, 24, 2), {"text": ("other_layout", {"share": 2})}),
    "LEAST_CACHED_BYTES": Sweep(_powers(16, 26, 2), _jobs("one_sample", "m", (64, 256, 1024))),
    "LEAST_DEPTH": Sweep(_powers(7, 15, 2), {"float16": ("wide_half_precision", {})}),
    "NORMAL_COST": Sweep((1, 4, 16, 64, 256), _jobs("dense_projection", "features", (1000, 1500, 2500), share=0.002)),
}
NOT_TIMED = {
    "DETERMINISTIC_SPAN": "it fixes the bits of deterministic results",
    "DETERMINISTIC_UPLOAD": "it fixes the bits of deterministic results",
    "DEVICE_BYTES_PER_UPLOADED_CELL": "it is a count of bytes",
    "WHOLE_FRACTION": "it limits memory",
    "KEPT_FRACTION": "it limits memory",
    "PIECES_IN_FREE_MEMORY": "it limits memory",
}


def suggested(seconds, present):
    """The value with the least geometric mean of the jobs' times. Of those that nearly tie, the nearest to today's."""
    means = {value: statistics.geometric_mean(each) for value, each in seconds.items()}
    values = sorted(means)
    good = [value for value in values if means[value] <= (1 + _LEAST_GAIN) * min(means.values())]
    best = min(good, key=lambda value: abs(values.index(value) - values.index(present)))
    return best, means[present] / means[best]


def _row(name, workloads):
    sweep, present = SWEEPS[name], getattr(tuning, name)
    values = sorted({*sweep.values, present})
    seconds, timings = {value: [] for value in values}, []
    for job, (method, arguments) in sweep.jobs.items():
        call = getattr(workloads, method)(**arguments)
        expected = call()
        for value in values:
            DEVICE_ENTRIES.clear()
            with mock.patch.object(tuning, name, value):
                difference = relative_difference(call(), expected)
                require(f"{job}, at {value}, is off by", difference, 2000 * np.finfo(expected.dtype).eps)
                seconds[value].append(warm_seconds(call, rounds=15, budget=0.05))
        timings.append(f"{job}: " + " ".join(f"{1e3 * seconds[value][-1]:.3g}" for value in values))
    best, gain = suggested(seconds, present)
    return [f"{present}", f"{best}", f"{gain:.2f}x", " ".join(map(str, values)), "; ".join(timings)]


def section(scale):
    header = "threshold", "now", "suggested", "gain", "values tried", "milliseconds at those values"
    workloads = Workloads(scale)
    return Section("Thresholds", header, {name: functools.partial(_row, name, workloads) for name in SWEEPS}, 0.3)
