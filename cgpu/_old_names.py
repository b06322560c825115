"""Keeps pickles independent of the package's layout.

New pickles name public paths alone. Those of release 67b96b5 name private modules, which the table provides.
"""

from __future__ import annotations

import sys
import types
from typing import Any

from ._base.matrix import Dense, Sparse
from ._guarantees import buckets_for, margin_bounds, tv_bound
from ._passes.homes.kronecker import Kronecker
from ._streams.accumulator import Accumulator
from .nmf import condition_number, projections_for

# The modules that have gone. tests/test_pickles.py notices when another name of that release stops loading.
OLD_NAMES: dict[str, list[Any]] = {
    "cgpu._accumulator": [Accumulator],
    "cgpu._bounds": [buckets_for, margin_bounds, tv_bound],
    "cgpu._kronecker": [Kronecker],
    "cgpu.backends._matrix": [Dense, Sparse],
    "cgpu.nmf._conditioning": [condition_number, projections_for],
}


def provide_old_modules() -> None:
    for name, members in OLD_NAMES.items():
        module = sys.modules[name] = types.ModuleType(name)
        vars(module).update({member.__name__: member for member in members})
