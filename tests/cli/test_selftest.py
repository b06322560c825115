"""`cgpu selftest` reaches every kernel and estimator, and fails when one of them is wrong."""

import functools
import re

import numpy as np
import pytest

from cgpu import estimators
from cgpu._cli.selftest import algorithms, huge, passes, products
from cgpu._cli.selftest.check import Target
from cgpu.backends import _cuda
from cgpu.backends._cuda.runtime import sources
from cgpu.backends._numpy import NumpyBackend
from tests.helpers import launches

KERNELS = sorted(path.stem for path in sources.FOLDER.glob("*.cu"))
ON_DEVICE = Target("cuda", on_device=True)


@pytest.mark.slow
def test_it_checks_every_backend_and_launches_every_kernel(cli, cupy):
    with launches() as seen:
        status, out, _ = cli("selftest")
    assert status == 0 and "sm_" in out and out.endswith("selftest passed\n")
    assert {"cuda", "numba", "numpy"} == set(re.findall(r"^(\w+), \w+ input, .* checks passed", out, re.MULTILINE))
    assert sorted({each.kernel for each in seen}) == KERNELS


def test_it_has_a_check_for_every_estimator():
    public = (getattr(estimators, name) for name in estimators.__all__)
    assert {type(each) for each in algorithms._estimators().values()} == {
        each for each in public if hasattr(each, "fit")
    }


@functools.cache
def checks_by_kernel():
    found, rows = {}, 1500 * _cuda.multiprocessors()
    for check in (*passes.checks(rows), *products.checks(rows)):
        with launches() as seen:
            assert check.failure(ON_DEVICE) is None, check.name
        for each in seen:
            found.setdefault(each.kernel, {})[check.name] = check
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernel_that_does_nothing_is_caught(machine, break_kernel, kernel):
    """Only on the simulator: on a GPU, the kernels that follow might use indices that were never written."""
    checks = checks_by_kernel()[kernel].values()
    break_kernel(kernel)
    assert any(check.failure(ON_DEVICE) for check in checks)


def test_a_wrong_backend_is_reported(cli, monkeypatch):
    monkeypatch.setattr(NumpyBackend, "scatter", lambda self, S, X: np.ones((S.buckets, X.shape[1]), X.dtype))
    status, out, _ = cli("selftest", "--backend", "numpy")
    assert status == 1 and "FAILED scatter, CSR, float32: relative error" in out


@pytest.mark.parametrize("sparse", [False, True])
def test_the_checks_of_a_huge_matrix_notice_an_index_that_wraps_round(cupy, monkeypatch, sparse):
    """At a small size, with the last values of X replaced by the first."""
    assert not any(check.failure(ON_DEVICE) for check in huge.checks(sparse=sparse, entries=40_000))
    repeated = huge._repeated

    def wrapped(*arguments, **options):
        X = repeated(*arguments, **options)
        X.values.ravel()[2**15 :] = X.values.ravel()[: X.values.size - 2**15]
        return X

    monkeypatch.setattr(huge, "_repeated", wrapped)
    assert all(check.failure(ON_DEVICE) for check in huge.checks(sparse=sparse, entries=40_000))
