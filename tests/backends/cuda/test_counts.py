"""Limits on what the simulator and ptxas count. docs/performance.md has the counts themselves."""

import numpy as np
import pytest

from bench.kernels import PLANS, PRODUCTS, SCALES, count_product, measure_row, plan

# In the order of PRODUCTS: instructions and global atomics for each term.
LIMITS = [(15, 1.01), (30, 0.25), (60, 1.01), (50, 0.25), (4, 0.05), (30, 1.01), (70, 0.2), (50, 0.05)]


@pytest.mark.parametrize(("name", "limits"), list(zip(PRODUCTS, LIMITS, strict=True)), ids=PRODUCTS)
def test_instructions_occupancy_and_loads_in_flight(machine, name, limits):
    counts = count_product(machine, PRODUCTS[name])
    assert 1 < counts.instructions <= limits[0] and counts.global_atomics <= limits[1]
    assert min(counts.occupancies) >= 0.5 and not counts.spilled_bytes
    assert counts.bytes_in_flight is None or counts.bytes_in_flight >= 2**14


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize("sizes", PLANS)
def test_plans_at_full_size(machine, sizes, dtype):
    made = plan(machine, *sizes, dtype)
    assert 0 < made.launches <= 200 and made.workspace_bytes <= 2**30
    assert 0 < made.gemm_traffic <= 2  # float16 is widened first, which doubles it


@pytest.mark.parametrize("row", SCALES)
def test_x_is_read_once_in_whole_sectors(machine, row):
    traffic, _ = measure_row(machine, row)
    assert 1 <= traffic.reads_per_byte < 1.02  # the excess is at the ends of segments and patches
    assert traffic.sector_use >= {"A": 0.976, "B": 0.985, "C": 1, "D": 0.998, "E": 0.956}[row]
