"""Finds the CUDA sources, and lists their template instances. Needs no CuPy."""

from __future__ import annotations

import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
# A wheel has the kernels inside the package; a checkout has them beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"

OPTIONS = ("--std=c++14",)
VALUE_TYPES = {"float32": "float", "float64": "double"}
INDEX_TYPES = {"int32": "int", "int64": "long long"}

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)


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


def instance_name(kernel: str, value: str, index: str | None = None) -> str:
    return f"{kernel}<{VALUE_TYPES[value]}{f', {INDEX_TYPES[index]}' if index else ''}>"


def all_instances() -> dict[str, list[str]]:
    """Every instance that the backend may ask for, by kernel."""
    instances = {}
    for path in sorted(FOLDER.glob("*.cu")):
        indices = INDEX_TYPES if "typename Index" in read_file(path.name) else [None]
        instances[path.stem] = [
            instance_name(path.stem, value, index) for value in VALUE_TYPES for index in indices
        ]
    return instances
