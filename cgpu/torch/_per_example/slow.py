"""The slow path: a backward pass for each example. It is exact for whatever autograd can run that often."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection

from torch import Tensor

from .graph import AutogradGraph, BackwardFailed
from .internals import has_hooks_after_accumulation
from .sums import Sums

_REPEATABLE = 0.1  # how much a custom backward's second answer may differ from its first
_MEND = (
    "run the model without torch.compile, selective checkpoints or custom functions that free what they saved, "
    "or pass one example at a time"
)


def _loop(graph: AutogradGraph, sums: Sums, terms_of: Callable[..., list[tuple[Tensor, Tensor]]]) -> None:
    batch, is_reached = len(graph.losses), bool(graph.parameter_at)
    repeats = batch > 1 and bool(graph.custom_nodes)  # as such a backward may use up what it saved, without a word
    before = sums.total[0].clone()
    for example in range(batch):
        terms = terms_of(example, keep_graph=repeats or example + 1 < batch)
        sums.add_terms(terms, example)
        is_reached = is_reached or bool(terms)
    if not is_reached:
        raise unreached()
    if repeats:
        first = sums.total[0].clone()
        sums.total[0] = before
        sums.add_terms(terms_of(0, keep_graph=False), 0)
        if (sums.total[0] - first).norm() > _REPEATABLE * first.norm():
            raise ValueError(f"a custom backward gives another gradient each time that it is run; {_MEND}")
        sums.total[0] = first


def unreached() -> ValueError:
    return ValueError(
        "the losses reach no parameter of the model that requires a gradient; compute them with this model, and not "
        "with a copy of it"
    )


def one_at_a_time(graph: AutogradGraph, sums: Sums, chosen: Collection[Tensor]) -> None:
    """Add each example's gradients of the chosen parameters."""
    parameters = [parameter for parameter in graph.parameters if parameter in chosen]
    try:
        try:
            _loop(graph, sums, functools.partial(graph.gradients_of, parameters=parameters))
        except BackwardFailed as failure:
            if not (graph.custom_nodes and ".grad()" in str(failure.__cause__)):
                raise
            if any(map(has_hooks_after_accumulation, graph.parameters)):
                raise ValueError(
                    "a reentrant checkpoint would set off the hooks that follow each parameter's .grad; remove those, "
                    "or give it use_reentrant=False"
                ) from None
            sums.total.zero_()
            _loop(graph, sums, graph.accumulated_gradients_of)
    except BackwardFailed as failure:
        assert failure.__cause__
        if not (graph.finished_passes or "retain_graph" in str(failure.__cause__)):
            raise failure.__cause__ from None  # an ordinary backward pass fails in the same way
        message = f"the losses' graph allows only one backward pass, and several are needed: {failure}; {_MEND}"
        raise ValueError(message) from failure.__cause__
