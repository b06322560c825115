"""Fused operations: each is written once from a backend's core, and a backend may replace it with a kernel."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from cgpu.backends._protocol import Backend

Operation = TypeVar("Operation", bound=Callable[..., Any])

OPERATIONS: dict[str, Callable[..., Any]] = {}
"""The composed default of each operation, by its name."""


def fused(name: str) -> Callable[[Operation], Operation]:
    """Declare a function of a backend and some positional arguments as the default of the operation with that name."""

    def declare(composed: Operation) -> Operation:
        OPERATIONS[name] = composed

        @functools.wraps(composed)
        def operation(backend: Backend, *arguments: Any) -> Any:
            kernel = backend.kernel_for(name)
            result = kernel(*arguments) if kernel else NotImplemented
            return composed(backend, *arguments) if result is NotImplemented else result

        return cast(Operation, operation)

    return declare
