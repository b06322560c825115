"""Arrow tables, arrays and tensors, and any other data frame that exports itself as Arrow. Nulls become NaN."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np

from cgpu._base.optional import is_instance, require

from .common import Names, refused_column

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_SPARSE = ("SparseCSRMatrix", "SparseCSCMatrix", "SparseCOOTensor")


def accepts(X: Any) -> bool:
    exports_itself = any(hasattr(X, name) for name in ("__arrow_c_stream__", "__arrow_c_array__", "__dataframe__"))
    return exports_itself or is_instance(X, "pyarrow", "Tensor", *_SPARSE)


def index_columns(schema: Any) -> list[int]:
    """Where pandas stored its index. Other tools drop its metadata, but keep the names that it gives to levels."""
    listed = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    return [place for place, name in enumerate(schema.names) if name in listed or _UNNAMED_INDEX.fullmatch(name)]


def _without_index(table: Any) -> Any:
    index = set(index_columns(table.schema))
    return table.select([place for place in range(table.num_columns) if place not in index]) if index else table


def _from_column(pa: Any, column: Any, label: str | None, name: str) -> np.ndarray:
    """A vector, or a matrix for a column of lists of one length or of records."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column.type, pa.FixedShapeTensorType) and len(column.type.shape) == 1:
        column = column.storage
    if pa.types.is_dictionary(column.type) and pa.types.is_primitive(column.type.value_type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_struct(kind):
        return _joined(pa, column.flatten(), kind.names, len(column), name)
    if pa.types.is_fixed_size_list(kind):
        if column.null_count:
            raise ValueError(f"{name} has null rows, the first at {column.is_null().index(True)}; drop them")
        values = _from_column(pa, column.flatten(), label, name)
        return values.reshape(len(column), kind.list_size, *values.shape[1:])
    if pa.types.is_decimal(kind) or (pa.types.is_boolean(kind) and column.null_count):
        column = column.cast(pa.float64())
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
        raise refused_column(name, label, kind, pa.types.is_temporal(kind))
    return column.to_numpy(zero_copy_only=False)


def _joined(pa: Any, columns: list[Any], labels: list[str], height: int, name: str) -> np.ndarray:
    arrays = [_from_column(pa, column, label, name) for column, label in zip(columns, labels, strict=True)]
    blocks = [array[:, None] if array.ndim == 1 else array for array in arrays] or [np.empty((height, 0))]
    return blocks[0] if len(blocks) == 1 else np.concatenate([block.T for block in blocks]).T


def convert(X: Any, name: str) -> Any:
    pa = require("pyarrow", "arrow", f"{name}, a {type(X).__name__},")
    if isinstance(X, pa.Tensor):
        return X.to_numpy()
    if is_instance(X, "pyarrow", *_SPARSE):
        return X.to_scipy()
    if isinstance(X, pa.Table | pa.RecordBatch):
        X = _without_index(X)
        return _joined(pa, X.columns, X.column_names, X.num_rows, name)
    if hasattr(X, "__arrow_c_array__"):
        return _from_column(pa, X if isinstance(X, pa.Array) else pa.array(X), None, name)
    if hasattr(X, "__arrow_c_stream__"):
        return _from_column(pa, pa.chunked_array(X), None, name)
    return require("pyarrow.interchange", "arrow", name).from_dataframe(X)


def names(X: Any) -> Names | None:
    if not is_instance(X, "pyarrow", "Table", "RecordBatch"):
        return None

    def rows() -> Any:
        index = index_columns(X.schema)
        return X.select(index).to_pandas(ignore_metadata=True).pipe(_as_index) if index else None

    columns = []
    for field in _without_index(X).schema:
        width = getattr(getattr(field.type, "storage_type", field.type), "list_size", None)
        columns += [field.name] if width is None else [f"{field.name}[{entry}]" for entry in range(width)]
    return Names(rows, columns)


def _as_index(levels: Any) -> Any:
    index = levels.set_index(list(levels.columns)).index
    return index.set_names([None if _UNNAMED_INDEX.fullmatch(name) else name for name in index.names])
