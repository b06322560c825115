"""The CUDA path in counts, from the simulator and from ptxas: python -m bench kernels. None of it is a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

import cgpu
from bench.cases import TABLE, Case, random_csr, random_text
from cgpu._passes.dense.descent import descend
from cgpu._passes.ratios import ratio_product
from cgpu.backends import Execution, backend_for, for_many_passes
from tests import gpusim
from tests.gpusim import ptxas, traffic
from tests.places import PLACES

put = PLACES["cuda"].put


def _dense(n, d, order):
    return np.asarray(np.random.default_rng(0).standard_normal((n, d), np.float32), order=order)


def _sparse(n, d, per_row):
    return random_csr(np.full(n, per_row), d, np.float32)


def _scatter(buckets, axis=0):
    return lambda X: cgpu.CountSketch(buckets, X.shape[axis], seed=1).apply(X, axis, check_finite=False)


def _times_vector(axis):
    def run(X):
        matrix = cgpu._inputs.as_matrix(X).matrix
        backend, matrix = backend_for(Execution("cuda"), matrix), matrix.T if axis else matrix
        return backend.multiply(matrix, put(np.ones((matrix.shape[0], 1), np.float32)))

    return run


@dataclass(frozen=True)
class Product:
    make: Any
    """X, with a given number of rows or samples."""
    run: Any
    n: int
    terms_per_entry: int = 1


PRODUCTS = {
    "dense C order, d = 128, B = 640": Product(lambda n: _dense(n, 128, "C"), _scatter(640), 4096),
    "dense Fortran order, d = 64, B = 640": Product(lambda n: _dense(n, 64, "F"), _scatter(640), 12288),
    "tall CSR, d = 256, 10 per row, B = 1280": Product(lambda n: _sparse(n, 256, 10), _scatter(1280), 20_000),
    "tall CSC, d = 64, 6 per row, B = 1280": Product(lambda n: _sparse(n, 64, 6).tocsc(), _scatter(1280), 60_000),
    "text samples, 100 per row, m = 256, axis=1": Product(
        lambda n: _sparse(n, 2**20, 100),
        lambda X: cgpu.CountGauss(256, 2**20, seed=1).apply(X, 1, check_finite=False),
        160,
        256,
    ),
    "8 long rows, B = 20480, axis=1": Product(lambda n: _dense(8, n, "C"), _scatter(20480, axis=1), 32768),
    "CSR times a vector, 10 per row": Product(lambda n: _sparse(n, 256, 10), _times_vector(1), 20_000),
    "its transpose times a vector, d = 256": Product(lambda n: _sparse(n, 256, 10), _times_vector(0), 20_000),
}


@dataclass(frozen=True)
class Counts:
    instructions: float
    global_atomics: float
    """Both for each term: the slopes between n and 2n rows."""
    occupancies: list
    """For each architecture of `ptxas.LIMITS`."""
    spilled_bytes: int
    bytes_in_flight: int | None
    """On one multiprocessor of the worst of them, for dense input."""


def count_product(machine, product):
    totals = []
    for n in (product.n, 2 * product.n):
        X = product.make(n)
        on_device, machine.settings.global_atomics = put(X), 0
        with ptxas.noting_instances() as instances, machine.recording() as calls:
            instructions = machine.count_instructions(lambda X=on_device: product.run(X))
        totals.append([X.size * product.terms_per_entry, instructions, machine.settings.global_atomics])
    terms, instructions, atomics = np.diff(totals, axis=0)[0]
    main = next(names for names in instances if names[0] not in ("columns", "finish"))
    dynamic = max(call[3] for call in calls if call[0] == "kernel")
    threads = {sm: ptxas.resident_threads(*main, dynamic, sm) for sm in ptxas.LIMITS}
    spilled = sum(ptxas.compiled(*main, sm).spilled_bytes for sm in threads)
    in_flight = None if sp.issparse(X) else min(threads.values()) * ptxas.bytes_in_flight(ptxas.ptx_of(*main))
    return Counts(
        instructions / terms,
        atomics / terms,
        [threads[sm] / ptxas.LIMITS[sm][0] for sm in threads],
        spilled,
        in_flight,
    )


def count_repeated_kernel(machine, name, width):
    """A warp's instructions for each row of text, or of a factor, and the bytes that a thread has in flight."""
    X, rng = random_text(4096, 2000, 100, np.float32), np.random.default_rng(0)
    matrix = for_many_passes(cgpu._inputs.as_matrix(put(X)).matrix)
    backend = backend_for(Execution("cuda"), matrix)
    table, factor = (put(rng.random((rows, width), np.float32)) for rows in X.shape[::-1])
    gram = put(np.eye(width, dtype=np.float32))
    actions = {
        "gather_rows": lambda: backend.multiply(matrix.T, table),
        "ratios": lambda: ratio_product(backend, matrix, factor, table, False),
        "descend": lambda: descend(backend, factor, factor.copy(), gram, 3),
    }
    with ptxas.noting_instances() as instances:
        instructions = machine.count_instructions(actions[name])
    return instructions / 32 / X.shape[0], ptxas.bytes_in_flight(ptxas.ptx_of(*instances[-1]))


