"""The autograd graph of a batch's losses, and backward passes over it that leave every `.grad` alone."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from . import internals
from .internals import Node, Unsupported

_MOST_SHARED_NODES = 64  # of a subgraph that is run backward for each example, such as that of a position embedding


class BackwardFailed(Unsupported):
    """Autograd raised the error that is this one's cause."""


def children(node: Node) -> list[Node]:
    return [child for child, _ in node.next_functions if child is not None]


def small_subgraph(top: Node) -> set[Node] | None:
    """The node and all below it, unless those are many."""
    found, waiting = {top}, [top]
    while waiting and len(found) <= _MOST_SHARED_NODES:
        new = set(children(waiting.pop())) - found
        waiting += new
        found |= new
    return None if len(found) > _MOST_SHARED_NODES else found


def _children_first(root: Node) -> Iterator[Node]:
    seen, path = {root}, [(root, children(root))]
    while path:
        if not path[-1][1]:
            yield path.pop()[0]
        elif (child := path[-1][1].pop()) not in seen:
            seen.add(child)
            path.append((child, children(child)))


@contextlib.contextmanager
def _as_backward_failed(own_errors: Sequence[BaseException] = ()) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if error in own_errors or isinstance(error, MemoryError | torch.OutOfMemoryError):
            raise
        first_line = str(error).strip().partition("\n")[0]
        raise BackwardFailed(f"a backward pass failed ({first_line})") from error


class AutogradGraph:
    def __init__(self, losses: Tensor, parameters: list[Tensor]) -> None:
        self.losses, self.parameters = losses, parameters
        self.nodes = list(_children_first(losses.grad_fn))
        accumulators = {get_gradient_edge(parameter).node: parameter for parameter in parameters}
        self.parameter_at = {node: accumulators[node] for node in self.nodes if node in accumulators}
        self.custom_nodes = list(filter(internals.is_custom, self.nodes))
        # Asking for these makes every custom backward run, and so shows any weights that it hides.
        self._custom_inputs = [
            GradientEdge(*edge) for node in self.custom_nodes for edge in node.next_functions if edge[0] is not None
        ]
        self.finished_passes = 0

    @contextlib.contextmanager
    def grads_set_aside(self) -> Iterator[None]:
        """A custom backward may add to `.grad` itself, so where there is one, those are empty for the block."""
        leaves = [*self.parameters, *map(internals.leaf_of, self.nodes)] if self.custom_nodes else []
        before = {leaf: leaf.grad for leaf in leaves if leaf is not None}
        try:
            for leaf in before:
                leaf.grad = None
            yield
        finally:
            for leaf, gradient in before.items():
                leaf.grad = gradient

    def _take_grads(self) -> dict[Tensor, Tensor]:
        found = {each: each.grad for each in self.parameters if each.grad is not None} if self.custom_nodes else {}
        for parameter in found:
            parameter.grad = None
        return found

    def signature(self) -> int:
        """A hash that is the same for graphs of the same operations, settings and shapes."""
        numbers = {node: number for number, node in enumerate(self.nodes)}

        def described(node: Node) -> tuple[Any, ...]:
            inputs = [(numbers.get(child), number) for child, number in node.next_functions]
            return node.name(), internals.all_settings(node), *internals.outputs_of(node), *inputs

        return hash(tuple(map(described, self.nodes)))

    def visit_gradients(
        self, weights: Tensor, nodes: Collection[Node], visit: Callable[[Node, Tensor], None], *, keep_graph: bool
    ) -> None:
        """Call `visit` with the gradient of each of those nodes' output. Autograd computes only what leads to them."""
        above = set(self.custom_nodes)
        for node in self.nodes:
            if any(child in nodes or child in above for child in children(node)):
                above.add(node)
        own_errors: list[BaseException] = []
        is_visiting = False

        def hook(node: Node, gradients: Sequence[Tensor | None]) -> None:
            nonlocal is_visiting
            if gradients[0] is None or is_visiting:  # a visit may run backward through other nodes that have hooks
                return
            is_visiting = True
            try:
                with torch.autocast(gradients[0].device.type, enabled=False):  # a GPU's backward has its own thread
                    visit(node, gradients[0])
            except Exception as error:
                own_errors.append(error)
                raise
            finally:
                is_visiting = False

        lowest = [node for node in nodes if node not in above]
        edges = [*(GradientEdge(node, 0) for node in lowest), *self._custom_inputs]
        self._take_grads()
        with contextlib.ExitStack() as stack, _as_backward_failed(own_errors):
            for node in above.intersection(nodes):
                stack.callback(node.register_prehook(functools.partial(hook, node)).remove)
            keep_graph = keep_graph or bool(self.custom_nodes)
            gradients = torch.autograd.grad(self.losses, edges, weights, retain_graph=keep_graph, allow_unused=True)
        self.finished_passes += 1
        if self._take_grads():
            raise Unsupported("a custom backward uses weights that the graph does not show")
        for node, gradient in zip(lowest, gradients, strict=False):
            hook(node, [gradient])

    def gradients_of(self, example: int, parameters: list[Tensor], *, keep_graph: bool) -> list[tuple[Tensor, Tensor]]:
        """Parameters, each with a term of that example's gradient."""
        self._take_grads()
        with _as_backward_failed():
            inputs = [*parameters, *self._custom_inputs]
            gradients = torch.autograd.grad(self.losses[example], inputs, retain_graph=keep_graph, allow_unused=True)
        self.finished_passes += 1
        terms = [
            (each, gradient) for each, gradient in zip(parameters, gradients, strict=False) if gradient is not None
        ]
        return terms + list(self._take_grads().items())

    def accumulated_gradients_of(self, example: int, *, keep_graph: bool) -> list[tuple[Tensor, Tensor]]:
        """The terms of all parameters by way of `.grad`, as reentrant checkpoints give them only to `backward`."""
        self._take_grads()
        with _as_backward_failed():
            self.losses[example].backward(retain_graph=keep_graph)
        self.finished_passes += 1
        return list(self._take_grads().items())
