"""The one way to launch a kernel. CuPy checks no argument, so each is packed here to its exact C type."""

from __future__ import annotations

import functools
from typing import Any

import cupy
import numpy as np

from ..._base.generator import Hashing, Projection
from ..._base.matrix import Array
from . import sources

BLOCK = 256
STORED_TYPES = ("f4", "f8", "f2", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")

_BLOCKS_PER_MULTIPROCESSOR = 8

Struct = tuple[Any, ...]


@functools.cache
def load_kernel(device: int, kernel: str, instance: str) -> Any:
    module = cupy.RawModule(
        code=sources.source_of(kernel), options=sources.OPTIONS, name_expressions=[instance]
    )
    return module.get_function(instance)


@functools.cache
def _multiprocessors(device: int) -> int:
    return int(cupy.cuda.Device(device).attributes["MultiProcessorCount"])


def full_grid() -> int:
    """Enough blocks to fill the current device. Kernels loop over any further work."""
    return _BLOCKS_PER_MULTIPROCESSOR * _multiprocessors(cupy.cuda.runtime.getDevice())


def _fields(argument: Any) -> list[int]:
    if isinstance(argument, tuple):
        return [field for member in argument for field in _fields(member)]
    if isinstance(argument, cupy.ndarray):
        return [argument.data.ptr]
    if isinstance(argument, float):
        return [int(np.float64(argument).view(np.uint64))]
    return [0 if argument is None else int(argument) % 2**64]


def _pack(argument: Any) -> Any:
    """An array as its address, an int as 64 bits, a float as a double, a tuple as a struct of those."""
    fields = np.array(_fields(argument), np.uint64)
    if not isinstance(argument, tuple):
        return fields[0]
    return fields.view([(f"f{k}", np.uint64) for k in range(len(fields))])


def launch(
    kernel: str, dtypes: tuple[np.dtype, ...], blocks: int, *arguments: Any, shared_bytes: int = 0
) -> None:
    """Run on the current device and stream."""
    instance = sources.instance_name(kernel, *(dtype.name for dtype in dtypes))
    function = load_kernel(cupy.cuda.runtime.getDevice(), kernel, instance)
    function((min(blocks, full_grid()),), (BLOCK,), tuple(map(_pack, arguments)), shared_mem=shared_bytes)


def blocks_for(items: int, each: int = BLOCK) -> int:
    return -(-items // each)


def values_struct(array: Array) -> Struct:
    stored = STORED_TYPES.index("u1" if array.dtype.kind == "b" else array.dtype.str[1:])
    down, across = (*array.strides, 0)[:2]
    return array, stored, down // array.itemsize, across // array.itemsize


def hashing_struct(S: Hashing | None) -> Struct:
    if S is None:
        return 0, 0, 0, 1, 0, 0, 1.0
    return S.root, S.layer(0)[0], S.offset, S.layers, *divmod(S.buckets, S.layers), S.weight


def normals_struct(T: Projection | None) -> Struct:
    return (T.key, T.offset, float(T.scale)) if T else (0, 0, 0.0)
