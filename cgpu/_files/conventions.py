"""The Climate and Forecast (CF) conventions of NetCDF, in whichever container: packing, fill values, coordinates."""

from __future__ import annotations

import base64
import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Reader, Stored, array_source
from .axes import Axes, Axis, as_text
from .source import FileError, Options, Source, choose_key, note

_DEFAULT_FILL = 9.9692099683868690e36  # what NetCDF leaves in floats that were never written
_REFERENCES = (
    "bounds",
    "climatology",
    "coordinates",
    "cell_measures",
    "formula_terms",
    "ancillary_variables",
)
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
ATTRIBUTES = (*_REFERENCES, *_PACKING, "_Unsigned", "units", "calendar")
_CLOCK = re.compile(r"\s*\w+\s+since\s")


@dataclass(frozen=True)
class Variable:
    stored: Stored
    attributes: Mapping[str, Any]
    dimensions: tuple[str, ...] = ()
    """The paths of their coordinate variables, which need not exist. Empty if the file names none."""

    def text(self, attribute: str) -> str:
        return " ".join(map(as_text, np.ravel(self.attributes.get(attribute, "")).tolist()))


def _numbers(variable: Variable, attribute: str) -> np.ndarray:
    value = variable.attributes.get(attribute)
    with contextlib.suppress(ValueError, TypeError):
        numbers = np.ravel([] if value is None else value)
        return numbers if numbers.dtype.kind in "iuf" else numbers.astype(float)
    with contextlib.suppress(ValueError, TypeError):  # as xarray writes a float in Zarr
        return np.frombuffer(base64.b64decode(as_text(value), validate=True), "<f8")
    raise FileError(f"gives {variable.stored.name} the {attribute} {value!r}, which is no number; mend it")


def decoded(variable: Variable) -> Stored:
    """With its scale and offset applied, and NaN for its fill values."""
    array = variable.stored
    if array.dtype.kind not in "iuf":
        return array
    scale, offset = (_numbers(variable, name)[:1] for name in ("scale_factor", "add_offset"))
    fills = [
        fill for name in ("_FillValue", "missing_value") for fill in _numbers(variable, name) if fill == fill
    ]
    if (
        variable.dimensions
        and array.dtype.kind == "f"
        and array.dtype.itemsize > 2
        and "_FillValue" not in variable.attributes
    ):
        fills.append(_DEFAULT_FILL)
    is_unsigned = variable.text("_Unsigned").lower() == "true" and array.dtype.kind == "i"
    if not (len(scale) or len(offset) or fills or is_unsigned):
        return array
    dtype = np.result_type(array.dtype, np.float32, *(each.dtype for each in (scale, offset) if len(each)))
    dtype = dtype if len(scale) or len(offset) or array.dtype.kind == "f" else np.dtype(np.float64)

    def unpacked(raw: np.ndarray) -> np.ndarray:
        values = (raw.view(raw.dtype.str.replace("i", "u")) if is_unsigned else raw).astype(dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for fill in fills:
                values[raw == (raw.dtype.type(fill) if raw.dtype.kind == "f" else fill)] = np.nan
            if len(scale):
                values *= scale[0]
            if len(offset):
                values += offset[0]
        return values

    @contextlib.contextmanager
    def opened() -> Iterator[Reader]:
        with array.opened() as reader:
            yield lambda window: unpacked(reader(window))

    return replace(array, dtype=dtype, opened=opened)


def _coordinate(variable: Variable, title: str) -> Axis:
    with (array := decoded(variable)).opened() as reader:
        values, unit = reader((slice(None),) * len(array.shape)), variable.text("units")
    if (
        values.dtype.kind == "S" and values.dtype.itemsize == 1 and values.ndim == 2
    ):  # NetCDF 3 has no strings
        values = np.array([b"".join(row) for row in values.tolist()])
    if _CLOCK.match(unit):
        with contextlib.suppress(
            ImportError, ValueError, OverflowError, TypeError
        ):  # it then keeps its numbers
            import cftime

            dates = cftime.num2date(values.ravel(), unit, variable.text("calendar") or "standard")
            names = [date.isoformat().removesuffix("T00:00:00") for date in dates]
            with contextlib.suppress(ValueError):  # some calendars have a 30th of February
                return Axis(len(names), title, names, np.array(names, "M8[s]"))
            return Axis(len(names), title, names, np.arange(len(names)))
    return Axis.of_values(values, title, unit)


def _dimension(path: str, size: int, variables: Mapping[str, Variable]) -> Axis:
    title, variable = path.rpartition("/")[2], variables.get(path)
    axis = _coordinate(variable, title) if variable and variable.stored.shape[:1] == (size,) else None
    return axis if axis and axis.size == size else Axis(size, title)


def _referenced(name: str, variable: Variable, attribute: str) -> list[str]:
    return [f"{name.rpartition('/')[0]}/{word}".lstrip("/") for word in variable.text(attribute).split()]


def _time_axis(variable: Variable, variables: Mapping[str, Variable]) -> int | None:
    for axis, path in enumerate(variable.dimensions):
        by_name = re.search(r"(^|[/_])(time|t|month|year|day|date)s?(_counter)?$", path, re.IGNORECASE)
        if by_name or (path in variables and _CLOCK.match(variables[path].text("units"))):
            return axis
    return None


def _refuse_checkpoint() -> Source:
    raise FileError(
        "has packed or missing values, which this checkpoint's sums took as they are stored; remove it"
    )


def choose_variable(
    shapes: dict[str, tuple[int, ...]], variables: Mapping[str, Variable], options: Options
) -> str:
    """Coordinates and bounds are never taken for the data, and a field goes before a map."""
    others = {path for variable in variables.values() for path in variable.dimensions}
    for name, variable in variables.items():
        others.update(path for attribute in _REFERENCES for path in _referenced(name, variable, attribute))
    fields = [
        name
        for name in shapes.keys() - others
        if len(shapes[name]) > 2 and name in variables and variables[name].dimensions
    ]
    return choose_key(shapes, options, shapes.keys() - fields if fields else others)


def variable_source(name: str, variables: Mapping[str, Variable], keep_axis: int | None) -> Source:
    """A field gives time x grid points."""
    variable = variables[name]
    array, paths = decoded(variable), variable.dimensions
    if (
        keep_axis is None
        and len(array.shape) > 2
        and (keep_axis := _time_axis(variable, variables)) is not None
    ):
        note(f"took {paths[keep_axis]} as the rows of {name}; --keep-axis (keep_axis=) chooses another")

    def dimensions() -> list[Axis]:
        return [_dimension(path, size, variables) for path, size in zip(paths, array.shape, strict=True)]

    result = array_source(replace(array, dimensions=dimensions if paths else None), keep_axis)
    plain_axes: Callable[[], Axes] = result.axes

    def axes() -> Axes:
        rows, columns = plain_axes()
        rest = [
            path
            for path, size in zip(paths, array.shape, strict=False)
            if size > 1 and path != paths[keep_axis or 0]
        ]
        found = [
            _coordinate(variables[path], path.rpartition("/")[2])
            for path in _referenced(name, variable, "coordinates")
            if path in variables and path not in paths and list(variables[path].dimensions) == rest
        ]
        if columns and found and all(axis.size == columns.size for axis in found):
            columns = replace(columns, coordinates=tuple(found))
        return rows, columns

    result.axes = axes
    if array is not variable.stored and variable.attributes.keys() & _PACKING:
        result.former = _refuse_checkpoint
    return result
