"""Finds the CUDA sources, and names their template instances. Needs no CuPy."""

from __future__ import annotations

import functools
import re
from importlib import resources
from typing import Any

import numpy as np

_PACKAGE: Any = resources.files("cgpu")  # a path, on disk or inside a zip
# A wheel has the kernels inside the package; a checkout has them beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"

OPTIONS = ("--std=c++17",)
C_TYPES = {
    **{"float32": "float", "float64": "double", "float16": "float16", "bfloat16": "bfloat16"},
    **{"int8": "signed char", "int16": "short", "int32": "int", "int64": "long long"},
    **{
        "uint8": "unsigned char",
        "uint16": "unsigned short",
        "uint32": "unsigned",
        "uint64": "unsigned long long",
    },
    "bool": "unsigned char",
}

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_KERNEL_HEADER = re.compile(r"^template <([^<>]+)>\s+__global__", re.MULTILINE)

Parameter = np.dtype | bool | int | str


def read_file(name: str) -> str:
    return (FOLDER / name).read_text(encoding="utf-8")


def source_of(kernel: str) -> str:
    """A kernel's file with its headers pasted in, since CuPy's cache would not notice a changed header."""
    seen: set[str] = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        return _INCLUDE.sub(lambda match: expand(match[1]), read_file(name).replace("#pragma once", ""))

    return expand(f"{kernel}.cu")


def _spelt(parameters: tuple[Parameter, ...]) -> list[str]:
    """A dtype stands for its C type, and text for the name of a constant."""
    return [
        C_TYPES[each.name] if isinstance(each, np.dtype) else each if isinstance(each, str) else str(each).lower()
        for each in parameters
    ]


@functools.lru_cache(None, typed=True)
def _name(kernel: str, *parameters: Parameter) -> str:
    return f"{kernel}<{', '.join(_spelt(parameters))}>"


def instance_name(kernel: str, parameters: tuple[Parameter, ...]) -> str:
    return _name(kernel, *parameters)


def source_of_instance(instance: str) -> str:
    """The source, with the kernel's template parameters defined as those arguments and its name unmangled.

    CuPy can instantiate a template itself, but 14.0 then skips its disk cache and compiles in every process.
    """
    kernel, _, arguments = instance.removesuffix(">").partition("<")

    def defined(header: re.Match[str]) -> str:
        pairs = zip((each.split() for each in header[1].split(",")), arguments.split(", "), strict=True)
        lines = (
            f"using {name} = {value};" if kind == "typename" else f"constexpr {kind} {name} = {value};"
            for (kind, name), value in pairs
        )
        return "\n".join([*lines, 'extern "C" __global__'])

    return _KERNEL_HEADER.sub(defined, source_of(kernel))
