"""NVIDIA's closed libraries, in NumPy. They get raw pointers and leading dimensions, as the real ones do."""

import math
import sys
import types
from functools import partial

import numpy as np

from .bindings import ignore, new_handle
from .machine import view

_CUBLAS_CONSTANTS = {
    **{"OP_N": 0, "OP_T": 1, "OP_C": 2, "POINTER_MODE_HOST": 0, "POINTER_MODE_DEVICE": 1},
    **{"GEMM_DEFAULT": -1, "GEMM_DEFAULT_TENSOR_OP": 99, "COMPUTE_16F": 64, "COMPUTE_16F_PEDANTIC": 65},
    **{"COMPUTE_32F": 68, "COMPUTE_32F_PEDANTIC": 69, "COMPUTE_64F": 70, "COMPUTE_64F_PEDANTIC": 71},
    "COMPUTE_32F_FAST_TF32": 77,
}
_DATA_TYPES = {0: "f4", 1: "f8"}


def _matrix(address, rows, columns, leading, dtype, transposed=False):
    """A column-major matrix."""
    if transposed:
        return _matrix(address, columns, rows, leading, dtype).T
    assert leading >= max(1, rows), "CUBLAS_STATUS_INVALID_VALUE"
    size = np.dtype(dtype).itemsize
    flat = view(address, leading * (columns - 1) + rows, dtype)
    return np.lib.stride_tricks.as_strided(flat, (rows, columns), (size, size * leading))


def _cublas(machine):
    def combine(dtype, alpha, first, beta, second, c, ldc):
        """Queues `c = alpha * first() + beta * second()`."""
        assert machine.owner(c) == machine.device, "cuBLAS was called on another device's memory"
        alpha, beta = view(alpha, 1, dtype)[0], view(beta, 1, dtype)[0]

        @np.errstate(all="ignore")
        def run():
            total = alpha * first() + (beta * second() if beta else 0)
            out = _matrix(c, *total.shape, ldc, dtype)
            out[...] = total
            machine.mark(c, (ldc * (out.shape[1] - 1) + len(out)) * out.itemsize)

        machine.submit(run)

    def gemm(dtype, _handle, transpose_a, transpose_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        assert max(m, n, k, lda, ldb, ldc) < 2**31, "cuBLAS takes 32-bit sizes"
        cells = m * k + k * n + m * n * (2 if view(beta, 1, dtype)[0] else 1)
        machine.log("gemm", m, n, k, cells * np.dtype(dtype).itemsize)

        def product():
            machine.settings.bytes_read += (m * k + k * n * (a != b)) * np.dtype(dtype).itemsize
            machine.check_allocated(a, b, c)
            return _matrix(a, m, k, lda, dtype, transpose_a) @ _matrix(b, k, n, ldb, dtype, transpose_b)

        combine(dtype, alpha, product, beta, partial(_matrix, c, m, n, ldc, dtype), c, ldc)

    def gemm_ex(*arguments):
        *front, a, _, lda, b, _, ldb, beta, c, c_type, ldc = arguments[:17]
        gemm(_DATA_TYPES[c_type], *front, a, lda, b, ldb, beta, c, ldc)

    def geam(dtype, _handle, transpose_a, transpose_b, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
        second = partial(_matrix, b, m, n, ldb, dtype, transpose_b)
        combine(dtype, alpha, partial(_matrix, a, m, n, lda, dtype, transpose_a), beta, second, c, ldc)

    return {
        **{f"CUBLAS_{name}": value for name, value in _CUBLAS_CONSTANTS.items()},
        **dict.fromkeys(["destroy", "setStream", "setMathMode", "setPointerMode"], ignore),
        **dict.fromkeys(["getMathMode", "getPointerMode"], lambda _handle: 0),
        **dict.fromkeys(["gemmEx", "sgemmEx"], gemm_ex),
        "create": new_handle,
        "sgemm": partial(gemm, "f4"),
        "dgemm": partial(gemm, "f8"),
        "sgeam": partial(geam, "f4"),
        "dgeam": partial(geam, "f8"),
    }


def _store(machine, address, values, dtype):
    view(address, values.size, dtype)[:] = values.ravel()
    machine.mark(address, values.size * np.dtype(dtype).itemsize)


def _cusparse(machine):
    def coo_to_csr(_handle, rows, count, height, out, _base):
        _store(machine, out, np.searchsorted(view(rows, count, "i4"), np.arange(height + 1)), "i4")

    def csr_to_coo(_handle, pointers, _count, height, out, _base):
        _store(machine, out, np.repeat(np.arange(height), np.diff(view(pointers, height + 1, "i4"))), "i4")

    return {
        **dict.fromkeys(["setStream", "destroy", "destroyMatDescr"], ignore),
        **dict.fromkeys(["create", "createMatDescr"], new_handle),
        **dict.fromkeys(["getVersion", "get_build_version"], lambda *_: 12500),
        "is_cuda_python_build": lambda: False,
        "xcoo2csr": coo_to_csr,
        "xcsr2coo": csr_to_coo,
        "CUSPARSE_INDEX_BASE_ZERO": 0,
    }


def replace_closed_libraries(machine):
    from cupy_backends.cuda import libs

    for name, members in (("cublas", _cublas(machine)), ("cusparse", _cusparse(machine))):
        module = types.ModuleType(f"{libs.__name__}.{name}")
        vars(module).update(members)
        sys.modules[module.__name__] = module
        setattr(libs, name, module)


def replace_precompiled_kernels(machine, cupy):
    """These come as machine code inside CuPy's wheel, and would silently do nothing."""

    def has_workspace(size):
        """Thrust asks CuPy's allocator for a second copy of the keys and the items."""
        try:
            cupy.cuda.alloc(size)
        except MemoryError:
            if machine.sorts_fail_silently:
                return False
            raise MemoryError("std::bad_alloc") from None
        return True

    def store_order(out, count, key_bytes, order):
        works = has_workspace(count * (key_bytes + 8))
        machine.submit(lambda: _store(machine, out, order() if works else np.arange(count), "i8"))

    def sort(dtype, data, _keys, shape, descending=False):
        assert not descending
        if has_workspace(math.prod(shape) * np.dtype(dtype).itemsize):
            machine.submit(lambda: view(data, math.prod(shape), dtype).reshape(shape).sort(axis=-1))

    def argsort(dtype, out, data, _keys, shape, descending=False):
        assert not descending
        count = math.prod(shape)
        order = partial(np.argsort, kind="stable")
        store_order(out, count, np.dtype(dtype).itemsize, lambda: order(view(data, count, dtype).reshape(shape)))

    def lexsort(dtype, out, keys, count, length):
        store_order(out, length, 0, lambda: np.lexsort(view(keys, count * length, dtype).reshape(count, length)))

    def unsupported(*_, **__):
        raise NotImplementedError("cupy.random is not simulated")

    from cupy.cuda import thrust

    machine.sorts_fail_silently = np.lib.NumpyVersion(cupy.__version__) < "14.1.0"
    thrust.sort, thrust.argsort, thrust.lexsort = sort, argsort, lexsort
    cupy.random.default_rng = unsupported
