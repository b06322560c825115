"""The Climate and Forecast (CF) conventions of NetCDF, in whichever container: packing, fill values, coordinates."""

from __future__ import annotations

import base64
import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cgpu._files.account import Account
from cgpu._files.arrays import StoredArray, Window, WindowReader, array_source
from cgpu._files.axes import Axes, Axis, as_text
from cgpu._files.source import FileError, Options, Source, choose_key

_DEFAULT_FILLS = {
    **dict.fromkeys(["f4", "f8"], 9.9692099683868690e36),
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
}
_REFERENCES = (
    "bounds",
    "climatology",
    "coordinates",
    "cell_measures",
    "formula_terms",
    "ancillary_variables",
)
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_CLOCK = re.compile(r"\s*\w+\s+since\s")


@dataclass(frozen=True)
class Variable:
    stored: StoredArray
    attributes: Mapping[str, Any]
    dimensions: tuple[str, ...] = ()
    """The paths of their coordinate variables, which need not exist. Empty if the file names none."""
    band_axis: int | None = None
    """Along which a list of scales or offsets runs, if the format says."""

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


def _default_fill(variable: Variable) -> float | None:
    """What NetCDF leaves where nothing was written, unless the variable names its own fill value."""
    is_default = variable.dimensions and "_FillValue" not in variable.attributes
    return _DEFAULT_FILLS.get(variable.stored.dtype.str[1:]) if is_default else None


def _along_its_axis(variable: Variable, attribute: str) -> np.ndarray | None:
    """A scale or an offset, shaped to broadcast: one number, or one for each place on an axis."""
    numbers, shape = _numbers(variable, attribute), variable.stored.shape
    if len(numbers) <= 1 or (numbers == numbers[0]).all():
        return numbers[:1].reshape((1,) * len(shape)) if len(numbers) else None
    axes = [axis for axis, size in enumerate(shape) if size == len(numbers)]
    if len(axes := axes if variable.band_axis is None else [variable.band_axis] * (variable.band_axis in axes)) != 1:
        raise FileError(
            f"gives {variable.stored.name}, of shape {shape}, {len(numbers)} values of {attribute}, which fit no "
            "single axis; give one value, or apply them and save it again"
        )
    return numbers.reshape([-1 if axis == axes[0] else 1 for axis in range(len(shape))])


def decoded(variable: Variable, account: Account | None = None) -> StoredArray:
    """The variable with its scale and offset applied, and NaN for its fill values."""
    array = variable.stored
    if array.dtype.kind not in "iufc":
        return array
    scale, offset = (_along_its_axis(variable, name) for name in ("scale_factor", "add_offset"))
    packing = [each for each in (scale, offset) if each is not None]
    fills = [fill for name in ("_FillValue", "missing_value") for fill in _numbers(variable, name) if fill == fill]
    # An integer of that value may be data, so it is only named.
    if (unwritten := _default_fill(variable)) and array.dtype.kind == "f":
        fills, unwritten = [*fills, unwritten], None
    kind = {("true", "i"): "u", ("false", "u"): "i"}.get((variable.text("_Unsigned").lower(), array.dtype.kind))
    is_changed = bool(packing or fills or kind)
    if not (is_changed or (unwritten and account)):
        return array
    dtype = np.result_type(array.dtype, np.float32, *(each.dtype for each in packing))
    dtype = dtype if packing or array.dtype.kind in "fc" else np.dtype(np.float64)

    def unpacked(raw: np.ndarray, window: Window) -> np.ndarray:
        if account and unwritten and (raw == unwritten).any():
            account.enter(f"{array.name} holds {unwritten}, which NetCDF leaves where nothing was written; it was kept")
        if not is_changed:
            return raw
        signed = raw.view(raw.dtype.str.replace(raw.dtype.kind, kind)) if kind else raw
        values = signed.astype(dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for fill in fills:
                fill = raw.dtype.type(fill) if raw.dtype.kind == "f" else fill
                values[(raw == fill) | (signed == fill) if kind else raw == fill] = np.nan
            for operation, operand in ((np.multiply, scale), (np.add, offset)):
                if operand is not None:
                    operation(values, np.broadcast_to(operand, array.shape)[window], out=values)
        return values

    @contextlib.contextmanager
    def opened() -> Iterator[WindowReader]:
        with array.opened() as reader:
            yield lambda window: unpacked(reader(window), window)

    return replace(array, dtype=dtype if is_changed else array.dtype, opened=opened)


def _coordinate(variable: Variable, title: str) -> Axis:
    with (array := decoded(variable)).opened() as reader:
        values, unit = reader((slice(None),) * len(array.shape)), variable.text("units")
    if values.dtype.kind == "S" and values.dtype.itemsize == 1 and values.ndim == 2:  # NetCDF 3 has no strings
        values = np.array([b"".join(row) for row in values.tolist()])
    if _CLOCK.match(unit):
        with contextlib.suppress(ImportError, ValueError, OverflowError, TypeError):  # it then keeps its numbers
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
    raise FileError("has packed or missing values, which this checkpoint's sums took as they are stored; remove it")


def choose_variable(
    shapes: dict[str, tuple[int, ...]],
    variables: Mapping[str, Variable],
    members: Mapping[str, str],
    options: Options,
    account: Account,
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
    return choose_key(shapes, members, options, account, shapes.keys() - fields if fields else others)


def variable_source(name: str, variables: Mapping[str, Variable], keep_axis: int | None, account: Account) -> Source:
    """A field gives time x grid points."""
    variable = variables[name]
    array, paths = decoded(variable, account), variable.dimensions
    applied = [
        each for each in (*_PACKING, "_Unsigned") if each in variable.attributes and array is not variable.stored
    ]
    if spelt := [f"{each} = {variable.text(each)[:60]}" for each in applied if variable.text(each) != "nan"]:
        account.enter(f"applied these fields of {array.name}: {', '.join(spelt)}", routine=True)
    account.take_fields(array.name, variable.attributes, [*applied, "_FillValue", "missing_value"])
    if keep_axis is None and len(array.shape) > 2 and (keep_axis := _time_axis(variable, variables)) is not None:
        account.enter(f"took {paths[keep_axis]} as the rows of {name}; --keep-axis (keep_axis=) chooses another")

    def dimensions() -> list[Axis]:
        return [_dimension(path, size, variables) for path, size in zip(paths, array.shape, strict=True)]

    result = array_source(replace(array, dimensions=dimensions if paths else None), keep_axis)
    plain_axes: Callable[[], Axes] = result.axes

    def axes() -> Axes:
        rows, columns = plain_axes()
        rest = [
            path for path, size in zip(paths, array.shape, strict=False) if size > 1 and path != paths[keep_axis or 0]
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
    has_newer_fields = variable.text("_Unsigned").lower() == "false" or any(
        len(set(_numbers(variable, each).tolist())) > 1 for each in ("scale_factor", "add_offset")
    )
    result.was_misread = lambda reading: reading < 2 and has_newer_fields
    if applied:
        result.former = _refuse_checkpoint
    return result
