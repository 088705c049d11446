"""What other libraries' containers hold beside their numbers: masks, units, labels and columns.

No such library is imported. A container is known by the module of its type.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._runtime.types import Array

_PLAIN = {np.ndarray, np.float64, float, int, list, tuple, str, object}


def library(value: Any) -> str:
    """Of the value's type, or of the nearest base that belongs to a known library."""
    kind: Any = type(value)
    return _library_of(kind)


@functools.lru_cache(maxsize=128)
def _library_of(kind: type) -> str:
    known = ("pandas", "polars", "pyarrow", "xarray", "astropy", "pint", "dask", "scipy")
    roots = [cls.__module__.partition(".")[0] for cls in kind.__mro__]
    return next((root for root in roots if root in known), roots[0])


def is_pandas(value: Any, *classes: str) -> bool:
    if value is None or type(value) is np.ndarray:
        return False
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple([getattr(pandas, c) for c in classes]))


def _is_plain(value: Any) -> bool:
    return value is None or type(value) in _PLAIN


def _as_list(names: Any) -> list[Any]:
    return names.tolist() if is_pandas(names, "Index") else list(names)


def table_names(value: Any) -> list[Any] | None:
    """The columns of a table of any kind, a dict included; None for anything else."""
    if isinstance(value, np.ndarray):
        return list(value.dtype.names) if value.dtype.names else None
    if _is_plain(value):
        return None
    source = library(value)
    if source == "xarray":
        return [*value.data_vars, *value.coords] if hasattr(value, "data_vars") else None
    if isinstance(value, Mapping):
        return list(value)
    attribute = {"astropy": "colnames", "pyarrow": "column_names"}.get(source, "columns")
    return None if not hasattr(type(value), attribute) else _as_list(getattr(value, attribute))


def column_of(table: Any, name: Any, what: str) -> Any:
    names = table_names(table)
    if names is None:
        raise TypeError(f"{what} must be a table or a dict of columns, not {type(table).__name__}")
    if name in names:
        return table[name]
    if is_pandas(table, "DataFrame") and name in table.index.names:
        return table.index.get_level_values(name)
    raise ValueError(f"{what}={name!r} is not a column; choose from {names}")


def column_names(value: Any) -> list[Any] | None:
    """The labels of a table's columns, or a named column's own name."""
    if _is_plain(value):
        return None
    if (names := table_names(value)) is not None:
        return names
    if library(value) == "xarray":
        labelled = value.ndim == 2 and value.dims[1] in value.indexes
        return list(value.indexes[value.dims[1]]) if labelled else None
    name = getattr(value, "name", None) if library(value) in ("pandas", "polars") else None
    return None if name in (None, "") else [name]


def in_order(value: Any, wanted: list[Any] | None, name: str) -> Any:
    """Labelled columns are matched by name. So are the entries of one labelled row."""
    if wanted is None or _is_plain(value):
        return value
    if (
        is_pandas(value, "Series")
        and len(value) == len(wanted) > 1
        and set(value.index) == set(wanted)
        and not is_pandas(value.index, "RangeIndex")
    ):
        return value[wanted].to_frame().T.infer_objects()
    names = column_names(value)
    is_table = table_names(value) is not None or library(value) == "xarray"
    if not is_table or names is None or names == wanted:
        return value
    if len(names) != len(wanted) or set(names) != set(wanted):
        raise ValueError(f"{name} has the columns {names}, but the fit has {wanted}; rename them")
    if is_pandas(value, "DataFrame"):
        return value[wanted]
    if table_names(value) is None:
        return value.sel({value.dims[1]: wanted})
    return {column: value[column] for column in wanted}


def row_index(value: Any) -> Any:
    """The labels along the rows of a pandas or xarray object, if it has any."""
    if _is_plain(value):
        return None
    if is_pandas(value, "Series", "DataFrame"):
        return value.index
    if library(value) == "xarray" and getattr(value, "ndim", 0) > 0:
        return value.indexes.get(value.dims[0])
    return None


def check_same_index(first_name: str, first: Any, name: str, index: Any) -> None:
    if len(index) == len(first) and not index.equals(first):
        pairs = enumerate(zip(index, first, strict=True))
        row = next((i for i, (a, b) in pairs if repr(a) != repr(b)), 0)
        raise ValueError(
            f"the indexes of {first_name} and {name} differ, first in row {row}; align them, "
            "or pass .to_numpy() to match rows by position"
        )


