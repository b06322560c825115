"""Sketches every example's gradient in one backward pass, without forming any of them whole."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from cgpu._base.generator import Hashing
from cgpu._base.matrix import spans
from cgpu._base.notes import note_once
from cgpu._operators import Sketch
from cgpu.backends import scatter_outer_products

from ._apply import apply
from ._gradients import in_stages, one_job
from ._graph import AutogradGraph, Node, children, output_shape, parameter_of, small_subgraph
from ._ownership import candidates, ownership
from ._uses import MatrixProduct, Ownership, TableLookup, Use, uses_in

_TILE_VALUES = {"cpu": 2**22, "cuda": 2**25}  # on a CPU a tile stays in the last cache; on a GPU it hides the launches
_CASTS = ("ToCopyBackward0", "AliasBackward0", "CloneBackward0")
_RESHAPES = ("ViewBackward0", "ReshapeAliasBackward0", "UnsafeViewBackward0", "UnsqueezeBackward0", "SqueezeBackward1")
_MOST_NAMED = 5


class _Cut(NamedTuple):
    """A use at which the batch's backward pass stops, and from which each example's gradient goes on alone."""

    use: Use
    owners: Ownership
    below: set[Node]


def _as_view(use: Use) -> tuple[Tensor, bool] | None:
    """The parameter that the input is, but for its shape and dtype, and whether it has been transposed."""
    node, names = use.node.next_functions[use.place][0], []
    while (parameter := parameter_of(node)) is None and len(children(node)) == 1:
        names += [] if node.name() in _CASTS else [node.name()]
        node = children(node)[0]
    is_transposed = names == ["TBackward0"] and isinstance(use, MatrixProduct)
    return (
        (parameter, is_transposed)
        if parameter is not None and (is_transposed or set(names) <= set(_RESHAPES))
        else None
    )


def _plan(model: torch.nn.Module, graph: AutogradGraph) -> tuple[list[_Cut], set[Node]]:
    """The cuts, and the nodes whose parameters they cannot serve."""
    uses = (use for node in graph.nodes for use in uses_in(node) if candidates(use, len(graph.losses)))
    below = {use: nodes for use in uses if (nodes := small_subgraph(use.node.next_functions[use.place][0]))}
    verdicts = zip(below, ownership(model, graph, list(below)), strict=True)
    cuts = {(use.node, use.place): _Cut(use, owners, below[use]) for use, owners in verdicts if owners}
    reached = {graph.losses.grad_fn}
    for node in reversed(graph.nodes):
        if node in reached:
            reached |= {child for k, (child, _) in enumerate(node.next_functions) if child and (node, k) not in cuts}
    used = [cut for cut in cuts.values() if cut.use.node in reached]
    # What lies below a cut, and is reached past the cuts too, would count twice.
    shared = (node for cut in used for node in cut.below & reached)
    unserved = {node for node in reached if parameter_of(node) is not None}
    return used, unserved.union(*(small_subgraph(node) or () for node in shared))


class _Sums:
    """S times each example's gradient, so far."""

    def __init__(self, S: Sketch, parameters: list[Tensor], batch: int) -> None:
        self._S, device = S, parameters[0].device
        self.starts = dict(
            zip(parameters, itertools.accumulate((each.numel() for each in parameters), initial=0), strict=False)
        )
        dtype = torch.float64 if any(each.dtype == torch.float64 for each in parameters) else torch.float32
        self.total = torch.zeros(batch, S.shape[0], dtype=dtype, device=device)
        self._tile = torch.empty(0, dtype=dtype, device=device)
        self._tile_values = _TILE_VALUES.get(device.type, _TILE_VALUES["cpu"])

    def add(self, parameter: Tensor, values: Tensor, example: int = 0, offset: int = 0) -> None:
        """The gradients of some examples from that one on, in the parameter's entries from `offset` on."""
        start = self.starts[parameter] + offset
        self.total[example : example + len(values)] += apply(self._S[:, start : start + values.shape[1]], values)

    def add_one(self, parameters: list[Tensor], gradients: Iterable[Tensor | None], example: int) -> None:
        for parameter, gradient in zip(parameters, gradients, strict=True):
            if gradient is not None and gradient.numel():
                self.add(parameter, gradient.to_dense().reshape(1, -1), example)

    def _add_products(self, parameter: Tensor, left: Tensor, right: Tensor) -> None:
        """Each example's `left.T @ right`, a few of its rows at a time."""
        batch, width = len(left), right.shape[2]
        S = self._S._recipe.shifted(self.starts[parameter])
        is_large = left.is_cpu and batch * parameter.numel() > self._tile_values
        if (
            is_large
            and isinstance(S, Hashing)
            and (sums := scatter_outer_products(S, left.numpy(), right.numpy())) is not None
        ):
            self.total += torch.from_numpy(sums)
            return
        height = min(left.shape[2], max(1, self._tile_values // (batch * width)))
        if len(self._tile) < batch * height * width or self._tile.dtype != left.dtype:
            self._tile = left.new_empty(batch * height * width)
        for top, bottom in spans(left.shape[2], height):
            tile = self._tile[: batch * (bottom - top) * width].view(batch, -1, width)
            self.add(parameter, torch.bmm(left[..., top:bottom].mT, right, out=tile).flatten(1), offset=top * width)

    def _add_rows(self, parameter: Tensor, rows: Tensor, values: Tensor) -> None:
        batch, _, width = values.shape
        step = max(1, self._tile_values // (8 * batch * width))  # an entry has two long indices
        for some, terms in zip(rows.split(step, 1), values.split(step, 1), strict=True):
            columns = some[..., None] * width + torch.arange(width, device=rows.device)
            examples = torch.arange(batch, device=rows.device).view(-1, 1, 1).expand_as(columns)
            places, shape = torch.stack([examples, columns]).flatten(1), (batch, parameter.numel())
            self.add(parameter, torch.sparse_coo_tensor(places, terms.flatten(), shape, check_invariants=False))

    def add_cut(self, cut: _Cut, gradient: Tensor, parameters: list[Tensor]) -> None:
        """`parameters` are those below the cut that it serves."""
        (use, owners, _), view = cut, _as_view(cut.use)
        gradient, edge = gradient.reshape(use.shape), use.node.next_functions[use.place]
        if view and isinstance(use, MatrixProduct):
            self._add_products(view[0], *use.factors(gradient, owners)[:: -1 if view[1] else 1])
            return
        if view and isinstance(use, TableLookup):
            self._add_rows(view[0], *use.rows(gradient, owners))
            return
        shape, dtype = output_shape(*edge), edge[0]._input_metadata[edge[1]].dtype
        group = max(1, self._tile_values // math.prod(shape))
        for first, values in zip(itertools.count(0, group), use.dense(gradient, owners, group)):
            if view:
                self.add(view[0], values, first)
                continue
            for example, own in enumerate(values.to(dtype), first):
                gradients = torch.autograd.grad(
                    [GradientEdge(*edge)], parameters, [own.view(shape)], retain_graph=True, allow_unused=True
                )
                self.add_one(parameters, gradients, example)


def _one_at_a_time(graph: AutogradGraph, sums: _Sums, parameters: list[Tensor]) -> None:
    for example, loss in enumerate(graph.losses.unbind()):
        sums.add_one(parameters, torch.autograd.grad(loss, parameters, retain_graph=True, allow_unused=True), example)


def _through_grad_fields(graph: AutogradGraph, sums: _Sums) -> None:
    """Reentrant checkpoints hide their parameters from the graph, and give gradients only to `backward`."""
    parameters = list(sums.starts)
    before = {leaf: leaf.grad for leaf in (*parameters, *map(parameter_of, graph.nodes)) if leaf is not None}
    try:
        for example, loss in enumerate(graph.losses.unbind()):
            for leaf in before:
                leaf.grad = None
            loss.backward(retain_graph=True)
            sums.add_one(parameters, (each.grad for each in parameters), example)
    finally:
        for leaf, gradient in before.items():
            leaf.grad = gradient


def _note_slow_path(names: list[str], cause: str) -> None:
    listed = ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    note_once(f"gradients of {listed}", f"the gradients of {listed} take a backward pass for each example, as {cause}")


def _sums_for(S: Sketch, model: torch.nn.Module, names: dict[Tensor, str], graph: AutogradGraph) -> Tensor:
    sums = _Sums(S, list(names), len(graph.losses))
    if any(node.name() == "CheckpointFunctionBackward" for node in graph.nodes):
        _note_slow_path(list(names.values()), "a checkpoint is reentrant; give it use_reentrant=False")
        _through_grad_fields(graph, sums)
        return sums.total
    if len(graph.losses) == 1:
        _one_at_a_time(graph, sums, list(names))
        return sums.total
    cuts, unserved = _plan(model, graph)

    def parameters_in(nodes: set[Node]) -> list[Tensor]:
        return sorted((each for each in map(parameter_of, nodes) if each in names), key=sums.starts.__getitem__)

    if slow := parameters_in(unserved):
        cause = (
            "their rows mix examples (as under BatchNorm in training; try model.eval()) or their operation has no rule"
        )
        _note_slow_path([names[each] for each in slow], cause)
        _one_at_a_time(graph, sums, slow)
    by_node: dict[Node, list[tuple[_Cut, list[Tensor]]]] = {}
    for cut in cuts:
        if served := parameters_in(cut.below - unserved):
            by_node.setdefault(cut.use.node, []).append((cut, served))

    def visit(node: Node, gradient: Tensor) -> None:
        with torch.autocast(gradient.device.type, enabled=False):  # a GPU's backward pass has its own thread
            for cut, served in by_node[node]:
                sums.add_cut(cut, gradient, served)

    if by_node:
        graph.backward(torch.ones_like(graph.losses), by_node, visit, keep=False)
    return sums.total


def _checked_parameters(T: Sketch, model: torch.nn.Module) -> dict[Tensor, str]:
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    names = {parameter: name for name, parameter in model.named_parameters() if parameter.requires_grad}
    if not names:
        raise ValueError("no parameter of the model requires a gradient; call requires_grad_() on some")
    if (size := sum(each.numel() for each in names)) != T.shape[1]:
        raise ValueError(
            f"the model has {size} values that require a gradient, but the operator takes {T.shape[1]}; "
            f"make it with n = {size}"
        )
    for parameter, name in names.items():
        if parameter.is_complex() or parameter.device != next(iter(names)).device:
            raise ValueError(f"{name} is {parameter.dtype} on {parameter.device}; all must be real, and on one device")
    return names


def _checked_graph(losses: Callable[[], Tensor]) -> AutogradGraph:
    if not callable(losses):
        raise TypeError("losses must be a function that runs the model, such as lambda: loss(model(x), y)")
    if not isinstance(values := losses(), Tensor) or values.ndim != 1 or not len(values):
        found = f"the shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"losses() must give a tensor of shape (batch,), not {found}; use reduction='none'")
    if values.grad_fn is None:
        raise ValueError(
            "the losses do not depend on the parameters; run the model without no_grad, inference_mode or detach"
        )
    if not values.isfinite().all():
        raise ValueError(
            f"the loss of example {int((~values.isfinite()).nonzero()[0])} is not finite; drop it, or find the cause"
        )
    return AutogradGraph(values)


def sketch_gradients(T: Sketch, model: torch.nn.Module, losses: Callable[[], Tensor]) -> Tensor:
    """What `project_gradients` gives for each example's gradient, from one forward and one backward pass.

    The first call for a shape of input makes two more backward passes, to test which rows belong to which example.
    A parameter for which that fails takes a pass for each example, and a note names it. No ``.grad`` is changed.

    Parameters
    ----------
    T : CountGauss, CountSketch or Gaussian, of shape (m, n)
        Its columns are the model's parameters that require a gradient, in the order of ``model.parameters()``.
    model : torch.nn.Module
        The model, on one device.
    losses : callable
        It takes no arguments, runs the model on a batch, and gives each example's loss as a tensor of shape (batch,).

    Returns
    -------
    Tensor of shape (batch, m)
        The sketch of each example's gradient, on the model's device.
    """
    S, finish = in_stages(T)
    names = _checked_parameters(T, model)
    with torch.enable_grad():
        graph = _checked_graph(losses)
        with one_job(T, len(graph.losses)), torch.autocast(graph.losses.device.type, enabled=False):
            result = finish(_sums_for(S, model, names, graph))
    if not (is_finite := result.isfinite().all(dim=1)).all():
        raise ValueError(
            f"the gradient of example {int((~is_finite).nonzero()[0])} is not finite; drop it, or find the cause"
        )
    return result
