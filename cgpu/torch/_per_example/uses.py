"""A use is an input of an operation that serves the whole batch, as a weight does. A rule splits its gradient."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .internals import Node


def widened(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()


class Ownership(NamedTuple):
    """Place i along that dimension of an output belongs to the example `i // stride % batch`."""

    dim: int
    stride: int
    batch: int

    def split(self, tensor: Tensor) -> Tensor:
        """The tensor with the batch first, and then each example's own places."""
        by_example = tensor.movedim(self.dim, 0).unflatten(0, (-1, self.batch, self.stride))
        return by_example.transpose(0, 1).flatten(1, 2)


class Reshaping(NamedTuple):
    """How a rule sees its operation's output."""

    shape: tuple[int, ...]
    input_shape: tuple[int, ...] | None = None
    """That of an input which is broadcast to it, with as many dimensions."""

    def candidates(self, batch: int) -> list[Ownership]:
        """The ways in which examples may lie in it: first, or after dimensions that were flattened with them."""
        dims = [0] if self.input_shape is None else [dim for dim, size in enumerate(self.input_shape) if size == 1]
        counts = {dim: self.shape[dim] // batch for dim in dims if self.shape[dim] % batch == 0}
        return [
            Ownership(dim, k, batch) for dim, count in counts.items() for k in range(count, 0, -1) if count % k == 0
        ]


def _stacked(gradients: Iterator[Tensor], count: int) -> Iterator[Tensor]:
    while some := list(itertools.islice(gradients, count)):
        yield torch.stack(some).flatten(1)


class OuterProducts(NamedTuple):
    """Each example's gradient is `einsum("ti,to->io", left[example], right[example])`, which is not yet formed."""

    left: Tensor
    right: Tensor

    def in_groups(self, count: int) -> Iterator[Tensor]:
        for left, right in zip(self.left.split(count), self.right.split(count), strict=True):
            yield torch.einsum("nti,nto->nio", left, right).flatten(1)


class TableRows(NamedTuple):
    """Each example's gradient is a table of zeros, to whose `rows[example]` are added `values[example]`."""

    rows: Tensor
    values: Tensor
    shape: tuple[int, ...]

    def in_groups(self, count: int) -> Iterator[Tensor]:
        pairs = zip(self.rows, self.values, strict=True)
        return _stacked((values.new_zeros(self.shape).index_add_(0, rows, values) for rows, values in pairs), count)


class Formed(NamedTuple):
    """The gradients of all examples, with the batch first."""

    values: Tensor

    def in_groups(self, count: int) -> Iterator[Tensor]:
        return iter(self.values.flatten(1).split(count))


class OneByOne(NamedTuple):
    """Each example's gradient in turn."""

    gradients: Iterator[Tensor]

    def in_groups(self, count: int) -> Iterator[Tensor]:
        return _stacked(self.gradients, count)


PerExample: TypeAlias = OuterProducts | TableRows | Formed | OneByOne
"""The examples' gradients of one input. `in_groups` gives so many at a time, each flattened."""


@dataclass(frozen=True, eq=False)
class Use:
    node: Node
    place: int
    """Among the node's inputs."""
    view: Reshaping
    contraction: Callable[[Use, Tensor, Ownership], PerExample]

    @property
    def edge(self) -> tuple[Node, int]:
        """The node that made the input, and which of its outputs that is."""
        return self.node.next_functions[self.place]

    def per_example(self, gradient: Tensor, owners: Ownership) -> PerExample:
        """Each example's gradient of the input, from the batch's gradient of the output."""
        return self.contraction(self, widened(gradient).reshape(self.view.shape), owners)
