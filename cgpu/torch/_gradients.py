"""Projects a model's per-example gradients, parameter by parameter."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from cgpu._base.chunked import Chunked
from cgpu._operators import CountGauss, Sketch
from cgpu.backends._choice import Execution, choose_execution
from cgpu.backends._costs import SMALL_FIT

from ._apply import apply_on, sparse_matrix

Gradients: TypeAlias = "Mapping[str, Tensor] | Sequence[Tensor] | Tensor"
Finish: TypeAlias = "Callable[[Tensor, str | None], Tensor]"
"""Takes the sums, and the name of the backend."""

_COPIED_FRACTION = 64  # of all the gradients, at most one part in this many is copied at a time
_LEAST_COPY = 2**16


def _by_name(grads: Gradients, size: int) -> dict[Any, Tensor]:
    named = {0: grads} if isinstance(grads, Tensor) else dict(grads if isinstance(grads, Mapping) else enumerate(grads))
    if not named:
        raise ValueError("there are no gradients; pass a dict or a sequence of tensors")
    first = next(iter(named))
    for name, gradient in named.items():
        if not isinstance(gradient, Tensor) or not gradient.ndim:
            found = "a scalar" if isinstance(gradient, Tensor) else type(gradient).__name__
            raise TypeError(f"the gradient {name!r} must be a tensor with the batch first, not {found}")
        if len(gradient) != len(named[first]):
            raise ValueError(
                f"the gradient {name!r} has a batch of {len(gradient)}, but {first!r} one of {len(named[first])}; "
                "every gradient needs the batch first, as from vmap(grad(...))"
            )
        if gradient.device != named[first].device:
            raise ValueError(
                f"the gradient {name!r} is on {gradient.device}, but {first!r} on {named[first].device}; move it"
            )
    if (found_size := sum(math.prod(gradient.shape[1:]) for gradient in named.values())) != size:
        raise ValueError(
            f"the gradients have {found_size} values for each example, but the operator takes {size}; "
            f"make it with n = {found_size}"
        )
    return named


def _flat_runs(gradient: Tensor, most_copied: int) -> Iterator[Tensor]:
    """Consecutive (batch, values) matrices. Where the strides allow no view, each is a small copy in one buffer."""
    shape = len(gradient), math.prod(gradient.shape[1:])
    if gradient.layout != torch.strided:
        yield gradient if gradient.ndim == 2 else sparse_matrix(gradient, [0], list(range(1, gradient.ndim)))
        return
    with contextlib.suppress(RuntimeError):
        gradient = gradient.view(shape)
    if gradient.ndim == 2 or gradient.numel() <= most_copied:
        yield gradient.reshape(shape)
    elif step := most_copied * gradient.shape[1] // gradient.numel():
        buffer = gradient.new_empty(most_copied)  # one for all the runs, or the heap fills with their gaps
        for run in gradient.split(step, dim=1):
            yield buffer[: run.numel()].view(run.shape).copy_(run).flatten(1)
    else:
        for layer in gradient.unbind(1):
            yield from _flat_runs(layer, most_copied)


def _explain(named: dict[Any, Tensor]) -> str:
    for name, gradient in named.items():
        for example, values in enumerate(gradient if gradient.layout == torch.strided else gradient.to_dense()):
            if not values.isfinite().all():
                found = "NaN" if values.isnan().any() else "infinity"
                return f"the gradient {name!r} has {found} in example {example}; drop it, or find the cause"
    return "the gradients are finite, but their sums overflow; scale them down"


def batch_execution(T: Sketch, batch: int, device: torch.device) -> Execution:
    """Choose one backend for a batch.

    The products with the blocks and the stages of T all take the backend that suits the whole.
    """
    if torch.compiler.is_compiling():  # each product then chooses its own backend, when it runs
        return Execution(None)
    whole = Chunked(shape=(T.shape[1], batch), dtype=np.dtype(float), sparse=False, on_host=device.type != "cuda")
    return choose_execution(whole, None, is_small=lambda: T._cost(whole, axis=0) <= SMALL_FIT)


def in_stages(T: Sketch) -> tuple[Sketch, Finish]:
    """Return the operator whose blocks the parameters meet, and what is then done once to the sum."""
    if not isinstance(T, Sketch):
        raise TypeError(f"T must be a CountGauss, CountSketch or Gaussian, not {type(T).__name__}")
    if isinstance(T, CountGauss) and T.buckets < T.shape[1]:
        return T.countsketch, lambda sums, backend: apply_on(backend, T.gaussian, sums)
    return T, lambda total, backend: total


def projected(T: Sketch, S: Sketch, grads: Gradients, finish: Finish) -> Tensor:
    """Apply `finish` to the sum of each parameter times its own columns of S, which are the stages of T."""
    named = _by_name(grads, S.shape[1])
    first = next(iter(named.values()))
    backend = batch_execution(T, len(first), first.device).backend
    most_copied, start, total = max(_LEAST_COPY, len(first) * S.shape[1] // _COPIED_FRACTION), 0, 0
    for gradient in named.values():
        for run in _flat_runs(gradient, most_copied):
            total = total + apply_on(backend, S[:, start : start + run.shape[1]], run)
            start += run.shape[1]
    result = finish(total, backend)
    if not result.isfinite().all():
        raise ValueError(_explain(named))
    return result


def project_gradients(T: Sketch, grads: Gradients) -> Tensor:
    """Multiply T by each example's gradients, as if they were flattened and joined in order. They never are.

    Parameters
    ----------
    T : CountGauss, CountSketch or Gaussian, of shape (m, n)
        The operator, whose n is the number of parameters.
    grads : dict or sequence of tensors of shape (batch, ...)
        Such as ``vmap(grad(loss))`` returns. NaN in one is an error that names it.

    Returns
    -------
    Tensor of shape (batch, m)
        The sketch of each example's gradient.
    """
    S, finish = in_stages(T)
    return projected(T, S, grads, finish)
