"""The formula kernel against NumPy, which runs the same formula on the host."""

import numpy as np
import pytest

from cgpu._passes.dense.formulas import assign, column_maxima, column_sums, evaluated, joined, largest, same, total
from tests.places import upload_view

FORMULAS = [
    lambda a, b, c: a + b * c - a / (abs(c) + 1),
    lambda a, b, c: np.where((a > b) & ~(c <= 0), np.sqrt(np.square(a)), -b),
    lambda a, b, c: np.maximum(a, 0) - np.minimum(b, c) + ((a >= c) | (b == b)),
    lambda a, b, c: np.exp(a) * (b != c) + np.log(abs(b) ** 1.5),
]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1), (700, 3), (3, 700), (2100, 1), (40, 257)])
@pytest.mark.parametrize("formula", FORMULAS)
def test_cells_sums_and_maxima(cupy, rng, formula, shape, dtype):
    strided, row = rng.standard_normal(shape[::-1]).astype(dtype).T[::-1], rng.standard_normal(shape[1]).astype(dtype)
    column = rng.standard_normal((shape[0], 1)).astype(dtype)
    operands, expected = (upload_view(strided), row, cupy.asarray(column)), formula(strided, row, column)
    for function, reduce in ((evaluated, same), (column_sums, np.add.reduce), (column_maxima, np.maximum.reduce)):
        found = function(formula, *operands).get()
        assert found.dtype == dtype
        np.testing.assert_allclose(found, reduce(expected), 1e3 * np.finfo(dtype).eps, 1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        (lambda a: np.add.reduce(a), "add.reduce"),
        (lambda a: np.tanh(a), "tanh"),
        (lambda a: a.sum(), "sum"),
        (lambda a: a[0], "indexing"),
        (lambda a: a if a > 0 else -a, "condition"),
    ],
)
def test_what_a_device_cannot_do_is_refused_by_name(cupy, formula, name):
    with pytest.raises(TypeError, match=f"a formula cannot use .*{name}"):
        evaluated(formula, cupy.ones((3, 3)))


def test_views_booleans_row_numbers_and_nan(cupy, rng):
    A = rng.standard_normal((50, 7))
    on_device, flags = cupy.asarray(A), cupy.zeros((7, 50), bool)
    assign(flags.T[5:], lambda a, row: a * row > 3, on_device[5:], range(45))
    np.testing.assert_array_equal(flags.get().T[5:], A[5:] * np.arange(45)[:, None] > 3)
    assert total(same, flags) == flags.get().sum() and largest(np.negative, on_device) == -A.min()
    assert np.isnan(largest(np.sqrt, on_device))
    np.testing.assert_array_equal(joined([on_device, flags.T], axis=1).get(), np.hstack([A, flags.get().T]))


def test_a_sum_has_the_same_bits_in_any_order_and_grid(machine, cupy, rng, monkeypatch):
    from cgpu.backends._cuda import tuning

    A = cupy.asarray(rng.standard_normal((9000, 5), np.float32))
    first = column_sums(np.square, A).get()
    monkeypatch.setattr(machine, "reverse", True)
    monkeypatch.setattr(tuning, "BLOCKS_PER_MULTIPROCESSOR", 1)
    np.testing.assert_array_equal(column_sums(np.square, A).get(), first)
