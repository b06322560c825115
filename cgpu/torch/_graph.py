"""Reads the autograd graph of a batch's losses, and runs backward passes that form no parameter's gradient."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

Node: TypeAlias = Any

_MOST_SHARED_NODES = 64  # of a subgraph that is run backward for each example, such as that of a position embedding
_ROUTING = ("Index", "Masked", "Take", "Put", "Unique", "RepeatInterleave", "PackPadded", "Nonzero")
_ROUTING_ALONG_A_DIM = ("Gather", "Scatter", "Sort", "Topk")


def children(node: Node) -> list[Node]:
    return [child for child, _ in node.next_functions if child is not None]


def output_shape(node: Node, number: int = 0) -> tuple[int, ...]:
    return tuple(node._input_metadata[number].shape)


def parameter_of(node: Node) -> Tensor | None:
    return getattr(node, "variable", None)


class _Kept(dict[Any, Any]):
    """Checkpointing forgets a recomputed tensor at its first use. With this it lasts until its node has run."""

    def __setitem__(self, key: Any, handle: Any) -> None:
        if handle is not None:
            super().__setitem__(key, handle)


def saved(node: Node, name: str) -> Tensor:
    """A tensor that the node's own backward will read too."""
    holder = getattr(node, f"_raw_saved_{name}").data
    if isinstance(getattr(holder, "handles", None), dict):
        holder.handles = _Kept(holder.handles)
    return getattr(node, f"_saved_{name}").detach()


def small_subgraph(top: Node) -> set[Node] | None:
    found, waiting = {top}, [top]
    while waiting and len(found) <= _MOST_SHARED_NODES:
        waiting += (new := set(children(waiting.pop())) - found)
        found |= new
    return None if len(found) > _MOST_SHARED_NODES else found


@functools.cache
def _settings_of(kind: type) -> list[str]:
    """The names of what a kind of node saves, other than tensors."""
    return [name for name in dir(kind) if name.startswith("_saved_") and not hasattr(kind, f"_raw{name}")]


def _may_route(node: Node) -> bool:
    """Whether the values of indices, and not just shapes, decide which rows it moves where."""
    if (name := node.name()).startswith(_ROUTING_ALONG_A_DIM):
        return node._saved_dim % 2**64 not in (2**64 - 1, len(output_shape(node)) - 1) or len(output_shape(node)) < 2
    return name.startswith(_ROUTING) and not name.startswith("MaskedFill")


class AutogradGraph:
    def __init__(self, losses: Tensor) -> None:
        self.losses, self.nodes = losses, list(self._children_first(losses.grad_fn))

    @staticmethod
    def _children_first(root: Node) -> Iterator[Node]:
        seen, path = {root}, [(root, children(root))]
        while path:
            if not path[-1][1]:
                yield path.pop()[0]
            elif (child := path[-1][1].pop()) not in seen:
                seen.add(child)
                path.append((child, children(child)))

    def signature(self) -> int | None:
        """It is the same for graphs of the same operations, settings and shapes. It is None if data routes rows."""
        if any(map(_may_route, self.nodes)):
            return None
        numbers = {node: number for number, node in enumerate(self.nodes)}

        def described(node: Node) -> tuple[Any, ...]:
            settings = repr([getattr(node, name) for name in _settings_of(node.__class__)])
            outputs = [(tuple(each.shape), each.dtype) for each in node._input_metadata]
            return node.name(), settings, *outputs, *((numbers.get(child), k) for child, k in node.next_functions)

        return hash(tuple(map(described, self.nodes)))

    def backward(
        self, weights: Tensor, nodes: Collection[Node], visit: Callable[[Node, Tensor], None], keep: bool
    ) -> None:
        """Call `visit` with the gradient of each of those nodes' output. Autograd computes only what leads to them."""
        above: set[Node] = set()
        for node in self.nodes:
            if any(child in nodes or child in above for child in children(node)):
                above.add(node)

        def hook(node: Node, gradients: tuple[Tensor | None, ...]) -> None:
            if gradients[0] is not None:
                visit(node, gradients[0])

        lowest = [node for node in nodes if node not in above]
        hooks = [node.register_prehook(functools.partial(hook, node)) for node in nodes if node in above]
        try:
            edges = [GradientEdge(node, 0) for node in lowest]
            gradients = torch.autograd.grad(self.losses, edges, weights, retain_graph=keep, allow_unused=True)
        finally:
            for each in hooks:
                each.remove()
        for node, gradient in zip(lowest, gradients, strict=True):
            hook(node, (gradient,))
