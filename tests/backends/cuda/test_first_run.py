"""What a real device would show on the first day: memory that runs short, compiling, and launches that idle."""

import contextlib
import gc
import math
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from bench.algorithms import ALGORITHMS, count, unsorted
from bench.cases import random_csr, random_text
from bench.homes import mixtures
from bench.startup import ON_A_GPU, compilations
from cgpu._passes import backend_of
from cgpu._passes.dense.nonnegative import nonnegative_fit
from cgpu.backends import _choice
from cgpu.estimators import NMF, SeparableNMF
from cgpu.linalg import svd
from tests.gpusim.rehearsal import planned
from tests.places import PLACES

MULTIPROCESSORS = 132  # of an H100
BRIEFLY = {"backend": "cuda", "random_state": 0, "tol": 0, "max_iter": 6}
# Replayed, the search of "auto" would take every sample for a candidate, so other selections stand for it.
PLANNED = ALGORITHMS | {
    "SeparableNMF, k = 8": lambda X: SeparableNMF(3, selection="spa", **BRIEFLY).fit(X),
    "SeparableNMF, refined": lambda X: SeparableNMF(3, refine=True, **BRIEFLY).fit(X),
    "NMF of counts": lambda X: NMF(3, beta_loss="kullback-leibler", **BRIEFLY).fit(X),
}


@pytest.mark.parametrize("silently", [False, True], ids=["CuPy 14.1", "CuPy 14.0"])
@pytest.mark.parametrize("form", ["unsorted", "repeated"])
def test_whichever_allocation_fails_the_answer_is_right_or_the_error_clear(machine, cupy, monkeypatch, silently, form):
    monkeypatch.setattr(machine, "sorts_fail_silently", silently)
    X = unsorted(random_text(12, 9, 4, np.float64))
    if form == "repeated":
        X = sp.csr_array((np.repeat(X.data, 2), np.repeat(X.indices, 2), 2 * X.indptr), shape=X.shape)
    expected = np.linalg.svdvals(X.toarray() - X.toarray().mean(axis=0))[:2]
    on_device, allocate = PLACES["cuda"].put(X), machine.allocate

    def fit(failing):
        numbers = iter(range(10**6))
        with mock.patch.object(machine, "allocate", lambda size: None if next(numbers) == failing else allocate(size)):
            try:
                values = svd(on_device, 2, 0, center=True, iterations=0, oversampling=7)[1]
            except MemoryError as error:
                assert "GPU 0 is out of memory" in str(error)
            else:
                np.testing.assert_allclose(values.get(), expected)
        return next(numbers)

    allocations = fit(failing=-1)
    assert allocations > 20
    for failing in range(allocations):
        fit(failing)


