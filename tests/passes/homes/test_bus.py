"""On a device, nothing as tall as X comes to the host."""

import pytest

from bench.homes import ON_A_DEVICE, bus_growth
from cgpu.linalg import _embedding, _leverage


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", ON_A_DEVICE)
@pytest.mark.slow
def test_traffic_does_not_grow_with_the_height(machine, name, sparse):
    assert bus_growth(machine, ON_A_DEVICE[name], 2000, 8, sparse) < 0.02


@pytest.mark.parametrize("name", ["lstsq", "leverage_scores"])
def test_nor_does_it_where_the_solvers_sketch(machine, monkeypatch, name):
    monkeypatch.setattr(_embedding, "_WORTH_SKETCHING", 0)
    monkeypatch.setattr(_leverage, "_LEAST_ROWS", 0)
    assert bus_growth(machine, ON_A_DEVICE[name], 2000, 8) < 0.02


def test_a_download_is_counted(machine):
    assert bus_growth(machine, lambda X, b: X.get(), 100, 8) == 1
