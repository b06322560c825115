"""Finds out which rows of an output belong to which example. Shapes cannot tell, as batch and time may be equal.

If each loss is given its own weight, the gradient of a row that only one example depends on changes by that example's
weight. The weights are powers of two, so the change is exact, and the slightest mixing of examples shows.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from ._graph import AutogradGraph, Node
from ._uses import Ownership, Use, widened

Verdicts: TypeAlias = list[Ownership | None]

_MOST_REMEMBERED = 1024  # shapes of input, for each model
_ROUNDOFFS = 8  # for kernels whose sums differ from run to run

_remembered: weakref.WeakKeyDictionary[torch.nn.Module, dict[int, Verdicts]] = weakref.WeakKeyDictionary()


def candidates(use: Use, batch: int) -> list[Ownership]:
    """The batch first, or after some other dimensions that have been flattened with it."""
    counts = {dim: use.shape[dim] // batch for dim in use.dims if use.shape[dim] % batch == 0}
    return [Ownership(dim, k, batch) for dim, count in counts.items() for k in range(count, 0, -1) if count % k == 0]


def _weightings(losses: Tensor, has_half: bool) -> Iterator[Tensor]:
    """So that any two examples differ in one of them. float16 leaves room for only a few powers of two."""
    exponents = torch.arange(-1.0, 2) if has_half else torch.arange(-16.0, 16)
    values, generator = torch.cat([2**exponents, -(2**exponents)]), torch.Generator().manual_seed(0)
    numbers = torch.randperm(len(losses), generator=generator)
    while numbers.any():
        yield values[torch.randperm(len(values), generator=generator)][numbers % len(values)].to(losses)
        numbers //= len(values)


def _fingerprints(graph: AutogradGraph, uses: list[Use], weights: Tensor) -> dict[tuple[Use, int], Tensor]:
    """For each use and each dimension in which examples may lie: a random sum of the gradient at each place."""
    by_node, found = dict[Node, list[Use]](), dict[tuple[Use, int], Tensor]()
    for use in uses:
        by_node.setdefault(use.node, []).append(use)

    def visit(node: Node, gradient: Tensor) -> None:
        for use in by_node[node]:
            for dim in {owners.dim for owners in candidates(use, len(weights))}:
                lines = widened(gradient).reshape(use.shape).movedim(dim, 0).reshape(use.shape[dim], -1)
                generator = torch.Generator(lines.device).manual_seed(0)
                probe = torch.randn(lines.shape[1], generator=generator, device=lines.device, dtype=lines.dtype)
                found[use, dim] = lines @ probe

    graph.backward(weights, by_node, visit, keep=True)
    return found


def _tested(graph: AutogradGraph, uses: list[Use]) -> tuple[Verdicts, bool]:
    """And whether they hold for other data too, which a gradient of zero leaves open."""
    dtypes = {each.dtype for node in graph.nodes for each in node._input_metadata if each.dtype.is_floating_point}
    tolerance = _ROUNDOFFS * torch.finfo(torch.float16 if torch.float16 in dtypes else torch.float32).eps
    plain = _fingerprints(graph, uses, torch.ones_like(graph.losses))
    weighted = [(each, _fingerprints(graph, uses, each)) for each in _weightings(graph.losses, torch.float16 in dtypes)]

    def holds(use: Use, owners: Ownership) -> bool:
        def by_example(prints: dict[tuple[Use, int], Tensor]) -> Tensor:
            """What is not finite is left for the check of the result, which names its example."""
            return owners._replace(dim=0).split(prints[use, owners.dim].double().nan_to_num(0, 0, 0))

        expected, found = by_example(plain), (by_example(prints) / each[:, None] for each, prints in weighted)
        return all(bool(((each - expected).norm(dim=1) <= tolerance * expected.norm(dim=1)).all()) for each in found)

    verdicts, is_lasting = list[Ownership | None](), True
    for use in uses:
        passed = [
            each for each in candidates(use, len(graph.losses)) if (use, each.dim) not in plain or holds(use, each)
        ]
        prints = [plain.get((use, each.dim)) for each in passed or candidates(use, len(graph.losses))[:1]]
        is_lasting &= len(passed) < 2 and all(
            each is not None and each.any() and each.isfinite().all() for each in prints
        )
        verdicts.append(passed[0] if passed else None)
    return verdicts, is_lasting


def ownership(model: torch.nn.Module, graph: AutogradGraph, uses: list[Use]) -> Verdicts:
    """For each use, how its output divides among the examples, if it does. It is tested once for each graph."""
    known, signature = _remembered.setdefault(model, {}), graph.signature()
    key = hash((signature, *((use.place, use.shape) for use in uses)))
    if signature is not None and key in known:
        return known[key]
    verdicts, is_lasting = _tested(graph, uses) if uses else ([], False)
    if signature is not None and is_lasting and len(known) < _MOST_REMEMBERED:
        known[key] = verdicts
    return verdicts
