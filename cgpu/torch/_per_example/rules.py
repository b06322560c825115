"""One rule for each input of an operation that may be shared by the batch: each example's gradient of that input.

Operations are known by their nodes in the autograd graph, so it does not matter which module, if any, made the call.
A rule accepts only real, dense tensors, and raises `Unsupported` for whatever else it does not know.

In the contractions, n is the example, t one of its rows, i an input feature, o an output feature and c a channel.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .internals import Node, Unsupported, outputs_of, saved, setting
from .uses import Formed, OneByOne, OuterProducts, Ownership, PerExample, Reshaping, TableRows, Use, widened

Contraction = Callable[[Use, Tensor, Ownership], PerExample]
Viewer = Callable[[Node, int], Reshaping]

BATCH_NORMS = ("NativeBatchNormBackward0", "CudnnBatchNormBackward0")


class Rule(NamedTuple):
    view: Viewer
    contraction: Contraction


RULES: dict[tuple[str, int], Rule] = {}
"""By the name of a node, and the place of its input."""


def rule(view: Viewer, *inputs: tuple[str, int]) -> Callable[[Contraction], Contraction]:
    def register(contraction: Contraction) -> Contraction:
        RULES.update(dict.fromkeys(inputs, Rule(view, contraction)))
        return contraction

    return register


def shape_of(node: Node, number: int = 0) -> tuple[int, ...]:
    shape, dtype = outputs_of(node)[number]
    if shape is None or not dtype.is_floating_point:
        raise Unsupported(f"they meet {'nested tensors' if shape is None else 'complex numbers'}")
    return shape


def use_of(node: Node, place: int) -> Use | None:
    """The use at that input of the node, or None if no rule is registered for it."""
    if not (found := RULES.get((node.name(), place))):
        return None
    shape_of(*node.next_functions[place])
    view = found.view(node, place)
    return Use(node, place, view, found.contraction) if math.prod(view.shape) else None


# How the rules see an output.


def _rows_first(node: Node, place: int) -> Reshaping:
    return Reshaping(shape_of(node))


def _broadcast(node: Node, place: int) -> Reshaping:
    shape, own = shape_of(node), shape_of(*node.next_functions[place])
    return Reshaping(shape, (1,) * (len(shape) - len(own)) + own)


def _channels_second(node: Node, place: int) -> Reshaping:
    shape = shape_of(node)
    return Reshaping(shape, (1, shape[1]) + (1,) * (len(shape) - 2))


def _normalised_lines(node: Node, place: int) -> Reshaping:
    width = math.prod(setting(node, "normalized_shape"))
    return Reshaping((math.prod(shape_of(node)) // max(1, width), width), (1, width))


def _tokens(node: Node, place: int) -> Reshaping:
    if setting(node, "scale_grad_by_freq"):
        raise Unsupported("scale_grad_by_freq counts the tokens of the whole batch")
    *counts, width = shape_of(node)
    return Reshaping((math.prod(counts), width))


def _repetitions(node: Node, place: int) -> Reshaping:
    """Each dimension is split in two: the repetition, and the place in the input."""
    own = _broadcast(node, place).input_shape or ()
    shape = [size for pair in zip(setting(node, "repeats"), own, strict=True) for size in pair]
    return Reshaping(tuple(shape), tuple(each for size in own for each in (1, size)))


# Products.


@rule(_rows_first, ("MmBackward0", 1))
def right_factor(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nti,nto->nio", inputs, gradient)"""
    inputs = widened(saved(use.node, "self"))
    return OuterProducts(owners.split(inputs), owners.split(gradient))


