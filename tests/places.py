"""A backend together with the memory in which its input lives."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp


@dataclass(frozen=True)
class Place:
    backend: str
    reverse: bool = False
    """Run the simulator's threads in the opposite order."""

    def put(self, X):
        return X

    def get(self, result):
        assert type(result) is np.ndarray
        return result

    def apply(self, T, X, **options):
        return self.get(T.apply(self.put(X), backend=self.backend, **options))


def upload_view(array):
    """A CuPy array with the same strides, gaps included."""
    import cupy

    if not array.dtype.isnative or not array.flags.aligned or array.dtype.char == "g":
        pytest.skip("CuPy has no such arrays")
    if not array.size:
        return cupy.empty(array.shape, array.dtype)
    low, high = np.lib.array_utils.byte_bounds(array)
    first = array[tuple(slice(-1, None) if stride < 0 else slice(1) for stride in array.strides)]
    memory = cupy.asarray(np.lib.stride_tricks.as_strided(first, ((high - low) // array.itemsize,), (array.itemsize,)))
    return cupy.ndarray(array.shape, array.dtype, memory.data + (array.ctypes.data - low), array.strides)


class OnDevice(Place):
    def put(self, X):
        import cupyx.scipy.sparse

        if not sp.issparse(X):
            X = np.asarray(X)
            return upload_view(X.astype(float) if X.dtype == object else X)
        if X.ndim == 1:
            return self.put(X.toarray())
        X = X if X.format in ("csr", "csc", "coo") else X.tocoo()
        # The buffers go in as they are: constructors would sort, cast or refuse what these tests are about.
        matrix = getattr(cupyx.scipy.sparse, f"{X.format}_matrix")((1, 1))
        for name in ("data", "row", "col") if X.format == "coo" else ("data", "indices", "indptr"):
            setattr(matrix, name, upload_view(getattr(X, name)))
        matrix._shape = X.shape
        return matrix

    def get(self, result):
        import cupy

        assert type(result) is cupy.ndarray
        return result.get()


PLACES = {
    "numpy": Place("numpy"),
    "numba": Place("numba"),
    "cuda": OnDevice("cuda"),
    "cuda reversed": OnDevice("cuda", reverse=True),
    "cuda from host": Place("cuda"),
}
