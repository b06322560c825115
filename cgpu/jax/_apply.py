"""The product as a JAX primitive. It is linear, so its derivative is itself and its transpose the adjoint."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cgpu._base.matrix import working_dtype
from cgpu._base.types import HostArray
from cgpu._inputs import as_memory
from cgpu._operators.foreign import checked_axis, multiply_into, operator_from, spelled
from cgpu._operators.linear_map import LinearMap
from cgpu.backends import _cuda

_product = Primitive("cgpu_product")
"""Of a matrix, along `axis`."""


def _result_type(x: Any, text: str, adjoint: bool, axis: int) -> Any:
    m = operator_from(text, adjoint).shape[0]
    return jax.core.ShapedArray((x.shape[0], m) if axis else (m, x.shape[1]), working_dtype(np.dtype(x.dtype)))


def _on_cpu(T: Any, axis: int, context: Any, out: Any, x: Any) -> None:
    multiply_into(np.asarray(out), T, np.asarray(x), axis)


def _on_cuda(T: Any, axis: int, context: Any, out: Any, x: Any) -> None:
    with _cuda.on_stream(x.__dlpack_device__()[1], context.stream):
        multiply_into(out, T, as_memory(x, "x"), axis)


def _lowered(callback: Any, x: Any, *, text: str, adjoint: bool, axis: int) -> Any:
    """Express the product for XLA.

    A callback works in XLA's own buffers. Without one, x and the result go through the host.
    """
    T, result = operator_from(text, adjoint), _result_type(x, text, adjoint, axis)
    described = jax.ShapeDtypeStruct(result.shape, result.dtype)
    if not (x.size and result.size):
        return jnp.zeros(result.shape, result.dtype)
    if callback:
        return buffer_callback(functools.partial(callback, T, axis), described)(x)
    return jax.pure_callback(lambda x: T.apply(np.asarray(x), axis, check_finite=False), described, x)


@functools.partial(jax.jit, static_argnames=("text", "adjoint", "axis"))
def _compiled(x: Any, **settings: Any) -> Any:
    return _product.bind(x, **settings)


def _eagerly(x: Any, **settings: Any) -> Any:
    with jax.disable_jit(False):
        return _compiled(x, **settings)


def _along(x: Any, text: str, adjoint: bool, axis: int) -> Any:
    """Return the product along an axis of any array. Only an axis in the middle has to be moved."""
    before, after, n = x.shape[:axis], x.shape[axis + 1 :], x.shape[axis]
    if after and not before:
        out = _product.bind(x.reshape(n, math.prod(after)), text=text, adjoint=adjoint, axis=0)
        return out.reshape(len(out), *after)
    rows = jnp.moveaxis(x, axis, -1).reshape(math.prod(before + after), n)
    out = _product.bind(rows, text=text, adjoint=adjoint, axis=1)
    return jnp.moveaxis(out.reshape(*before, *after, out.shape[1]), -1, axis)


def _transposed(cotangent: Any, x: Any, *, text: str, adjoint: bool, axis: int) -> list[Any]:
    return [_product.bind(cotangent, text=text, adjoint=not adjoint, axis=axis).astype(x.aval.dtype)]


def _batched(arrays: Any, batch_axes: Any, *, text: str, adjoint: bool, axis: int) -> tuple[Any, int]:
    return _along(jnp.moveaxis(arrays[0], batch_axes[0], 0), text, adjoint, axis + 1), 0


_product.def_abstract_eval(_result_type)
_product.def_impl(_eagerly)
ad.deflinear2(_product, _transposed)
batching.primitive_batchers[_product] = _batched
for _platform, _callback in (("cpu", _on_cpu), ("cuda", _on_cuda), (None, None)):
    _rule = mlir.lower_fun(functools.partial(_lowered, _callback), multiple_results=False)
    mlir.register_lowering(_product, _rule, platform=_platform)


def apply(T: LinearMap, x: jax.Array | HostArray, axis: int = -1) -> jax.Array:
    """Multiply a JAX array by an operator along one axis. The others are a batch.

    It works under `jit`, `grad`, `jvp` and `vmap`. NaN passes through.

    Parameters
    ----------
    T : CountGauss, CountSketch or Gaussian of shape (m, n), or its transpose
        The operator.
    x : jax.Array
        Dense, with n entries along `axis`.
    axis : int
        The axis to reduce.

    Returns
    -------
    jax.Array
        It has m entries along `axis`. float16 and bfloat16 give float32, and integers JAX's default float.
    """
    text, adjoint = spelled(T)
    if not isinstance(x, jax.Array | np.ndarray) or isinstance(x, np.ma.MaskedArray):
        raise TypeError(f"x must be a dense JAX array, not {type(x).__name__}; convert it, or use T.apply")
    x = jnp.asarray(x)
    x = x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)
    x = x.astype(jnp.float32) if x.dtype.itemsize < 2 else x
    return _along(x, text, adjoint, checked_axis(T, x.shape, axis, "axis"))
