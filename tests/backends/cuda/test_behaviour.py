"""What the cuda backend promises beyond the right numbers."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from cgpu.backends import _cuda
from cgpu.backends._cuda import tuning
from cgpu.backends._numpy import NumpyBackend
from cgpu.estimators import NMF, FourierFeatures
from tests.helpers import assert_close, dense, launches, random_sparse, run_python
from tests.places import PLACES

put = PLACES["cuda"].put
LAYOUTS = ["C", "F", "csr", "csc", "coo"]


def matrix(layout, n=400, d=9, count=3000, dtype=np.float64):
    if layout in "CF":
        return np.asarray(random_sparse(n, d, count, dtype=dtype).toarray(), order=layout)
    return random_sparse(n, d, count, layout, dtype)


def operators(n):
    return (
        cgpu.CountGauss(6, n, seed=0),
        cgpu.CountGauss(6, n, 2**40, seed=0),
        cgpu.CountSketch(8, n, 2, seed=0),
    )


def test_operators_on_cupy_and_cupyx_objects(cupy):
    import cupyx.scipy.sparse

    X = sp.random_array((200, 7), density=0.3, format="csr", random_state=0)
    T = cgpu.CountGauss(5, 200, seed=1)
    expected = T.toarray() @ X
    for device_X in (
        cupy.asarray(X.toarray()),
        cupyx.scipy.sparse.csr_matrix(X),
        cupyx.scipy.sparse.coo_matrix(X.tocoo()),
    ):
        assert_close((T @ device_X).get(), expected)
        # CuPy 14.0 sorts a COO matrix with cuSPARSE, which is not simulated, before it leaves `@` to us.
        is_coo = getattr(device_X, "format", None) == "coo"
        assert_close((T.apply(device_X.T, axis=1) if is_coo else device_X.T @ T.T).get(), expected.T)
        assert_close(cgpu.sketch(device_X, 5, seed=1).get(), expected)


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_work_is_queued_on_the_current_stream_and_never_waits(cupy, machine, layout, deterministic):
    X, Y = put(matrix(layout)), put(matrix(layout, 6, 3, 9))
    with cupy.cuda.Stream() as stream, machine.recording() as calls:
        for T in operators(400):
            T.apply(X, check_finite=False, deterministic=deterministic)
        for T in operators(400)[:2]:
            T.T.apply(Y, check_finite=False, deterministic=deterministic)
    assert {call[2] for call in calls if call[0] == "kernel"} == {stream.ptr}
    assert [call for call in calls if call[0] == "wait" or (call[0] == "copy" and call[1] != "dd")] == []


def test_checking_brings_back_one_byte_and_cublas_does_the_dense_product(machine):
    X = put(matrix("csr"))
    with machine.recording() as calls:
        operators(400)[0] @ X
    assert [call[:3] for call in calls if call[0] == "copy"] == [("copy", "dh", 1)]
    assert [sorted(call[1:4]) for call in calls if call[0] == "gemm"] == [[6, 9, 30]]


def test_a_bad_index_shows_as_nan_when_nothing_is_checked(cupy):
    X = matrix("csr")
    X.indices[5] = 10**6
    for T in operators(400):
        assert np.isnan(T.apply(put(X), check_finite=False).get()).any()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.slow
def test_deterministic_bits_do_not_depend_on_thread_order(machine, monkeypatch, layout, dtype):
    X = put(matrix(layout, 3000, 5, 9000, dtype))
    results = {}
    for reverse in (False, True):
        monkeypatch.setattr(machine, "reverse", reverse)
        for deterministic in (False, True):
            products = [T.apply(X, deterministic=deterministic) for T in operators(3000)]
            results[deterministic, reverse] = [product.get().tobytes() for product in products]
    assert results[True, False] == results[True, True]
    assert results[False, False] != results[False, True]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_deterministic_sums_do_not_depend_on_the_device(machine, monkeypatch, layout):
    from cgpu.backends._cuda.runtime import launch

    host, results = matrix(layout, 9000, 5, 40_000, np.float32), []
    for multiprocessors, memory in ((1, 2**22), (40, 2**34)):
        monkeypatch.setattr(launch, "_multiprocessors", lambda device, count=multiprocessors: count)
        monkeypatch.setattr(machine, "capacity", machine.used + memory)
        products = [T.apply(put(host), deterministic=True).get() for T in operators(9000)]
        products.append(operators(9000)[2].apply(host, backend="cuda", deterministic=True))
        results.append([product.tobytes() for product in products])
    assert results[0] == results[1]


def test_deterministic_sums_keep_every_scale(cupy):
    scales = np.array([1e-300, 1e-20, 1, 1e300])
    X, T = matrix("C", d=4), cgpu.CountSketch(8, 400, seed=0)
    assert_close(T.apply(put(X * scales), deterministic=True).get() / scales, T.toarray() @ X)
    X[7, 1] = np.inf
    with pytest.raises(ValueError, match="infinity at row 7, column 1"):
        T.apply(put(X), deterministic=True)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("axis", [0, 1])
def test_more_rows_or_columns_than_a_grid_axis_holds(cupy, layout, axis):
    X = matrix(layout, 65535 * 16 + 77, 2, 5000, np.float32)
    T = cgpu.CountGauss(2, X.shape[axis], buckets=3, seed=0)
    assert_close(T.apply(put(X), axis).get(), T.apply(X.astype(float), axis, "numpy"))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_input_on_a_second_device_stays_there(cupy, layout):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")
    with cupy.cuda.Device(1):
        X = put(matrix(layout))
    for T in operators(400):
        result = T @ X
        assert (result.device.id, cupy.cuda.runtime.getDevice()) == (1, 0)
        assert_close(result.get(), T.toarray() @ dense(matrix(layout)))


def test_a_full_device_is_a_clear_error(machine, monkeypatch):
    X = put(matrix("C"))
    monkeypatch.setattr(machine, "capacity", machine.used + 1000)
    with pytest.raises(MemoryError, match="GPU 0 is out of memory .* keep X on the host"):
        operators(400)[0] @ X


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(9000, 9), (9, 9000)])
@pytest.mark.slow
def test_host_input_and_its_result_may_exceed_the_device(machine, monkeypatch, layout, shape):
    X = (100 * matrix(layout, *shape, 40_000)).astype(np.int64)
    monkeypatch.setattr(machine, "capacity", machine.used + 200_000)
    for T in (*operators(shape[0]), cgpu.Gaussian(5, shape[0], seed=0)):
        assert_close(T.apply(X, backend="cuda"), T.toarray() @ dense(X))


def test_host_input_stays_on_the_cpu_unless_asked(machine, monkeypatch):
    with machine.recording() as calls:
        cgpu.sketch(matrix("C"), 4)
        assert not calls
        monkeypatch.setenv("CGPU_BACKEND", "cuda")
        assert type(cgpu.sketch(matrix("C"), 4)) is np.ndarray and calls


def test_device_input_is_never_brought_down_silently(cupy):
    with pytest.raises(ValueError, match=r"X is on a GPU, but backend is 'numba'.*X.get\(\)"):
        cgpu.sketch(cupy.ones((4, 4)), 2, backend="numba")


class Foreign:
    """Offers DLPack and nothing else, as torch and JAX arrays on a GPU do."""

    def __init__(self, array):
        self._array = array

    def __dlpack__(self, **options):
        return self._array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()


def test_dlpack_arrays_are_not_copied(cupy):
    from cgpu._inputs import as_matrix

    X, T = matrix("F"), operators(400)[0]
    device_X = put(X)
    assert as_matrix(Foreign(device_X))[0].values.data.ptr == device_X.data.ptr
    assert_close((T @ Foreign(device_X)).get(), T.toarray() @ X)
    assert_close(T @ Foreign(X), T.toarray() @ X)


ASK_FOR_CUDA = """
import cgpu
try:
    cgpu.sketch([1.0], 2, backend="cuda")
