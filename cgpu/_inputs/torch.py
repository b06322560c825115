"""PyTorch tensors, dense or sparse, on the host or on a GPU."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.matrix import Sparse
from cgpu._base.optional import imported_name, is_instance, require
from cgpu._base.types import Array
from cgpu.backends import _cuda

from .common import Adapted, NotNumeric, check_layout, dense
from .scipy import as_indices, with_repeats_settled


def accepts(X: Any) -> bool:
    return is_instance(X, "torch", "Tensor")


def _array(tensor: Any, name: str) -> Array:
    """A view of a dense tensor."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    if tensor.device.type == "cuda":
        with imported_name("torch", "cuda").device(tensor.device):  # torch exports only from its current device
            return _cuda.view_of(tensor)
    if tensor.device.type != "cpu":
        raise NotNumeric(f"{name} is on the device {tensor.device}; move it to the CPU or to a CUDA device")
    if tensor.dtype == imported_name("torch", "bfloat16"):
        bfloat16 = require("ml_dtypes", "torch", "bfloat16").bfloat16
        return tensor.view(imported_name("torch", "int16")).numpy().view(bfloat16)
    try:
        return tensor.numpy()
    except TypeError:
        raise NotNumeric(f"{name} holds {tensor.dtype}, which is not read; convert it with float()") from None


def _sparse(X: Any, name: str) -> Adapted:
    if X.dense_dim():
        raise NotNumeric(f"{name} is sparse in some dimensions only; convert it with to_dense().to_sparse()")
    layout: Any = str(X.layout).rpartition("_")[2]
    check_layout(tuple(X.shape), np.dtype(float), name)
    if layout == "csr":
        parts = X.values(), X.crow_indices(), X.col_indices()
    elif layout == "csc":
        parts = X.values(), X.row_indices(), X.ccol_indices()
    else:
        X, layout = X if layout == "coo" else X.to_sparse_coo(), "coo"
        parts = X._values(), X._indices()[0], X._indices()[-1] * (X.ndim - 1)  # these allow repeated entries
    values, rows, columns = (_array(part, name) for part in parts)
    view = Sparse(layout, (X.shape[0], X.shape[1] if X.ndim == 2 else 1), values, as_indices(rows), as_indices(columns))
    return Adapted(with_repeats_settled(view), X.ndim == 1)


def convert(X: Any, name: str) -> Adapted:
    if X.requires_grad and imported_name("torch", "is_grad_enabled")():
        raise NotNumeric(
            f"{name} requires a gradient, which would be lost; use cgpu.torch.apply, or pass {name}.detach()"
        )
    X = X.detach()
    return dense(_array(X, name), name) if X.layout == imported_name("torch", "strided") else _sparse(X, name)
