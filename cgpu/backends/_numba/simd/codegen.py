"""Pieces of LLVM code that the intrinsics share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

INT32 = ir.IntType(32)


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, pointee: Any = None) -> Any:
    """The address of `array[index]`, as a pointer to `pointee` if one is given."""
    pointer = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(pointer, pointee.as_pointer()) if pointee else pointer


def converted(builder: Any, value: Any, kind: Any) -> Any:
    """A floating number or vector in that type."""
    if value.type == kind:
        return value
    is_wider = isinstance(getattr(kind, "element", kind), ir.DoubleType)
    return builder.fpext(value, kind) if is_wider else builder.fptrunc(value, kind)


def load_widened(builder: Any, pointer: Any, vector: Any) -> Any:
    """A vector of that type, from numbers that may be stored in another floating type."""
    stored = ir.VectorType(pointer.type.pointee, vector.count)
    loaded = builder.load(builder.bitcast(pointer, stored.as_pointer()), align=1)
    return converted(builder, loaded, vector)


def call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def fused_multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, on numbers or vectors, in one instruction where the machine has one."""
    vector = isinstance(a.type, ir.VectorType)
    suffix = f"v{a.type.count}{a.type.element.intrinsic_name}" if vector else a.type.intrinsic_name
    return call(builder, f"llvm.fmuladd.{suffix}", a.type, [a, b, c])


def shuffle(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    """The chosen lanes of two vectors, numbered through both."""
    chosen = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(chosen))(chosen))


def broadcast(builder: Any, value: Any, count: int) -> Any:
    empty = ir.VectorType(value.type, count)(ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, value, INT32(0)), empty, [0] * count)


def start_loading(builder: Any, pointer: Any) -> None:
    """Prefetch for reading, into every level of cache. Any address is harmless."""
    target = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), [target, INT32(0), INT32(3), INT32(1)])
