"""The CUDA kernels' memory traffic, counted on the simulator: python -m bench.traffic"""

import scipy.sparse as sp

from bench.cases import TABLE, Case, random_csr, with_cgpu
from tests import gpusim
from tests.gpusim import traffic
from tests.places import PLACES

# Fewer rows than the table's, and for A and B an eighth of the columns, so that the same kernels are chosen.
SCALES = {
    "A": lambda: Case(random_csr([10] * 20_000, 32), 256),
    "B": lambda: Case(SCALES["A"]().X.tocsc(), 256),
    "C": lambda: TABLE["C"](0.01),
    "D": lambda: TABLE["D"](0.01),
    "E": lambda: TABLE["E"](0.004),
}


def measure_row(machine, row):
    """The traffic on X's own buffers, and X's number of entries."""
    case = SCALES[row]()
    sparse, entries = sp.issparse(case.X), case.X.size
    X = case.X = PLACES["cuda"].put(case.X)
    return traffic.measure(
        machine, [X.data, X.indices, X.indptr] if sparse else [X], lambda: with_cgpu(case)
    ), entries


def main():
    machine = gpusim.install()
    print("| | bytes read per byte of X | sector use | global atomics per nonzero |\n|---|---|---|---|")
    for row in SCALES:
        counted, entries = measure_row(machine, row)
        print(
            f"| {row} | {counted.reads_per_byte:.3f} | {counted.sector_use:.1%} | "
            f"{counted.global_atomics / entries:.2f} |"
        )


if __name__ == "__main__":
    main()
