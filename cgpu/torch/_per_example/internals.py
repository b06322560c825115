"""The one module that touches the private attributes of torch's autograd.

Each is probed when it is used. One that is missing raises `Unsupported`, which leads to the slow path.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import torch
import torch.utils.checkpoint
from torch import Tensor

Node: TypeAlias = Any

_peeking = threading.local()


class Unsupported(Exception):
    """The fast path does not take something. The message is the cause, worded to follow "as"."""


def _private(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except (AttributeError, RuntimeError, OverflowError) as error:
        raise Unsupported(f"torch {torch.__version__} does not show {name} ({error})") from error


class Output(NamedTuple):
    shape: tuple[int, ...] | None
    """None for a nested tensor."""
    dtype: torch.dtype


def outputs_of(node: Node) -> list[Output]:
    """What the node's operation gave in the forward pass."""
    return [
        Output(None if _private(each, "is_nested_tensor") else tuple(_private(each, "shape")), _private(each, "dtype"))
        for each in _private(node, "_input_metadata")
    ]


def setting(node: Node, name: str) -> Any:
    """An argument of the node's operation that is no tensor."""
    value = _private(node, f"_saved_{name}")
    return value - 2**64 if isinstance(value, int) and value >= 2**63 else value  # negative ones come unsigned


@functools.cache
def _names_of_settings(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_saved_") and not hasattr(kind, f"_raw{name}")]


def all_settings(node: Node) -> str:
    values = []
    for name in _names_of_settings(node.__class__):
        with contextlib.suppress(Unsupported):
            values.append(_private(node, name))
    return repr(values)


class _Handles(dict[Any, Any]):
    """A checkpoint forgets a recomputed tensor at its first use. With these handles, a peek is no use."""

    def __setitem__(self, key: Any, handle: Any) -> None:
        if handle is not None or not getattr(_peeking, "is_on", False):
            super().__setitem__(key, handle)


@contextlib.contextmanager
def checkpoints_that_allow_peeks() -> Iterator[None]:
    """The context for a forward pass. Where torch differs, a peek fails the fast path, and the slow one follows."""
    holder: Any = getattr(torch.utils.checkpoint, "_Holder", None)
    if holder is None or hasattr(holder, "allows_peeks"):
        yield
        return

    class Holder(holder):
        allows_peeks = True

        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            if type(getattr(self, "handles", None)) is dict:
                self.handles: dict[Any, Any] = _Handles(self.handles)

    torch.utils.checkpoint._Holder = Holder
    try:
        yield
    finally:
        torch.utils.checkpoint._Holder = holder


def is_plain(tensor: Any) -> bool:
    """Whether it is a real, dense tensor of torch's own class."""
    is_own = type(tensor) in (Tensor, torch.nn.Parameter)
    return is_own and tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_complex())


def saved(node: Node, name: str) -> Tensor:
    """A tensor that the node's own backward will read too."""
    _peeking.is_on = True
    try:
        tensor = _private(node, f"_saved_{name}")
    finally:
        _peeking.is_on = False
    if not is_plain(tensor):
        raise Unsupported("they meet a tensor that is sparse, nested, complex or of a subclass")
    return tensor.detach()


def leaf_of(node: Node) -> Tensor | None:
    """The tensor into whose `.grad` the node adds, if it does."""
    return getattr(node, "variable", None) if not is_custom(node) else None


def is_custom(node: Node) -> bool:
    """Whether its backward is Python code, which may do anything."""
    return isinstance(node, torch.autograd.function.BackwardCFunction)


def has_gradient_hooks(parameter: Tensor) -> bool:
    return bool(_private(parameter, "_backward_hooks"))


def has_hooks_after_accumulation(parameter: Tensor) -> bool:
    return bool(getattr(parameter, "_post_accumulate_grad_hooks", None))
