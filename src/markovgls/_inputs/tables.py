"""A table of any library as a pandas frame that formulaic reads as it was meant."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._convert.arrays import as_floats, is_missing
from .._convert.containers import (
    check_same_index,
    is_pandas,
    levels_of,
    library,
    row_index,
    row_labels,
    table_names,
    unwrap,
)
from .._convert.units import convert, unit_of
from .._runtime.errors import optional_module
from .._runtime.types import Array


def _from_objects(array: Array, mask: Array | None, title: str) -> Array:
    """Return numbers if it holds nothing else, and otherwise objects with None where masked."""
    array = array.astype(object)
    if mask is not None:
        array[mask] = None
    present = [item for item in array.flat if type(item) is str or not is_missing(item)]
    if not all(isinstance(x, numbers.Real) or type(x).__name__ == "Decimal" for x in present):
        return array
    if len(present) == array.size and all(isinstance(x, numbers.Integral) for x in present):
        return np.array(array.tolist())
    return as_floats(array, title)


def plain_column(column: Any, name: Any, unit: Any = None) -> Any:
    """Numbers become native arrays, with NaN where they are missing or masked; text, objects."""
    pandas, title = optional_module("pandas", "formula"), f"the column {name!r}"
    dtype: Any = getattr(column, "dtype", None)
    if isinstance(dtype, pandas.CategoricalDtype):
        return pandas.Categorical(column)
    if (levels := levels_of(column)) is not None:
        labels, mask = unwrap(column, title)
        if mask is not None:
            labels = np.where(mask, np.array(None), labels)
        return pandas.Categorical(labels, *levels)
    if is_pandas(column, "Series", "Index") and (
        dtype.kind in "mM" or isinstance(dtype, pandas.PeriodDtype)
    ):
        return column.array
    if hasattr(column, "jd1"):
        column = column.datetime64
    if is_pandas(column, "Series", "Index") and not isinstance(dtype, np.dtype):
        if isinstance(dtype, pandas.StringDtype) and column.notna().any():
            return column.to_numpy(object, na_value=None)
        if dtype.kind in "biu" and not column.isna().any():
            column = column.to_numpy(dtype.numpy_dtype)
        else:
            column = column.to_numpy(object, na_value=None)
    elif isinstance(column, (list, tuple)) and any(isinstance(item, str) for item in column):
        column = np.array(column, dtype=object)
    array, mask = unwrap(column, title)
    if array.ndim > 1:
        raise ValueError(f"{title} must have one value a row, not shape {array.shape}")
    array = array.astype(str) if array.dtype.kind == "S" else array
    if array.dtype.kind in "OU":
        return _from_objects(array, mask, title)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if mask is not None:
        missing = np.array("NaT", array.dtype) if array.dtype.kind in "mM" else np.nan
        array = np.where(mask, missing, array)
    return convert(array, unit_of(column), unit, title)


def aligned(column: Any, index: Any, name: str) -> Any:
    """A labelled column in the order of the table's rows."""
    labels = row_index(column)
    if labels is None or index is None or labels.equals(index):
        return column
    can_match = len(labels) == len(index) and labels.is_unique
    if can_match and (places := labels.get_indexer(index)).min() >= 0:
        return column.iloc[places] if hasattr(column, "iloc") else column[places]
    check_same_index("the table", index, name, labels)
    raise ValueError(f"{name} has {len(labels)} rows, but the table has {len(index)}; align them")


def as_table(data: Any) -> tuple[dict[Any, Any], Any]:
    """Return a table's columns, with their rows in one order, and the labels of those or None."""
    names = table_names(data)
    if names is None:
        raise TypeError(f"the data must be a table or a dict of columns, not {type(data).__name__}")
    columns = {name: data[name] for name in names}
    columns |= {name: x for name, x in row_labels(data).items() if name not in columns}
    if is_pandas(data, "DataFrame"):
        return columns, data.index
    index = next((x for x in map(row_index, columns.values()) if x is not None), None)
    if library(data) != "xarray":
        columns = {name: aligned(x, index, f"the column {name!r}") for name, x in columns.items()}
    return columns, index
