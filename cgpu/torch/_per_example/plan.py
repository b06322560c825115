"""Decides at which uses the batch's backward pass is cut, and which parameters that leaves to the slow path."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .graph import AutogradGraph, children, small_subgraph
from .internals import Node, Unsupported, has_gradient_hooks, is_custom, is_plain, outputs_of
from .rules import shape_of, use_of
from .uses import Use

_COPIES = ("ToCopyBackward0", "CloneBackward0")
_RESHAPES = (
    "AliasBackward0", "ViewBackward0", "ReshapeAliasBackward0", "UnsafeViewBackward0", "UnsqueezeBackward0",
    "SqueezeBackward1",
)  # fmt: skip
_TRANSPOSE = "TBackward0"
_LOUD = 2.0**15  # a gradient that any clipping would change


class Alias(NamedTuple):
    """The parameter that an input is, but for its shape and dtype."""

    parameter: Tensor
    is_transposed: bool


def alias_of(use: Use, graph: AutogradGraph) -> Alias | None:
    node, names = use.edge[0], []
    while node.name() in (*_COPIES, *_RESHAPES, _TRANSPOSE):
        names.append(node.name())
        node = children(node)[0]
    moves = [name for name in names if name not in _COPIES]
    if (parameter := graph.parameter_at.get(node)) is None or (_TRANSPOSE in moves and len(moves) > 1):
        return None
    if names and not _passes_unchanged(use, parameter, may_copy=moves != names):
        return None
    return Alias(parameter, _TRANSPOSE in moves)


def _passes_unchanged(use: Use, parameter: Tensor, *, may_copy: bool) -> bool:
    """Hooks between an input and its parameter cannot be seen, so a gradient is sent down to find them."""
    dtype = outputs_of(use.edge[0])[use.edge[1]].dtype
    probe = torch.full((), _LOUD, dtype=dtype, device=parameter.device).expand(shape_of(*use.edge))
    try:
        (arrived,) = torch.autograd.grad([GradientEdge(*use.edge)], [parameter], [probe], retain_graph=True)
    except RuntimeError:  # a hook has tried to change it in place
        return False
    return bool((arrived == _LOUD).all()) if may_copy else arrived.data_ptr() == probe.data_ptr()


@dataclass
class Planner:
    graph: AutogradGraph

    def __post_init__(self) -> None:
        self.below: dict[Use, set[Node]] = {}
        """Each use that could be cut, with the nodes that make its input."""
        self._refusals: list[tuple[set[Node], str]] = []
        for node in self.graph.nodes:
            for place, (child, _) in enumerate(node.next_functions):
                if child is not None:
                    self._consider(node, place, child)
        self._barred = {
            parameter: "a hook may change their gradients" if is_plain(parameter) else "they are no plain tensors"
            for parameter in self.graph.parameter_at.values()
            if not is_plain(parameter) or has_gradient_hooks(parameter)
        }

    def _consider(self, node: Node, place: int, child: Node) -> None:
        try:
            use = use_of(node, place)
        except Unsupported as cause:
            self._refusals.append((small_subgraph(child) or set(), str(cause)))
            return
        if not use or use.view.shape == use.view.input_shape or not (below := small_subgraph(child)):
            return
        if not use.view.candidates(len(self.graph.losses)):
            self._refusals.append((below, "the rows that they meet do not divide equally among the examples"))
        elif not any(map(is_custom, below)) and below & self.graph.parameter_at.keys():
            self.below[use] = below

    def refuse(self, use: Use, cause: str) -> None:
        self._refusals.append((self.below[use], cause))

    def _reached(self, cut: Collection[Use]) -> set[Node]:
        """The nodes to which the batch's gradient comes, if it stops at those uses."""
        stops, reached = {(use.node, use.place) for use in cut}, {self.graph.losses.grad_fn}
        for node in reversed(self.graph.nodes):
            if node in reached:
                inputs = enumerate(node.next_functions)
                reached |= {child for place, (child, _) in inputs if child is not None and (node, place) not in stops}
        return reached

    def _above_another(self, cut: list[Use], reached: set[Node]) -> set[Use]:
        active = {use.node for use in cut} & reached
        return {use for use in cut if use.node in active and self.below[use] & active}

    def _parameters_in(self, nodes: Collection[Node]) -> set[Tensor]:
        return {self.graph.parameter_at[node] for node in nodes if node in self.graph.parameter_at}

    def plan(self, cut: Collection[Use]) -> tuple[dict[Use, frozenset[Tensor]], set[Tensor]]:
        """If those uses can be cut: the parameters that each serves, and those that are left over."""
        cut, reached = list(cut), self._reached(cut)
        # A use's gradient is the whole batch's, so it includes whatever comes down through a cut above it.
        while twice := self._above_another(cut, reached):
            cut = [use for use in cut if use not in twice]
            reached = self._reached(cut)
        # What is reached past the cuts has terms that they do not see, even if it lies below one too.
        left_over = self._parameters_in(reached) | self._barred.keys()
        served = {use: self._parameters_in(self.below[use]) - left_over for use in cut if use.node in reached}
        return {use: frozenset(parameters) for use, parameters in served.items() if parameters}, left_over

    def causes(self, left_over: set[Tensor]) -> dict[Tensor, str]:
        """For each of those parameters, why the nearest operation above it could not serve it."""
        found = dict(self._barred)
        for below, cause in sorted(self._refusals, key=lambda refusal: len(refusal[0])):
            found = dict.fromkeys(self._parameters_in(below), cause) | found
        aliases = dict(self.graph.parameter_at)
        for node in self.graph.nodes:
            for place, (child, _) in enumerate(node.next_functions):
                if child in aliases and node.name() in (*_COPIES, *_RESHAPES, _TRANSPOSE):
                    aliases[node] = aliases[child]
                elif child in aliases and not any((use.node, use.place) == (node, place) for use in self.below):
                    found.setdefault(aliases[child], f"there is no rule for their use in {node.name()}")
        otherwise = "what is computed from them is used in an operation that has no rule"
        return {parameter: found.get(parameter, otherwise) for parameter in left_over}
