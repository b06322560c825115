"""The one way to launch a kernel. CuPy checks no argument, so each is packed here to its exact C type."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning

from . import sources

BLOCK = 256
_OWN_SHARED_BYTES = 12 * 1024  # the most that a kernel uses beside its tile

Struct = tuple[Any, ...]


@functools.cache
def load_kernel(device: int, kernel: str, instance: str) -> Any:
    function = cupy.RawKernel(sources.source_of_instance(instance), kernel, sources.OPTIONS)
    function.compile()
    return function


@functools.cache
def _multiprocessors(device: int) -> int:
    return int(cupy.cuda.Device(device).attributes["MultiProcessorCount"])


@functools.cache
def _shared_bytes(device: int) -> int:
    return int(cupy.cuda.Device(device).attributes["MaxSharedMemoryPerMultiprocessor"])


def tile_bytes() -> int:
    """The largest tile that leaves room for two blocks on a multiprocessor."""
    return min(tuning.TILE_BYTES, _shared_bytes(cupy.cuda.runtime.getDevice()) // 2 - _OWN_SHARED_BYTES)


def device_of(X: Matrix) -> Any:
    """A context in which X's device is the current one."""
    values: DeviceArray = X.values
    return cupy.cuda.Device(values.device.id)


def multiprocessors() -> int:
    return _multiprocessors(cupy.cuda.runtime.getDevice())


def full_grid() -> int:
    """Enough blocks to fill the current device. Kernels loop over any further work."""
    return tuning.BLOCKS_PER_MULTIPROCESSOR * multiprocessors()


_WORD = 2**64 - 1


def _word(argument: Any) -> int:
    """An array as its address, an int as 64 bits, and a NumPy float as the bits of a `Number`."""
    if type(argument) is int:
        return argument & _WORD
    if isinstance(argument, cupy.ndarray):
        return argument.data.ptr
    if isinstance(argument, np.floating):
        return int.from_bytes(argument.tobytes(), "little")
    return 0 if argument is None else int(argument) & _WORD


def _fields(members: Struct) -> list[int]:
    words: list[int] = []
    for member in members:
        if type(member) is tuple:
            words += _fields(member)
        else:
            words.append(_word(member))
    return words


@functools.cache
def _struct_dtype(words: int) -> np.dtype:
    """It has one field, as CuPy looks at every field in every launch."""
    return np.dtype([("words", np.uint64, (words,))])


def packed(words: list[int]) -> np.ndarray:
    """Unsigned words as a kernel's struct."""
    return np.array(words, np.uint64).view(_struct_dtype(len(words)))


def _pack(argument: Any) -> Any:
    """A tuple becomes a struct of 8-byte fields, and anything else one such field."""
    if type(argument) is not tuple:
        return np.uint64(_word(argument))
    return packed(_fields(argument))


def launcher(
    kernel: str, parameters: tuple[sources.Parameter, ...], blocks: int, shared_bytes: int = 0, threads: int = BLOCK
) -> Callable[[tuple[Any, ...]], None]:
    """A function that takes packed arguments. Each instance of the template is compiled on first use."""
    function = load_kernel(cupy.cuda.runtime.getDevice(), kernel, sources.instance_name(kernel, parameters))
    return functools.partial(function, (min(blocks, full_grid()),), (threads,), shared_mem=shared_bytes)


def launch(
    kernel: str, parameters: tuple[sources.Parameter, ...], blocks: int, *arguments: Any, shared_bytes: int = 0,
    threads: int = BLOCK,
) -> None:  # fmt: skip
    """Run a kernel on the current device and stream."""
    launcher(kernel, parameters, blocks, shared_bytes, threads)(tuple(map(_pack, arguments)))


def blocks_for(items: int, each: int = BLOCK) -> int:
    return -(-items // each)


def power_of_two(at_least: int, at_most: int) -> int:
    return min(1 << (at_least - 1).bit_length(), at_most)


def dense_struct(array: DeviceArray) -> Struct:
    return array, *array.shape, *(stride // array.itemsize for stride in array.strides)


def hashing_struct(S: Hashing | None, dtype: np.dtype) -> Struct:
    if S is None:
        return 0, 0, 0, 1, 0, 0, dtype.type(1)
    return S.root, S.layer(0)[0], S.offset, S.layers, *divmod(S.buckets, S.layers), dtype.type(S.weight)


def normals_struct(T: Projection | None, dtype: np.dtype) -> Struct:
    return (T.key, T.offset, dtype.type(T.scale)) if T else (0, 0, 0)


def widened(array: DeviceArray, dtype: np.dtype) -> DeviceArray:
    """A row-major copy of a matrix in another dtype."""
    out = cupy.empty(array.shape, dtype)
    launch("widen", (dtype, array.dtype), blocks_for(out.size), dense_struct(array), out)
    return out


def index_buffers(X: Sparse) -> tuple[DeviceArray, DeviceArray]:
    """X's pointers (or a COO's rows) and its other indices, in one type that holds all its sizes."""
    major, minor = (X.columns, X.rows) if X.layout == "csc" else (X.rows, X.columns)
    if major.dtype != minor.dtype or max(*X.shape, len(X.values)) >= 2**31:
        major, minor = (indices.astype(np.int64, copy=False) for indices in (major, minor))
    return major, minor


def sparse_buffers(X: Sparse, dtype: np.dtype) -> tuple[DeviceArray, DeviceArray, DeviceArray]:
    """X's values, in a type that the kernels read, and its `index_buffers`."""
    values = X.values
    if values.dtype.kind in "biu" or not values.flags.c_contiguous:
        values = widened(values[:, None], dtype)[:, 0]
    return values, *index_buffers(X)
