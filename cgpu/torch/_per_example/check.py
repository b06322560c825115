"""Finds out, on the batch's own data, which rows of an output belong to which example.

Two backward passes give the losses different weights. The gradient of a row that only one example depends on changes
by that example's weight alone. The weights are powers of two, so that change is exact. They rise in one pass where they
fall in the other, so whatever one example leaks into another's rows is magnified in one of the two.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .graph import AutogradGraph
from .internals import Node, is_plain, outputs_of
from .uses import Ownership, Use, widened

_PROBES = 8  # random sums of each row, so that none is small by chance
_USUAL_NOISE = 4  # an example's difference may be so many times the median one


class _Rounding(NamedTuple):
    """How much two passes may differ where sums are added in an order that varies, as CUDA's attention does."""

    always: float
    at_most: float
    """Even if all examples differ alike."""
    underflow: float
    """Of one entry, and not relative."""


_ROUNDING = {  # the coarsest comes first
    torch.bfloat16: _Rounding(2.0**-7, 2.0**-4, 2.0**-126),
    torch.float16: _Rounding(2.0**-9, 2.0**-7, 2.0**-22),
    torch.float32: _Rounding(2.0**-17, 2.0**-14, 2.0**-126),
    torch.float64: _Rounding(2.0**-44, 2.0**-40, 2.0**-1022),
}


def _weightings(batch: int, *, has_float16: bool) -> Iterator[Tensor]:
    """The weights of the pass that makes the sketch, and then of the one, or the few, to compare it with."""
    numbers = torch.randperm(batch, generator=torch.Generator().manual_seed(0))
    if has_float16:  # it has room for only a few powers of two, and the sketch should have none
        exponents, sizes = torch.arange(-1, 2), 3
        yield torch.ones(batch)
    else:
        span = 32 if batch <= 64 else 64
        sizes = min(batch, span)
        exponents = torch.arange(sizes) * (span // sizes)
        yield 2.0 ** exponents[numbers % sizes]
        exponents = span - 1 - exponents
    while numbers.any():
        signs = 1 - 2 * (numbers // sizes % 2)
        yield signs * 2.0 ** exponents[numbers % sizes]
        numbers = numbers // (2 * sizes)


class Check:
    """Making one runs the passes to compare with. The pass that makes the sketch must then use its `weights`."""

    def __init__(self, graph: AutogradGraph, uses: dict[Node, list[Use]]) -> None:
        dtypes = {output.dtype.to_real() for node in graph.nodes for output in outputs_of(node)}
        self._rounding = next((_ROUNDING[dtype] for dtype in _ROUNDING if dtype in dtypes), _ROUNDING[torch.float32])
        self._batch, self._random = len(graph.losses), torch.empty(0)
        weightings = _weightings(self._batch, has_float16=torch.float16 in dtypes)
        self.weights, *others = (each.to(graph.losses) for each in weightings)
        self._earlier = [(weights, self._run(graph, uses, weights)) for weights in others]

    def _run(self, graph: AutogradGraph, uses: dict[Node, list[Use]], weights: Tensor) -> dict[Node, Fingerprints]:
        found = {}

        def visit(node: Node, gradient: Tensor) -> None:
            if is_plain(gradient):
                found[node] = self.fingerprints(uses[node], gradient)

        graph.visit_gradients(weights, uses, visit, keep_graph=True)
        return found

    def _probes(self, lines: Tensor) -> Tensor:
        size = lines.shape[1] * _PROBES
        if len(self._random) < size:  # a longer draw starts with the same numbers
            self._random = (torch.rand(size, generator=torch.Generator().manual_seed(0)) - 0.5).to(lines.device)
        return self._random[:size].view(-1, _PROBES).to(lines)

    def fingerprints(self, uses: list[Use], gradient: Tensor) -> Fingerprints:
        found = {}
        for shape, dim in {(use.view.shape, owners.dim) for use in uses for owners in use.view.candidates(self._batch)}:
            lines = widened(gradient).reshape(shape).movedim(dim, 0).reshape(shape[dim], -1)
            found[shape, dim] = lines @ self._probes(lines)
        return found

    def holds(self, use: Use, owners: Ownership, fingerprints: Fingerprints) -> bool:
        """Whether the rows belong to the examples in that way, given their `fingerprints` under `weights`."""
        key, rounding = (use.view.shape, owners.dim), self._rounding

        def unweighted(found: Fingerprints, weights: Tensor) -> Tensor:
            return owners._replace(dim=0).split(found[key]).flatten(1).double() / weights[:, None]

        expected = unweighted(fingerprints, self.weights)
        sizes = expected.norm(dim=1)
        underflow = rounding.underflow * math.sqrt(math.prod(use.view.shape) / self._batch)
        for weights, by_node in self._earlier:
            if use.node not in by_node:
                return False
            found = unweighted(by_node[use.node], weights)
            differences = (found - expected).norm(dim=1)
            usual = (differences / sizes).nan_to_num(0).median()
            allowed = (_USUAL_NOISE * usual).clamp(rounding.always, rounding.at_most) * sizes + underflow
            # A gradient that is not finite under any weight is left for the error that names its example.
            is_broken = ~sizes.isfinite() & ~found.norm(dim=1).isfinite()
            if not (((differences <= allowed) & sizes.isfinite()) | is_broken).all():
                return False
        return True


Fingerprints = dict[tuple[tuple[int, ...], int], Tensor]
"""For each way of seeing an output, and each dimension in which examples may lie: random sums at each place."""