@rule(_rows_first, ("AddmmBackward0", 2))
def linear_weight(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nti,nto->nio", alpha * inputs, gradient)"""
    inputs, alpha = widened(saved(use.node, "mat1")), setting(use.node, "alpha")
    return OuterProducts(owners.split(inputs if alpha == 1 else alpha * inputs), owners.split(gradient))


@rule(_tokens, ("EmbeddingBackward0", 0))
def embedding_table(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nti,nto->nio", one_hot(indices), gradient), without the row for padding."""
    rows = owners.split(saved(use.node, "indices").flatten().long())
    is_padding = rows == setting(use.node, "padding_idx")
    return TableRows(rows, owners.split(gradient).masked_fill(is_padding[..., None], 0), shape_of(*use.edge))


@rule(_rows_first, ("ConvolutionBackward0", 1))
def convolution_kernel(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nti,nto->noi", patches, gradient), which torch's own kernel does for one example at a time."""
    inputs, kernel = widened(saved(use.node, "input")), widened(saved(use.node, "weight"))
    names = "stride", "padding", "dilation", "transposed", "output_padding", "groups"
    settings = {name: setting(use.node, name) for name in names}

    def of_example(gradient: Tensor, inputs: Tensor) -> Tensor:
        only_the_kernel = (False, True, False)
        backward = torch.ops.aten.convolution_backward
        return backward(gradient, inputs, kernel, None, **settings, output_mask=only_the_kernel)[1]

    return OneByOne(map(of_example, owners.split(gradient), owners.split(inputs)))


# Inputs that are broadcast.


def _summed(use: Use, terms: Tensor, owners: Ownership) -> Formed:
    """einsum("nt...->n...", terms), and likewise over every other dimension along which the input is broadcast."""
    others = [size for dim, size in enumerate(use.view.input_shape or ()) if dim != owners.dim]
    return Formed(owners.split(terms).sum_to_size(owners.batch, 1, *others))


@rule(_broadcast, ("AddBackward0", 0), ("SubBackward0", 0), ("ExpandBackward0", 0))
@rule(_repetitions, ("RepeatBackward0", 0))
@rule(_normalised_lines, ("NativeLayerNormBackward0", 2))
@rule(_channels_second, *((name, 2) for name in ("ConvolutionBackward0", "NativeGroupNormBackward0", *BATCH_NORMS)))
def bias(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nto->no", gradient)"""
    return _summed(use, gradient, owners)


@rule(_broadcast, ("AddmmBackward0", 0))
def linear_bias(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """beta * einsum("nto->no", gradient)"""
    return Formed(setting(use.node, "beta") * _summed(use, gradient, owners).values)


@rule(_broadcast, ("AddBackward0", 1), ("SubBackward0", 1))
def second_term(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """±alpha * einsum("nto->no", gradient)"""
    sign = -1 if use.node.name() == "SubBackward0" else 1
    return Formed(sign * setting(use.node, "alpha") * _summed(use, gradient, owners).values)


@rule(_broadcast, ("MulBackward0", 0), ("MulBackward0", 1))
def scale(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nto,nto->no", gradient, the other factor)"""
    other_factor = saved(use.node, "self" if use.place else "other")
    return _summed(use, gradient * other_factor, owners)


@rule(_broadcast, ("WhereBackward0", 0), ("WhereBackward0", 1))
def alternative(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nto,nto->no", gradient, where this alternative was chosen)"""
    condition = saved(use.node, "condition").bool()
    return _summed(use, gradient.where(~condition if use.place else condition, 0), owners)


def _standardised_input(node: Node, lines: int) -> Tensor:
    """The input of a layer or a group normalisation, in so many lines that each have their own statistics."""
    inputs = widened(saved(node, "input")).reshape(lines, -1)
    means, inverse_deviations = (saved(node, name).reshape(lines, 1) for name in ("result1", "result2"))
    return (inputs - means) * inverse_deviations


@rule(_normalised_lines, ("NativeLayerNormBackward0", 1))
def layer_norm_weight(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nto,nto->no", gradient, standardised inputs)"""
    return _summed(use, gradient * _standardised_input(use.node, len(gradient)), owners)


@rule(_normalised_lines, ("FusedRmsNormBackward0", 1))
def rms_norm_weight(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nto,nto,nt->no", gradient, inputs, inverse root mean squares)"""
    inputs = widened(saved(use.node, "input")).reshape(gradient.shape)
    return _summed(use, gradient * inputs * saved(use.node, "result1").reshape(-1, 1), owners)


@rule(_channels_second, ("NativeGroupNormBackward0", 1))
def group_norm_weight(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nc...,nc...->nc", gradient, standardised inputs)"""
    standardised = _standardised_input(use.node, len(gradient) * setting(use.node, "group"))
    return _summed(use, gradient * standardised.view(gradient.shape), owners)


@rule(_channels_second, *((name, 1) for name in BATCH_NORMS))
def batch_norm_weight(use: Use, gradient: Tensor, owners: Ownership) -> PerExample:
    """einsum("nc...,nc...->nc", gradient, standardised inputs)"""
    node = use.node
    if setting(node, "training"):
        means, inverse_deviations = saved(node, "result1"), saved(node, "result2")
    else:
        eps = setting(node, "epsilon" if node.name().startswith("Cudnn") else "eps")
        means, inverse_deviations = saved(node, "running_mean"), (widened(saved(node, "running_var")) + eps).rsqrt()
    channels_last = widened(saved(node, "input")).movedim(1, -1)
    return _summed(use, gradient * ((channels_last - means) * inverse_deviations).movedim(-1, 1), owners)
