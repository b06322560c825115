"""The fast path: one backward pass, in which each use's gradient is split among the examples and sketched."""

from __future__ import annotations

import itertools
import math
import weakref

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .check import Check, Fingerprints
from .graph import AutogradGraph
from .internals import Node, Unsupported, is_plain, outputs_of, setting
from .plan import Planner, alias_of
from .rules import BATCH_NORMS, shape_of
from .sums import Sums
from .uses import OuterProducts, Ownership, PerExample, TableRows, Use, widened

Served = dict[Use, frozenset[Tensor]]

_MOST_REMEMBERED = 1024  # graphs, for each model

_remembered: weakref.WeakKeyDictionary[torch.nn.Module, dict[int, list[Ownership | None]]] = weakref.WeakKeyDictionary()


def _by_node(uses: list[Use]) -> dict[Node, list[Use]]:
    found: dict[Node, list[Use]] = {}
    for use in uses:
        found.setdefault(use.node, []).append(use)
    return found


def _why_rows_have_no_owners(graph: AutogradGraph) -> str:
    cause = "the rows that they meet mix examples, or do not lie in equal runs"
    norms = (node for node in graph.nodes if node.name() in BATCH_NORMS)
    # Instance normalisation uses the same operation, on a batch of one.
    if any(setting(node, "training") and shape_of(node)[0] > 1 for node in norms):
        return f"{cause}; BatchNorm mixes them in training, so try model.eval()"
    return cause


class FastPath:
    def __init__(self, graph: AutogradGraph, sums: Sums) -> None:
        self._graph, self._sums, self._planner = graph, sums, Planner(graph)
        self._hoped_for, self._never_served = self._planner.plan(self._planner.below)
        self._aliases = {use: alias_of(use, graph) for use in self._hoped_for}
        self._weights = torch.ones_like(graph.losses)
        self._owners: dict[Use, Ownership | None] = {}
        """None for a use that has been refused. One to which no gradient comes is absent."""

    def _add_through_subgraph(self, use: Use, gradients: PerExample, served: frozenset[Tensor]) -> None:
        """The input is computed from parameters, so each example's gradient goes on from there alone."""
        shape, dtype = shape_of(*use.edge), outputs_of(use.edge[0])[use.edge[1]].dtype
        edge = GradientEdge(*use.edge)
        parameters = sorted(served, key=self._sums.starts.__getitem__)
        for example, (weighted,) in enumerate(gradients.in_groups(1)):
            weight = self._weights[example]
            own = (weighted / weight).to(dtype).view(shape)
            found = torch.autograd.grad([edge], parameters, [own], retain_graph=True, allow_unused=True)
            pairs = zip(parameters, found, strict=True)
            self._sums.add_terms(((each, widened(term) * weight) for each, term in pairs if term is not None), example)

    def _add(self, use: Use, gradients: PerExample, served: frozenset[Tensor]) -> None:
        alias = self._aliases[use] if use in self._aliases else alias_of(use, self._graph)
        if alias and isinstance(gradients, OuterProducts):
            left, right = gradients
            self._sums.add_products(alias.parameter, OuterProducts(right, left) if alias.is_transposed else gradients)
        elif not alias or alias.is_transposed:
            self._add_through_subgraph(use, gradients, served)
        elif isinstance(gradients, TableRows):
            self._sums.add_rows(alias.parameter, gradients)
        else:
            count = max(1, self._sums.tile_values // math.prod(shape_of(*use.edge)))
            for first, group in zip(itertools.count(0, count), gradients.in_groups(count)):
                self._sums.add(alias.parameter, group, first)

    def _split(self, use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
        if not is_plain(gradient):
            raise Unsupported("they meet a gradient that is sparse, nested or of a subclass")
        return use.per_example(gradient, owners)

    def _unchecked_pass(self, served: Served, *, keep_graph: bool) -> None:
        uses = _by_node(list(served))

        def visit(node: Node, gradient: Tensor) -> None:
            for use in uses[node]:
                if not (owners := self._owners.get(use)):
                    raise Unsupported("the backward passes differ in what they reach")
                self._add(use, self._split(use, gradient, owners), served[use])

        if uses:
            self._graph.visit_gradients(self._weights, uses, visit, keep_graph=keep_graph)

    def _checked_pass(self, *, will_remember: bool) -> tuple[Served, bool]:
        """Find each use's owners, and sketch those that are likely to be cut.

        It gives what was sketched, and whether this batch leaves no doubt about the owners in later ones.
        """
        uses, batch = _by_node(list(self._planner.below)), len(self._graph.losses)
        check, added, clear = Check(self._graph, uses), Served(), set[Use]()
        self._weights = check.weights

        def finish(use: Use, gradient: Tensor, fingerprints: Fingerprints) -> None:
            if not fingerprints:
                raise Unsupported("they meet a gradient that is sparse, nested or of a subclass")
            holding = (each for each in use.view.candidates(batch) if check.holds(use, each, fingerprints))
            if not (owners := next(holding, None)):
                raise Unsupported(_why_rows_have_no_owners(self._graph))
            self._owners[use] = owners
            # Zeros fit any owners.
            if will_remember and not any(holding) and fingerprints[use.view.shape, owners.dim].any():
                clear.add(use)
            if use in self._hoped_for:
                self._add(use, use.per_example(gradient, owners), self._hoped_for[use])
                added[use] = self._hoped_for[use]

        def visit(node: Node, gradient: Tensor) -> None:
            fingerprints = check.fingerprints(uses[node], gradient) if is_plain(gradient) else {}
            for use in uses[node]:
                try:
                    finish(use, gradient, fingerprints)
                except Unsupported as cause:
                    self._owners[use] = None
                    self._planner.refuse(use, str(cause))

        self._graph.visit_gradients(self._weights, uses, visit, keep_graph=True)
        served, left_over = self._plan()
        return added, left_over == self._never_served and clear >= served.keys()

    def _plan(self) -> tuple[Served, set[Tensor]]:
        served, left_over = self._planner.plan([use for use in self._planner.below if self._owners.get(use, True)])
        return {use: parameters for use, parameters in served.items() if use in self._owners}, left_over

    def run(self, remember_for: torch.nn.Module | None) -> dict[Tensor, str]:
        """Add what it can to the sums, and give the other parameters with their causes.

        A check that passes is remembered for the model, if one is given, and is then not made again for that graph.
        """
        if not self._hoped_for:
            return self._planner.causes(self._never_served)
        known, key = {}, 0
        if remember_for is not None:
            known = _remembered.setdefault(remember_for, {})
            key = hash((self._graph.signature(), *(use in self._hoped_for for use in self._planner.below)))
        if key in known:
            self._owners = dict(zip(self._planner.below, known[key], strict=True))
            served, left_over = self._plan()
            self._unchecked_pass(served, keep_graph=bool(left_over))
            return self._planner.causes(left_over) if left_over else {}

        added, is_lasting = self._checked_pass(will_remember=remember_for is not None)
        served, left_over = self._plan()
        if is_lasting and len(known) < _MOST_REMEMBERED:
            known[key] = [self._owners.get(use) for use in self._planner.below]
        # It starts again if a parameter's later use was refused, or if the weights may have caused an overflow.
        if not (added.items() <= served.items() and self._sums.total.isfinite().all()):
            self._sums.total.zero_()
            added, self._weights = {}, torch.ones_like(self._weights)
        self._unchecked_pass({use: served[use] for use in served if use not in added}, keep_graph=True)
        self._sums.total.div_(self._weights[:, None])
        return self._planner.causes(left_over) if left_over else {}
