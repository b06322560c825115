"""The product as a PyTorch operation. It is linear, so each derivative is the same operation again."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import torch
from torch import Tensor

from cgpu._inputs import as_memory
from cgpu._operators.foreign import checked_axis, multiply_into, operator_from, spelled
from cgpu._operators.linear_map import LinearMap
from cgpu.backends import _cuda

_SINGLE = (torch.float16, torch.bfloat16, torch.float32)


def _empty_result(x: Tensor, text: str, adjoint: bool, dim: int, backend: str = "") -> Tensor:
    shape = [*x.shape[:dim], operator_from(text, adjoint).shape[0], *x.shape[dim + 1 :]]
    dtype = torch.float32 if x.dtype in _SINGLE else x.dtype if x.dtype.is_complex else torch.float64
    return torch.empty(shape, dtype=dtype, device=x.device)


def sparse_matrix(x: Tensor, row_dims: list[int], column_dims: list[int]) -> Tensor:
    """Return a sparse tensor with those dimensions flattened into rows, and those into columns."""
    if x.dense_dim():
        raise ValueError("a tensor is sparse in some dimensions only; convert it with to_dense().to_sparse()")
    x = x.to_sparse_coo()
    indices, shape = x._indices().new_zeros((2, x._nnz())), [1, 1]
    for axis, dims in enumerate((row_dims, column_dims)):
        for dim in dims:
            indices[axis], shape[axis] = (
                indices[axis] * x.shape[dim] + x._indices()[dim],
                shape[axis] * x.shape[dim],
            )
    return torch.sparse_coo_tensor(indices, x._values(), shape, check_invariants=False)


def _as_samples(x: Tensor, dim: int) -> Tensor:
    """Return a matrix with a row for each place in the batch."""
    batch = [each for each in range(x.ndim) if each != dim]
    if x.layout != torch.strided:
        return sparse_matrix(x, batch, [dim])
    return x.movedim(dim, -1).reshape(math.prod(x.shape[each] for each in batch), x.shape[dim])


def on_current_stream(device: Any) -> contextlib.AbstractContextManager[Any]:
    if device.type != "cuda":
        return contextlib.nullcontext()
    return _cuda.on_stream(device.index, torch.cuda.current_stream(device).cuda_stream)


# A CUDA graph would replay CuPy's kernels on memory that its pool has since given away. Older torch lacks the tag.
_TAGS = {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}


def _multiplied(x: Tensor, text: str, adjoint: bool, dim: int, backend: str = "") -> Tensor:
    T, out, x = operator_from(text, adjoint), _empty_result(x, text, adjoint, dim), x.detach()
    with on_current_stream(x.device):
        if x.ndim <= 2:
            multiply_into(out if x.ndim == 2 else out[:, None], T, as_memory(x, "x"), dim, backend or None)
            return out
        moved = out.movedim(dim, -1)
        rows = moved.contiguous()
        multiply_into(rows.view(math.prod(rows.shape[:-1]), T.shape[0]), T, _as_samples(x, dim), 1, backend or None)
    if rows.data_ptr() != out.data_ptr():
        moved.copy_(rows)
    return out


product = torch.library.custom_op("cgpu::product", _multiplied, mutates_args=(), **_TAGS)


class _Product(torch.autograd.Function):
    """A custom op's own backward serves neither `torch.func` nor forward mode, so this wraps it."""

    @staticmethod
    def forward(x: Tensor, text: str, adjoint: bool, dim: int, backend: str) -> Tensor:
        # Older torch asks for the storage of a custom op's inputs, which a sparse tensor lacks.
        return (product if x.layout == torch.strided else _multiplied)(x, text, adjoint, dim, backend)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.text, ctx.adjoint, ctx.dim, ctx.backend = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        return _Product.apply(gradient, ctx.text, not ctx.adjoint, ctx.dim, ctx.backend), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Product.apply(tangent, ctx.text, ctx.adjoint, ctx.dim, ctx.backend)

    @staticmethod
    def vmap(
        _: Any, batch_dims: Any, x: Tensor, text: str, adjoint: bool, dim: int, backend: str = ""
    ) -> tuple[Tensor, int]:
        return _Product.apply(x.movedim(batch_dims[0], 0), text, adjoint, dim + 1, backend), 0


product.register_fake(_empty_result)
product.register_autograd(_Product.backward, setup_context=_Product.setup_context)
product.register_vmap(_Product.vmap)


@torch.compiler.allow_in_graph  # the compiler's front end cannot trace a Function that has a jvp
def _differentiable(x: Tensor, text: str, adjoint: bool, dim: int, backend: str) -> Tensor:
    return _Product.apply(x, text, adjoint, dim, backend)


def apply_on(backend: str | None, T: LinearMap, x: Tensor, dim: int = -1) -> Tensor:
    """Run `apply`, as one of the many products of a call that has chosen its backend."""
    return _differentiable(x, *spelled(T), checked_axis(T, x.shape, dim, "dim"), backend or "")


def apply(T: LinearMap, x: Tensor, dim: int = -1) -> Tensor:
    """Multiply a tensor by an operator along one dimension. The others are a batch.

    It is differentiable, and works under `torch.func` and `torch.compile`. NaN passes through.

    Parameters
    ----------
    T : CountGauss, CountSketch or Gaussian of shape (m, n), or its transpose
        The operator.
    x : Tensor
        Dense with any strides, or sparse, with n entries along `dim`.
    dim : int
        The dimension to reduce.

    Returns
    -------
    Tensor
        Dense, on x's device, with m entries along `dim`. float16 and bfloat16 give float32, and integers float64.
    """
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a torch.Tensor, not {type(x).__name__}; use T.apply for other arrays")
    return apply_on(None, T, x, dim)
