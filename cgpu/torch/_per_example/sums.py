"""Adds the examples' gradients to their sketches, a tile at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import torch
from torch import Tensor

from cgpu._base.generator import Hashing
from cgpu._base.matrix import spans
from cgpu._operators import Sketch
from cgpu.backends import Execution, scatter_outer_products
from cgpu.torch._apply import apply_on

from .uses import OuterProducts, TableRows

_TILE_VALUES = {"cpu": 2**22, "cuda": 2**25}  # on a CPU a tile stays in the last cache; on a GPU it hides the launches
_SMALL_BLOCK, _MOST_WAITING = 2**15, 32  # a product of so few values is all overhead


class Sums:
    """S times each example's preconditioned gradient, so far."""

    def __init__(
        self, S: Sketch, parameters: list[Tensor], factors: dict[Tensor, Tensor], batch: int, execution: Execution
    ) -> None:
        self._execution = execution
        self._S, self._factors, device = S, factors, parameters[0].device
        starts = itertools.accumulate((each.numel() for each in parameters), initial=0)
        self.starts = dict(zip(parameters, starts, strict=False))
        dtype = torch.float64 if any(each.dtype == torch.float64 for each in parameters) else torch.float32
        self._total = torch.zeros(batch, S.shape[0], dtype=dtype, device=device)
        self._tile = torch.empty(0, dtype=dtype, device=device)
        self.tile_values = _TILE_VALUES.get(device.type, _TILE_VALUES["cpu"])
        self._waiting: list[tuple[int, Tensor]] = []
        """Small blocks of the whole batch, each with its first column. One product will take them all."""

    @property
    def total(self) -> Tensor:
        self._add_waiting()
        return self._total

    def _add_waiting(self) -> None:
        if not self._waiting:
            return
        (starts, blocks), self._waiting = zip(*self._waiting, strict=True), []
        runs = [torch.arange(start, start + block.shape[1]) for start, block in zip(starts, blocks, strict=True)]
        values = torch.cat(blocks, dim=1)
        columns = torch.cat(runs).to(values.device).expand_as(values)
        examples = torch.arange(len(values), device=values.device)[:, None].expand_as(values)
        places, shape = torch.stack([examples, columns]).flatten(1), (len(values), self._S.shape[1])
        entries = torch.sparse_coo_tensor(places, values.flatten(), shape, check_invariants=False)
        self._total += apply_on(self._execution.backend, self._S, entries)

    def _add_as_they_are(self, parameter: Tensor, values: Tensor, example: int = 0, offset: int = 0) -> None:
        start = self.starts[parameter] + offset
        if not values.is_sparse and len(values) == len(self._total) and values.numel() <= _SMALL_BLOCK:
            self._waiting.append((start, values.to(self._total.dtype, copy=True)))
            if len(self._waiting) == _MOST_WAITING:
                self._add_waiting()
            return
        block = self._S[:, start : start + values.shape[1]]
        self._total[example : example + len(values)] += apply_on(self._execution.backend, block, values)

    def add(self, parameter: Tensor, gradients: Tensor, example: int) -> None:
        """Add the flattened gradients of some examples, from that one on."""
        if (factors := self._factors.get(parameter)) is None:
            self._add_as_they_are(parameter, gradients, example)
            return
        for left, right in spans(len(factors), self.tile_values // len(gradients)):
            tile = gradients[:, left:right].to(self._total.dtype) * factors[left:right]
            self._add_as_they_are(parameter, tile, example, left)

    def add_terms(self, terms: Iterable[tuple[Tensor, Tensor]], example: int) -> None:
        """Add one example's gradients of some parameters."""
        for parameter, gradient in terms:
            if gradient.numel():
                self.add(parameter, gradient.to_dense().reshape(1, -1), example)

    def _add_by_one_kernel(self, parameter: Tensor, left: Tensor, right: Tensor) -> bool:
        """Whether a kernel that stores no tile at all has taken the products."""
        S = self._S._recipe.shifted(self.starts[parameter])
        is_large = len(left) * parameter.numel() > self.tile_values
        if not (is_large and left.is_cpu and isinstance(S, Hashing)) or parameter in self._factors:
            return False
        if (sums := scatter_outer_products(S, left.numpy(), right.numpy(), self._execution)) is not None:
            self._total += torch.from_numpy(sums)
        return sums is not None

    def add_products(self, parameter: Tensor, products: OuterProducts) -> None:
        left, right = products
        if self._add_by_one_kernel(parameter, left, right):
            return
        batch, width = len(left), right.shape[2]
        height = min(left.shape[2], max(1, self.tile_values // (batch * width)))
        if len(self._tile) < batch * height * width or self._tile.dtype != left.dtype:
            self._tile = left.new_empty(batch * height * width)
        for top, bottom in spans(left.shape[2], height):
            room = self._tile[: batch * (bottom - top) * width].view(batch, -1, width)
            tile = torch.bmm(left[..., top:bottom].mT, right, out=room).flatten(1)
            if parameter in self._factors:
                tile *= self._factors[parameter][top * width : bottom * width]
            self._add_as_they_are(parameter, tile, offset=top * width)

    def add_rows(self, parameter: Tensor, table: TableRows) -> None:
        batch, _, width = table.values.shape
        step = max(1, self.tile_values // (8 * batch * width))  # an entry has two long indices
        for rows, values in zip(table.rows.split(step, 1), table.values.split(step, 1), strict=True):
            columns = rows[..., None] * width + torch.arange(width, device=rows.device)
            if parameter in self._factors:
                values = values * self._factors[parameter][columns]
            examples = torch.arange(batch, device=rows.device).view(-1, 1, 1).expand_as(columns)
            places, shape = torch.stack([examples, columns]).flatten(1), (batch, parameter.numel())
            entries = torch.sparse_coo_tensor(places, values.flatten(), shape, check_invariants=False)
            self._add_as_they_are(parameter, entries)