def shared_index(**values: Any) -> Any:
    """The pandas index among the values. All that have row labels must have the same."""
    found = []
    for name, value in values.items():
        if not _is_plain(value):
            parts = value.items() if isinstance(value, dict) else [("", value)]
            found += [
                (f"{name}[{key!r}]" if key != "" else name, index, library(part) == "pandas")
                for key, part in parts
                if (index := row_index(part)) is not None
            ]
    for i, (name, index, own) in enumerate(found):
        for earlier, theirs, their_own in found[:i]:
            # Beside an xarray's coordinate, pandas' row numbers are no labels.
            if own == their_own or not is_pandas(index if own else theirs, "RangeIndex"):
                check_same_index(earlier, theirs, name, index)
    return next((index for _, index, own in found if own), None)


def rows_first(value: Any, along: Any) -> Any:
    """An xarray with the dimension of another's rows in front."""
    if library(value) == "xarray" == library(along) and getattr(along, "ndim", 0) > 0:
        return value.transpose(along.dims[0], ...) if along.dims[0] in value.dims else value
    return value


def _carrier(value: Any) -> Any:
    return value.data if library(value) == "xarray" and hasattr(value, "ndim") else value


def unit_of(value: Any) -> str | None:
    """The unit of an astropy or pint quantity, in words that its library reads back."""
    if _is_plain(value):
        return None
    value = _carrier(value)
    attribute = {"astropy": "unit", "pint": "units"}.get(library(value))
    unit = getattr(value, attribute, None) if attribute and table_names(value) is None else None
    return None if unit is None else str(unit)


def _converted(numbers: Array, value: Any, unit: str) -> Array:
    value = _carrier(value)
    if library(value) == "pint":
        return type(value)(numbers, value.units).m_as(unit)
    return value.unit.to(unit, numbers)


def in_unit(numbers: Array, value: Any, unit: str | None, name: str, spread: bool = False) -> Array:
    """The numbers of a `value` in another unit. Bare numbers are in it already.

    A `spread` is a difference, which no offset between the units moves.
    """
    own = unit_of(value)
    if own is None or own == unit or (unit is None and own in ("", "dimensionless")):
        return numbers
    if unit is None:
        raise TypeError(
            f"{name} is in {own}, but what it is to match has no unit; give that its unit too, or "
            f"pass {name} as plain numbers in the same unit"
        )
    try:
        if spread:
            return numbers * np.diff(_converted(np.array([0.0, 1.0]), value, unit))[0]
        return _converted(numbers, value, unit)
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{name} is in {own}, which cannot be turned into {unit}; convert it"
        ) from error


def unwrap(value: Any, name: str) -> tuple[Array, Array | None]:
    """A plain array, and the mask that came with it."""
    source = library(value)
    if source == "xarray" and hasattr(value, "ndim"):
        return unwrap(
            value.data if library(value.data) in ("pint", "dask", "astropy") else value.values, name
        )
    if source in ("dask", "pint"):
        return unwrap(value.compute() if source == "dask" else value.magnitude, name)
    if isinstance(value, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(value)
        return np.asarray(np.ma.getdata(value)), mask if mask.any() else None
    if hasattr(value, "unmasked") and source == "astropy":
        return np.asarray(value.unmasked), np.asarray(value.mask) if np.any(value.mask) else None
    if source == "scipy":
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")
    if (
        source in ("polars", "pyarrow")
        and "int" in str(getattr(value, "dtype", None) or getattr(value, "type", "")).lower()[:4]
    ):
        # They would round integers with nulls to floats.
        mask = np.asarray(value.is_null())
        return np.asarray(value.fill_null(0)), mask if mask.any() else None
    if isinstance(value, (list, tuple)) and not all(map(_is_plain, value)):
        if any(unit_of(item) is not None for item in value):
            raise TypeError(f"{name} is a list of quantities; make one quantity of it first")
        if any(np.ma.isMaskedArray(item) or hasattr(item, "unmasked") for item in value):
            parts = [unwrap(item, name) for item in value]
            return unwrap(
                np.ma.stack([np.ma.array(a, mask=m is not None and m) for a, m in parts]), name
            )
    try:
        is_native = source == "pandas" and isinstance(getattr(value, "dtype", None), np.dtype)
        return value.to_numpy() if is_native else np.asarray(value), None
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length") from error
