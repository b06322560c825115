"""The operations that take one value, such as a weight, for the whole batch, and each example's gradient of that value.

They are recognised by their nodes in the autograd graph, so it does not matter which module, if any, made the call.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._graph import Node, output_shape, saved


class Ownership(NamedTuple):
    """Place i along that dimension of an output belongs to the example `i // stride % batch`."""

    dim: int
    stride: int
    batch: int

    def split(self, tensor: Tensor) -> Tensor:
        """With the batch first, and then each example's own places."""
        by_example = tensor.movedim(self.dim, 0).unflatten(0, (-1, self.batch, self.stride))
        return by_example.transpose(0, 1).flatten(1, 2)


def widened(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()


@dataclass(frozen=True)
class Use:
    """One input of a node. A subclass says what each example adds to the gradient of that input."""

    node: Node
    place: int
    """Among the node's inputs."""
    shape: tuple[int, ...]
    """In which the node's output is seen."""

    @property
    def dims(self) -> list[int]:
        """Those of the output in which examples may lie."""
        return [0]

    def dense(self, gradient: Tensor, owners: Ownership, group: int) -> Iterator[Tensor]:
        """The gradients of the input for so many examples at a time, each flattened."""
        raise NotImplementedError


@dataclass(frozen=True)
class Broadcast(Use):
    """An input that is added to each place, or multiplies it: a bias, the scale of a normalisation, a class token."""

    own_shape: tuple[int, ...]
    factor: Callable[[], Any]
    """The derivative of the output, entry by entry."""

    @property
    def dims(self) -> list[int]:
        return [dim for dim, size in enumerate(self.own_shape) if size == 1]

    def dense(self, gradient: Tensor, owners: Ownership, group: int) -> Iterator[Tensor]:
        factor = self.factor()
        terms = widened(gradient) if isinstance(factor, int) and factor == 1 else widened(gradient) * factor
        others = (size for dim, size in enumerate(self.own_shape) if dim != owners.dim)
        yield from owners.split(terms).sum_to_size(owners.batch, 1, *others).flatten(1).split(group)


@dataclass(frozen=True)
class MatrixProduct(Use):
    """The right factor of a matrix product."""

    left: str

    def factors(self, gradient: Tensor, owners: Ownership) -> tuple[Tensor, Tensor]:
        """An example's gradient is the transpose of its first factor times its second."""
        inputs, scale = widened(saved(self.node, self.left)), getattr(self.node, "_saved_alpha", 1)
        return owners.split(inputs if scale == 1 else inputs * scale), owners.split(widened(gradient))

    def dense(self, gradient: Tensor, owners: Ownership, group: int) -> Iterator[Tensor]:
        inputs, outputs = self.factors(gradient, owners)
        return ((x.mT @ y).flatten(1) for x, y in zip(inputs.split(group), outputs.split(group), strict=True))


@dataclass(frozen=True)
class TableLookup(Use):
    """The table of an embedding."""

    def rows(self, gradient: Tensor, owners: Ownership) -> tuple[Tensor, Tensor]:
        """For each example, the rows of the table that it touches, and their gradients."""
        rows = owners.split(saved(self.node, "indices").flatten().long())
        is_padding = rows == min(self.node._saved_padding_idx, 2**62)  # "none" is -1, which comes unsigned
        return rows, owners.split(widened(gradient)).masked_fill(is_padding[..., None], 0)

    def dense(self, gradient: Tensor, owners: Ownership, group: int) -> Iterator[Tensor]:
        shape = output_shape(*self.node.next_functions[0])
        pairs = zip(*self.rows(gradient, owners), strict=True)
        return _stacked((values.new_zeros(shape).index_add_(0, rows, values) for rows, values in pairs), group)


@dataclass(frozen=True)
class Convolution(Use):
    """Its kernel."""

    def dense(self, gradient: Tensor, owners: Ownership, group: int) -> Iterator[Tensor]:
        names = "stride", "padding", "dilation", "transposed", "output_padding", "groups"
        settings = None, *(getattr(self.node, f"_saved_{name}") for name in names), (False, True, False)
        inputs, kernel = (widened(saved(self.node, name)) for name in ("input", "weight"))
        pairs = zip(owners.split(widened(gradient)), owners.split(inputs), strict=True)
        return _stacked((torch.ops.aten.convolution_backward(*pair, kernel, *settings)[1] for pair in pairs), group)


def _stacked(gradients: Iterator[Tensor], group: int) -> Iterator[Tensor]:
    while some := list(itertools.islice(gradients, group)):
        yield torch.stack(some).flatten(1)


def _broadcast(node: Node, place: int, factor: Callable[[], Any] = lambda: 1) -> Broadcast:
    shape, own = output_shape(node), output_shape(*node.next_functions[place])
    return Broadcast(node, place, shape, (1,) * (len(shape) - len(own)) + own, factor)


def _per_channel(node: Node, place: int, factor: Callable[[], Any] = lambda: 1) -> Broadcast:
    shape = output_shape(node)
    return Broadcast(node, place, shape, (1, shape[1]) + (1,) * (len(shape) - 2), factor)


def _repeated(node: Node, place: int) -> Broadcast:
    own = _broadcast(node, place).own_shape
    pairs = list(zip(node._saved_repeats, own, strict=True))
    return Broadcast(node, place, sum(pairs, ()), sum(((1, size) for size in own), ()), lambda: 1)


def _normalised(node: Node, lines: int) -> Tensor:
    """The input of a layer or a group normalisation, in so many lines that each have their own statistics."""
    inputs, first = widened(saved(node, "input")).reshape(lines, -1), saved(node, "result1").reshape(lines, 1)
    return inputs * first if "Rms" in node.name() else (inputs - first) * saved(node, "result2").reshape(lines, 1)


def _of_layer_norm(node: Node, place: int) -> Broadcast:
    width = math.prod(node._saved_normalized_shape)
    lines = math.prod(output_shape(node)) // width
    return Broadcast(node, place, (lines, width), (1, width), lambda: _normalised(node, lines) if place == 1 else 1)


def _of_group_norm(node: Node, place: int) -> Broadcast:
    shape = output_shape(node)
    return _per_channel(
        node, place, lambda: _normalised(node, shape[0] * node._saved_group).view(shape) if place == 1 else 1
    )


def _of_batch_norm(node: Node, place: int) -> Broadcast:
    def normalised() -> Tensor:
        if node._saved_training:
            mean, scale = saved(node, "result1"), saved(node, "result2")
        else:
            eps = node._saved_eps if hasattr(node, "_saved_eps") else node._saved_epsilon
            mean, scale = saved(node, "running_mean"), (widened(saved(node, "running_var")) + eps).rsqrt()
        return ((widened(saved(node, "input")).movedim(1, -1) - mean) * scale).movedim(-1, 1)

    return _per_channel(node, place, normalised) if place == 1 else _per_channel(node, place)


def _of_embedding(node: Node, place: int) -> TableLookup | None:
    *counts, width = output_shape(node)
    return None if node._saved_scale_grad_by_freq else TableLookup(node, place, (math.prod(counts), width))


_RULES: dict[str, dict[int, Callable[[Node, int], Use | None]]] = {
    "MmBackward0": {1: lambda node, place: MatrixProduct(node, place, output_shape(node), "self")},
    "AddmmBackward0": {
        0: lambda node, place: _broadcast(node, place, lambda: node._saved_beta),
        2: lambda node, place: MatrixProduct(node, place, output_shape(node), "mat1"),
    },
    "EmbeddingBackward0": {0: _of_embedding},
    "ConvolutionBackward0": {1: lambda node, place: Convolution(node, place, output_shape(node)), 2: _per_channel},
    "NativeLayerNormBackward0": {1: _of_layer_norm, 2: _of_layer_norm},
    "FusedRmsNormBackward0": {1: _of_layer_norm},
    "NativeGroupNormBackward0": {1: _of_group_norm, 2: _of_group_norm},
    "NativeBatchNormBackward0": {1: _of_batch_norm, 2: _of_batch_norm},
    "CudnnBatchNormBackward0": {1: _of_batch_norm, 2: _of_batch_norm},
    "AddBackward0": {0: _broadcast, 1: lambda node, place: _broadcast(node, place, lambda: node._saved_alpha)},
    "SubBackward0": {0: _broadcast, 1: lambda node, place: _broadcast(node, place, lambda: -node._saved_alpha)},
    "MulBackward0": {
        0: lambda node, place: _broadcast(node, place, lambda: saved(node, "other")),
        1: lambda node, place: _broadcast(node, place, lambda: saved(node, "self")),
    },
    "WhereBackward0": {
        0: lambda node, place: _broadcast(node, place, lambda: saved(node, "condition")),
        1: lambda node, place: _broadcast(node, place, lambda: ~saved(node, "condition")),
    },
    "ExpandBackward0": {0: _broadcast},
    "RepeatBackward0": {0: _repeated},
}


def uses_in(node: Node) -> list[Use]:
    rules = _RULES.get(node.name(), {}).items()
    found = (rule(node, place) for place, rule in rules if node.next_functions[place][0] is not None)
    return [use for use in found if use and math.prod(use.shape)]
