"""The public function: it checks the arguments, and divides the parameters between the fast path and the slow one."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from cgpu._base.arguments import check_flag
from cgpu._base.notes import note_once
from cgpu._operators import Sketch
from cgpu.torch._gradients import batch_execution, in_stages

from .fast import FastPath
from .graph import AutogradGraph
from .internals import Unsupported, checkpoints_that_allow_peeks
from .slow import one_at_a_time, unreached
from .sums import Sums

_MOST_NAMED = 5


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


def _checked_factors(model: torch.nn.Module, precondition: Mapping[str, Tensor] | None) -> dict[Tensor, Tensor]:
    """Each preconditioned parameter's factors, flattened."""
    if not isinstance(precondition, Mapping | None):
        raise TypeError(f"precondition must be a dict from names to tensors, not {type(precondition).__name__}")
    parameters, factors = dict(model.named_parameters(remove_duplicate=False)), dict[Tensor, Tensor]()
    for name, given in (precondition or {}).items():
        if (parameter := parameters.get(name)) is None:
            raise ValueError(f"precondition has the key {name!r:.80}; use the names of model.named_parameters()")
        own = torch.as_tensor(given).detach()
        if own.shape != parameter.shape or own.device != parameter.device or own.is_complex():
            raise ValueError(
                f"precondition[{name!r}] is {own.dtype} of shape {tuple(own.shape)} on {own.device}; it must be real, "
                f"of shape {tuple(parameter.shape)} and on {parameter.device}, as that parameter is"
            )
        if parameter in factors and not torch.equal(factors[parameter], own.flatten()):
            raise ValueError(f"{name} is tied to a parameter for which precondition has other factors; keep one")
        factors[parameter] = own.flatten()
    return factors


def _checked_losses(losses: Callable[[], Tensor]) -> Tensor:
    if not callable(losses):
        raise TypeError("losses must be a function that runs the model, such as lambda: loss(model(x), y)")
    with checkpoints_that_allow_peeks():
        values = losses()
    if not isinstance(values, Tensor) or values.ndim != 1 or not len(values):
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
    return values


def _fill(sums: Sums, graph: AutogradGraph, remember_for: torch.nn.Module | None) -> dict[Tensor, str]:
    """Add all gradients to the sums, and give the parameters that took the slow path, with their causes."""
    if not (graph.parameter_at or graph.custom_nodes):
        raise unreached()
    if len(graph.losses) == 1:
        one_at_a_time(graph, sums, set(graph.parameters))
        return {}
    try:
        causes = FastPath(graph, sums).run(remember_for)
    except Unsupported as cause:
        sums.total.zero_()
        is_reentrant = ".grad()" in str(cause.__cause__)
        reason = "a checkpoint is reentrant; give it use_reentrant=False" if is_reentrant else str(cause)
        causes = dict.fromkeys(graph.parameters, reason)
    if graph.custom_nodes and not graph.finished_passes:  # nothing has shown yet that they hide no weights
        causes = dict.fromkeys(graph.parameters, "a custom backward may use them") | causes
    if causes:
        one_at_a_time(graph, sums, causes)
    return causes


def _note_slow_path(names: dict[Tensor, str], causes: dict[Tensor, str]) -> None:
    by_cause: dict[str, list[str]] = {}
    for parameter in filter(causes.__contains__, names):
        by_cause.setdefault(causes[parameter], []).append(names[parameter])
    for cause, group in by_cause.items():
        more = f" and {len(group) - _MOST_NAMED} more" if len(group) > _MOST_NAMED else ""
        text = (
            f"the gradients of {', '.join(group[:_MOST_NAMED])}{more} take a backward pass for each example, as {cause}"
        )
        note_once(text, text)


def _check_finite(result: Tensor, names: dict[Tensor, str], factors: dict[Tensor, Tensor]) -> None:
    if (is_finite := result.isfinite().all(dim=1)).all():
        return
    for parameter, name in names.items():
        if parameter in factors and not factors[parameter].isfinite().all():
            raise ValueError(f"precondition[{name!r}] is not finite; add an epsilon to what it divides by")
    example = int((~is_finite).nonzero()[0])
    raise ValueError(f"the gradient of example {example} is not finite; drop it, or find the cause")


def sketch_gradients(
    T: Sketch, model: torch.nn.Module, losses: Callable[[], Tensor], *,
    precondition: Mapping[str, Tensor] | None = None, check: bool = True,
) -> Tensor:  # fmt: skip
    """Sketch each example's gradient, as `project_gradients` would, without a backward pass for each.

    One backward pass makes the sketch, and one more checks which rows of this batch belong to which example. A
    parameter for which that fails, or that no rule serves, takes a pass for each example, and a note says why. No
    ``.grad`` is changed.

    Parameters
    ----------
    T : CountGauss, CountSketch or Gaussian, of shape (m, n)
        Its columns are the model's parameters that require a gradient, in the order of ``model.parameters()``.
    model : torch.nn.Module
        The model, on one device.
    losses : callable
        It takes no arguments, runs the model on a batch, and gives each example's loss as a tensor of shape (batch,).
    precondition : dict, optional
        From a parameter's name to factors of its shape, by which its gradient is multiplied before the sketch, such as
        the inverse roots of Adam's second moments. A parameter that is left out is not scaled.
    check : bool
        With False, a graph and its shapes are checked once, and the outcome is used for later batches. That saves a
        backward pass, but the result is **silently wrong** if a later batch mixes examples, or places their rows
        differently, as packed documents, mixup and mined negatives do.

    Returns
    -------
    Tensor of shape (batch, m)
        The sketch of each example's gradient, on the model's device.
    """
    S, finish = in_stages(T)
    names, factors = _checked_parameters(T, model), _checked_factors(model, precondition)
    remember_for = None if check_flag("check", check) else model
    with torch.enable_grad():
        graph = AutogradGraph(_checked_losses(losses), list(names))
        batch, device = len(graph.losses), graph.losses.device
        execution = batch_execution(T, batch, graph.parameters[0].device)
        with torch.autocast(device.type, enabled=False), graph.grads_set_aside():
            sums = Sums(S, list(names), factors, batch, execution)
            causes = _fill(sums, graph, remember_for)
            result = finish(sums.total, execution.backend)
    _check_finite(result, names, factors)
    _note_slow_path(names, causes)
    return result