except RuntimeError as error:
    print(error, cgpu.available_backends())
"""


def test_missing_cupy_is_named():
    output = run_python("import sys; sys.modules['cupy'] = None" + ASK_FOR_CUDA)
    assert "CuPy is not installed" in output and "[cuda12]" in output and output.endswith("['numpy', 'numba']")


def test_a_missing_driver_is_named(cupy):
    assert "no usable NVIDIA driver or GPU" in run_python(ASK_FOR_CUDA, CUDA_VISIBLE_DEVICES="")


@pytest.mark.parametrize(
    ("module", "function", "named"),
    [("nvrtc", "getVersion", "NVRTC"), ("device", "get_cublas_handle", "cuBLAS")],
)
def test_a_missing_library_is_named(cupy, monkeypatch, module, function, named):
    def fail():
        raise OSError("lib.so: cannot open")

    monkeypatch.setattr(getattr(cupy.cuda, module), function, fail)
    assert _cuda.find_problem().startswith(named) and "lib.so: cannot open" in _cuda.find_problem()


def test_a_gpu_that_this_cuda_has_dropped_is_named(machine, cupy, monkeypatch):
    monkeypatch.setattr(cupy.cuda.nvrtc, "getSupportedArchs", lambda: (80, 90))
    assert "sm_75, and this CUDA starts at sm_80" in _cuda.find_problem()


@pytest.mark.parametrize(
    ("known", "makes_ptx", "problem"),
    [
        ((60, 70), "0", None),
        ((50, 62), "0", "CUPY_COMPILE_WITH_PTX=1"),
        ((50, 62), "1", None),
        ((70, 80), "1", "newer"),
    ],
)
def test_a_gpu_newer_than_the_compiler_is_named(machine, cupy, monkeypatch, known, makes_ptx, problem):
    monkeypatch.setattr(cupy.cuda.nvrtc, "getSupportedArchs", lambda: known)
    monkeypatch.setenv("CUPY_COMPILE_WITH_PTX", makes_ptx)
    assert _cuda.find_problem() is None if problem is None else problem in _cuda.find_problem()


def test_a_borrowed_view_that_reaches_past_2_gib_gets_wide_offsets(machine, cupy):
    from cgpu._inputs import as_matrix

    with machine.planning():
        narrow = cupy.empty((2**20, 1024), np.float32)[:, 1:5]
        seen = as_matrix(Foreign(narrow)).matrix.values
        assert (seen.shape, seen.strides, seen.data.ptr) == (narrow.shape, narrow.strides, narrow.data.ptr)
        assert not seen._index_32_bits and not seen.flags.c_contiguous and not seen.T[:2]._index_32_bits


@pytest.mark.parametrize("allocator", ["none", "another library's"])
def test_without_the_pool_running_out_of_memory_is_handled(machine, cupy, monkeypatch, allocator):
    def like_torch(size):
        if size > machine.capacity - machine.used:
            raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)

    X, on_device = np.random.default_rng(0).random((3000, 12)), put(matrix("C"))
    gc.collect()
    with cupy.cuda.using_allocator(None if allocator == "none" else like_torch):
        monkeypatch.setattr(machine, "capacity", machine.used + 2**19)
        others = cupy.empty(2**18 - 2**16, np.uint8)
        assert_close(cgpu.sketch(X, 4, seed=0, backend="cuda"), cgpu.sketch(X, 4, seed=0, backend="numpy"))
        np.testing.assert_allclose(cgpu.linalg.svd(X, 12, 0, backend="cuda")[1], np.linalg.svdvals(X))
        with pytest.raises(MemoryError, match="GPU 0 is out of memory"):
            cgpu.CountSketch(10**5, 400, seed=0) @ on_device
        del others


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["frobenius", "kullback-leibler"])
@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_nmf_iterates_in_float32_unless_its_tolerance_needs_more(cupy, loss, dtype):
    X = sp.csr_array(np.random.default_rng(0).poisson(0.5, (300, 300)).astype(dtype))
    for tol, kind in ((1e-4, "float"), (1e-8, "double")):
        with launches() as seen:
            NMF(3, beta_loss=loss, init="random", tol=tol, max_iter=1, random_state=0, backend="cuda").fit(X)
        first = next(each for each in seen if each.kernel.startswith(("ratios", "descend")))
        assert first.instance.startswith(f"{first.kernel}<{kind},")


@pytest.mark.parametrize("layout", ["C", "csr", "csc"])
@pytest.mark.parametrize("free_bytes", [2**30, 2**15], ids=["whole", "in pieces"])
def test_fourier_features_of_host_data_take_their_cosines_on_the_device(cupy, monkeypatch, layout, free_bytes):
    X, model = matrix(layout), FourierFeatures(n_components=5, gamma=0.1, random_state=0)
    expected = model.fit_transform(X)
    monkeypatch.setattr("cgpu.backends._cuda.runtime.residency.free_bytes", lambda: free_bytes)
    monkeypatch.delattr(NumpyBackend, "kernel_for")
    np.testing.assert_allclose(model.set_params(backend="cuda").transform(X), expected, atol=1e-12)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_many_short_samples_go_up_without_a_sort(cupy, monkeypatch, layout):
    X, T = random_sparse(900, 50, 2000).asformat(layout), cgpu.CountGauss(8, 50, 12, seed=0)
    monkeypatch.setattr(tuning, "LARGEST_UPLOAD", 1024)
    if layout == "csr":
        monkeypatch.delattr("cgpu.backends._cuda.streamed._windows")
    assert_close(T.apply(X, 1, "cuda"), X @ T.toarray().T)


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i2"])
def test_several_threads_fill_a_pinned_buffer(cupy, monkeypatch, dtype):
    monkeypatch.setattr("cgpu.backends._cuda.runtime.uploads._BYTES_PER_THREAD", 100)
    X, T = (9 * matrix("C")).astype(dtype)[::-1], operators(400)[0]
    assert_close(T.apply(X, backend="cuda"), T.toarray() @ X)