# Samples, features and m, in float32.
PLANS = [
    (10**6, 1024, 256),
    (4 * 10**6, 768, 256),
    (3 * 10**6, 384, 64),
    (10**6, 4096, 256),
    (32, 10**8, 4096),
]


@dataclass(frozen=True)
class Plan:
    launches: int
    """Kernels, GEMMs, fills and copies."""
    gemm_traffic: float
    """The operands and results of the GEMMs, over the input and output."""
    workspace_bytes: int


def plan(machine, samples, features, m, dtype=np.float32):
    """Of `X @ T.T` at full size."""
    import cupy

    with machine.planning():
        X = cupy.empty((samples, features), dtype)
        before = machine.peak = machine.used
        with machine.recording() as calls:
            out = X @ cgpu.CountGauss(m, features, seed=0).T
        moved = sum(call[4] for call in calls if call[0] == "gemm")
        launches = sum(call[0] != "wait" for call in calls)
        return Plan(launches, moved / (X.nbytes + out.nbytes), machine.peak - before - out.nbytes)


# Fewer rows than the table's, all of one length, and for A and B an eighth of the columns,
# so that the same kernels are chosen.
SCALES = {
    "A": lambda: Case(random_csr([10] * 20_000, 32), 256),
    "B": lambda: Case(SCALES["A"]().X.tocsc(), 256),
    "C": lambda: TABLE["C"](0.01),
    "D": lambda: TABLE["D"](0.01),
    "E": lambda: Case(random_csr([100] * 200, 2**20, np.float32), 256, axis=1),
}


def measure_row(machine, row):
    """The traffic on X's own buffers, and X's number of entries."""
    case = SCALES[row]()
    sparse, entries = sp.issparse(case.X), case.X.size
    X = case.X = put(case.X)
    return traffic.measure(
        machine,
        [X.data, X.indices, X.indptr] if sparse else [X],
        lambda: cgpu.sketch(X, case.m, case.axis, seed=1),
    ), entries


def _print_table(heading, rows):
    print("|", " | ".join(heading), "|")
    print("|---" * len(heading) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def main():
    machine = gpusim.install()

    def of_product(name):
        counts = count_product(machine, PRODUCTS[name])
        occupancies = ", ".join(f"{share:.0%}" for share in counts.occupancies)
        in_flight = f"{counts.bytes_in_flight / 1000:.0f} kB" if counts.bytes_in_flight else ""
        return name, f"{counts.instructions:.1f}", f"{counts.global_atomics:.2f}", occupancies, in_flight

    def of_plan(sizes):
        made = plan(machine, *sizes)
        shape = "{:,} x {:,}, m = {}".format(*sizes)
        return shape, made.launches, f"{made.gemm_traffic:.2f}", f"{made.workspace_bytes / 2**20:.0f} MiB"

    def of_row(row):
        counted, entries = measure_row(machine, row)
        return (
            row,
            f"{counted.reads_per_byte:.3f}",
            f"{counted.sector_use:.1%}",
            f"{counted.global_atomics / entries:.2f}",
        )

    heading = "product", "instructions", "global atomics", "occupancy on sm_75, 80, 89, 90", "in flight"
    _print_table(heading, map(of_product, PRODUCTS))
    repeated = (
        (name, width, *map(round, count_repeated_kernel(machine, name, width)))
        for name in ("gather_rows", "ratios", "descend")
        for width in (7, 16, 20)
    )
    _print_table(("kernel", "width", "warp instructions for a row", "bytes in flight for a thread"), repeated)
    _print_table(("samples", "launches", "GEMM traffic", "workspace"), map(of_plan, PLANS))
    _print_table(("row", "bytes read per byte of X", "sector use", "global atomics per entry"), map(of_row, SCALES))


if __name__ == "__main__":
    main()