@pytest.mark.parametrize("layout", ["csc", "coo"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_the_other_layout_is_built_from_chunks(place, monkeypatch, layout, index):
    if place is not PLACES["cuda"] and not place.reverse:
        pytest.skip("only a device sorts in chunks")
    from cgpu._inputs import as_matrix
    from cgpu.backends._cuda import tuning
    from cgpu.backends._cuda.multiply.sorting import sorted_by_rows

    monkeypatch.setattr(tuning, "LEAST_SORTED", 300)
    X = random_text(60, 5000, 30).T.tocsc()
    given = as_matrix(X.asformat(layout)).matrix
    given = given.map_arrays(lambda array: place.put(array.astype(index) if array.dtype.kind == "i" else array))
    found, expected = sorted_by_rows(given), X.tocsr()
    for ours, theirs in (
        (found.values, expected.data),
        (found.rows, expected.indptr),
        (found.columns, expected.indices),
    ):
        np.testing.assert_array_equal(ours.get(), theirs)


@pytest.mark.filterwarnings("ignore:svd stopped short")
def test_unsorted_indices_take_no_more_memory(machine, monkeypatch):
    monkeypatch.setattr("cgpu.backends._cuda.tuning.LEAST_SORTED", 2**12)  # so that this X is cut as a large one is
    X = random_csr(np.full(1500, 40), 200, np.float32)
    X.sum_duplicates()
    fit = partial(svd, k=1, seed=0, center=True, iterations=0, oversampling=3, tol=0.99, backend="cuda")
    in_order, shuffled = (count(machine, lambda X=X: fit(X))[1].peak_bytes / X.nnz for X in (X, unsorted(X)))
    assert shuffled <= 1.25 * in_order < 1.25 * 26


@contextlib.contextmanager
def pooled(cupy, limit=0):
    pool = cupy.cuda.MemoryPool()
    pool.set_limit(size=limit)
    with cupy.cuda.using_allocator(pool.malloc):
        yield pool
    pool.free_all_blocks()


def test_a_pools_limit_is_respected(machine, cupy):
    X = mixtures(6000, 24, 3, noise=0.3)
    with pooled(cupy, limit=X.nbytes // 2):
        values = svd(X, 2, 0, backend="cuda")[1]
        Z = cgpu.sketch(X, 4, seed=0, backend="cuda")
    np.testing.assert_allclose(values, np.linalg.svdvals(X)[:2])
    np.testing.assert_allclose(Z, cgpu.sketch(X, 4, seed=0, backend="numpy"))


def test_what_another_allocator_has_reserved_counts_as_free(machine, cupy, monkeypatch):
    from cgpu.backends._cuda.runtime.memory import free_bytes

    gc.collect()
    monkeypatch.setattr(machine, "capacity", machine.used + 2**24)
    with pooled(cupy) as pool:
        pool.malloc(2**24 - 2**12)
        with cupy.cuda.using_allocator(lambda size: pool.malloc(size) if size < 2**24 else cupy.cuda.Memory(2**40)):
            assert 2**23 < free_bytes() < 2**24


@pytest.mark.parametrize(("name", "most"), [("PCA", 15), ("refined SVM", 25), ("refined NMF", 35)])
def test_a_first_fit_compiles_little(machine, name, most):
    kernels = compilations(ON_A_GPU[name])
    assert 5 < len(kernels) <= most and not [kernel for kernel in kernels if "cub" in kernel]


def _empty_like(cupy, X, rows):
    import cupyx.scipy.sparse

    if not sp.issparse(X):
        return cupy.empty((rows, X.shape[1]), X.dtype)
    large, entries = cupyx.scipy.sparse.csr_matrix((1, 1), dtype=X.dtype), X.nnz * rows // X.shape[0]
    large.data, large.indices = cupy.empty(entries, X.dtype), cupy.empty(entries, np.int32)
    large.indptr, large._shape = cupy.empty(rows + 1, np.int32), (rows, X.shape[1])
    return large


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", PLANNED)
def test_at_full_size_every_large_launch_fills_the_device(machine, cupy, name, sparse):
    """CUB is off, as it is in CuPy 14.0 without nvcc. That is the worse case."""
    from cgpu.backends._cuda.runtime import launch

    narrow = name in ("lstsq", "leverage_scores") or not sparse
    X = random_text(200, 24 if narrow else 140, 6, np.float32)
    X = abs(X if sparse else mixtures(200, 24, 8, noise=0.3).astype(np.float32))
    sizes, word = {}, launch._word

    def noting_sizes(argument):
        if isinstance(argument, cupy.ndarray):
            sizes[argument.data.ptr] = argument.size
        return word(argument)

    def values_of(kernel, parameters):
        """CuPy passes an array as its address and its size. Ours are noted as they are packed."""
        words = [each.view(np.uint64).tolist() for each in parameters if each.size % 8 == 0]
        if kernel.startswith(("cupy_take", "cupy_scatter")):  # they touch one value with each thread
            return 0
        if kernel == "reorder":  # a chunk's size
            return words[2][2]
        if kernel.startswith(("cupy", "_")):
            return max([each[1] for each in words if len(each) > 1 and machine.holds(each[0])], default=0)
        return max([sizes.get(address, 0) for each in words for address in each])

    launches, log = [], machine.log

    def noting_launches(*call):
        if call[0] == "kernel" and machine._planning:
            launches.append((call[1], values_of(call[1], call[6]), math.prod(call[4])))
        log(*call)

    small = PLACES["cuda"].put(X)
    with mock.patch.object(launch, "_word", noting_sizes), mock.patch.object(machine, "log", noting_launches):
        run = PLANNED[name]
        planned(machine, lambda: run(small), lambda: run(_empty_like(cupy, X, 2**21)), MULTIPROCESSORS)
    large = [(kernel, blocks) for kernel, values, blocks in launches if values > 10**6]
    assert large and {(kernel, blocks) for kernel, blocks in large if blocks < MULTIPROCESSORS} == set()


@pytest.mark.parametrize("k", [4, 100])
def test_a_thread_of_the_active_set_solves_one_problem(machine, cupy, k):
    from cgpu.backends._cuda.device import DeviceBackend
    from cgpu.backends._cuda.runtime import launch

    count = 10**6
    with (
        mock.patch.object(launch, "_multiprocessors", lambda _: MULTIPROCESSORS),
        machine.planning(),
        machine.recording() as calls,
    ):
        nonnegative_fit(DeviceBackend(), np.eye(k), cupy.empty((count, k)), cupy.empty((count, k), bool), None)
    shapes = [(call[4][0], call[5][0]) for call in calls if call[:2] == ("kernel", "active_set")]
    assert sum(blocks * threads for blocks, threads in shapes) >= count and min(shapes)[0] >= MULTIPROCESSORS


def test_a_large_gaussian_is_drawn_twice_and_then_kept(machine, cupy):
    from cgpu._base.cache import DEVICE_ENTRIES

    T, draws = cgpu.CountGauss(4096, 10**6, seed=0), []
    with machine.planning():
        X = cupy.empty((8, 10**6), np.float32)
        for _ in range(4):
            with machine.recording() as calls:
                T.apply(X, axis=1)
            draws.append(sum(call[:2] == ("kernel", "columns") for call in calls))
        DEVICE_ENTRIES.clear()
    assert draws == [2, 2, 0, 0]


def test_in_pieces_indices_are_checked_once_and_the_host_uses_numba(machine, monkeypatch):
    from cgpu._passes.homes import resident

    X, checks, hosts = sp.csr_array(mixtures(3000, 24, 3, noise=0.3)), [], []
    monkeypatch.setattr(resident, "check_structure", checks.append)
    traverse = resident.PartlyResidentHome.traverse
    monkeypatch.setattr(
        resident.PartlyResidentHome,
        "traverse",
        lambda *given: hosts.append(backend_of(given[0], np.ones(1)).name) or traverse(*given),
    )
    gc.collect()
    monkeypatch.setattr(machine, "capacity", machine.used + X.data.nbytes)
    svd(X, 2, 0, iterations=1, oversampling=2, tol=0.5, backend="cuda")
    assert len(checks) == 1 and hosts == ["numba"] * 4
    assert _choice.Execution("cuda").for_host_arrays().backend == "numpy"
