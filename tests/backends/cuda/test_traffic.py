import pytest

from bench.traffic import SCALES, measure_row


@pytest.mark.parametrize("row", SCALES)
def test_x_is_read_once_in_whole_sectors(machine, row):
    traffic, entries = measure_row(machine, row)
    assert 1 <= traffic.reads_per_byte < 1.02  # the excess is the search for each segment's first row
    assert traffic.sector_use >= (0.9 if row in "CD" else 0.75)
    assert traffic.global_atomics / entries <= {"A": 1, "B": 0.5, "C": 0.25, "D": 0.25, "E": 4}[row]
