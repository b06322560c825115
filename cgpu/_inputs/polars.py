"""polars frames and series. Their own `to_numpy` turns dates into counts of days."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.optional import imported_name, is_instance

from .common import NotNumeric, refused_column


def accepts(X: Any) -> bool:
    return is_instance(X, "polars", "DataFrame", "Series", "LazyFrame")


def _check_column(label: str, dtype: Any, name: str) -> None:
    if isinstance(dtype, imported_name("polars", "Array")):
        _check_column(label, dtype.inner, name)
    elif isinstance(dtype, imported_name("polars", "Struct")):
        for field in dtype.fields:
            _check_column(field.name, field.dtype, name)
    elif not (dtype.is_numeric() or is_instance(dtype, "polars", "Boolean", "Object")):
        raise refused_column(name, label or None, dtype, dtype.is_temporal())


def convert(table: Any, name: str) -> Any:
    if is_instance(table, "polars", "LazyFrame"):
        raise NotNumeric(f"{name} is a polars LazyFrame; call {name}.collect() first")
    if is_instance(table, "polars", "Series"):
        _check_column(table.name, table.dtype, name)
        return (table.cast(float) if table.null_count() and not table.dtype.is_nested() else table).to_numpy()
    for label, dtype in table.schema.items():
        _check_column(label, dtype, name)
    if any(dtype.is_nested() for dtype in table.dtypes):
        columns = [convert(column, name) for column in table.iter_columns()]
        return columns[0] if len(columns) == 1 else np.column_stack(columns)
    return table.to_numpy()
