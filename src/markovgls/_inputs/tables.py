"""A table of any library as a pandas frame that formulaic reads as it was meant."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._convert.arrays import as_floats, is_missing
from .._convert.containers import (
    check_same_index,
    in_unit,
    is_pandas,
    library,
    row_index,
    table_names,
    unwrap,
)
from .._runtime.errors import optional_module


def _categorical(column: Any) -> tuple[list[Any], list[Any] | None] | None:
    """The values and the levels of a categorical column of polars or Arrow."""
    kind = str(getattr(column, "dtype", None) or getattr(column, "type", ""))
    if library(column) == "polars" and kind.startswith(("Enum", "Categorical")):
        return column.to_list(), column.dtype.categories.to_list() if kind.startswith(
            "Enum"
        ) else None
    if library(column) == "pyarrow" and kind.startswith("dictionary"):
        whole = column.combine_chunks() if hasattr(column, "combine_chunks") else column
        return column.to_pylist(), whole.dictionary.to_pylist()
    return None


def plain_column(column: Any, name: Any, unit: str | None = None) -> Any:
    """Numbers become native arrays, with NaN where they are missing or masked; text, objects."""
    pandas, title = optional_module("pandas", "formula"), f"the column {name!r}"
    dtype: Any = getattr(column, "dtype", None)
    if isinstance(dtype, pandas.CategoricalDtype):
        return pandas.Categorical(column)
    if found := _categorical(column):
        return pandas.Categorical(*found)
    if is_pandas(column, "Series", "Index") and (
        dtype.kind in "mM" or isinstance(dtype, pandas.PeriodDtype)
    ):
        return column.array
    if hasattr(column, "jd1"):
        return column.datetime64
    if is_pandas(column, "Series", "Index") and not isinstance(dtype, np.dtype):
        if isinstance(dtype, pandas.StringDtype) and column.notna().any():
            return column.to_numpy(object, na_value=None)
        whole = dtype.kind in "biu" and not column.isna().any()
        column = (
            column.to_numpy(dtype.numpy_dtype) if whole else column.to_numpy(object, na_value=None)
        )
    elif isinstance(column, (list, tuple)) and any(isinstance(item, str) for item in column):
        column = np.array(column, dtype=object)
    array, mask = unwrap(column, title)
    if array.ndim > 1:
        raise ValueError(f"{title} must have one value a row, not shape {array.shape}")
    array = array.astype(str) if array.dtype.kind == "S" else array
    if array.dtype.kind in "OU":
        array = array.astype(object)
        array[False if mask is None else mask] = None
        present = [item for item in array.flat if type(item) is str or not is_missing(item)]
        if all(isinstance(x, numbers.Real) or type(x).__name__ == "Decimal" for x in present):
            whole = len(present) == array.size and all(
                isinstance(x, numbers.Integral) for x in present
            )
            return np.array(array.tolist()) if whole else as_floats(array, title)
        return array
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if mask is not None:
        array = np.where(
            mask, np.array("NaT", array.dtype) if array.dtype.kind in "mM" else np.nan, array
        )
    return in_unit(array, column, unit, title)


def aligned(column: Any, index: Any, name: str) -> Any:
    """A labelled column in the order of the table's rows."""
    own = row_index(column)
    if own is None or index is None or own.equals(index):
        return column
    if len(own) == len(index) and own.is_unique and (places := own.get_indexer(index)).min() >= 0:
        return column.iloc[places] if hasattr(column, "iloc") else column[places]
    check_same_index("the table", index, name, own)
    raise ValueError(f"{name} has {len(own)} rows, but the table has {len(index)}; align them")


def as_table(data: Any) -> tuple[dict[Any, Any], Any]:
    """Its columns as they are, but in one order of rows; and the labels of those, if any."""
    names = table_names(data)
    if names is None:
        raise TypeError(f"the data must be a table or a dict of columns, not {type(data).__name__}")
    columns = {name: data[name] for name in names}
    if is_pandas(data, "DataFrame"):
        levels = [name for name in data.index.names if name is not None and name not in columns]
        return columns | {name: data.index.get_level_values(name) for name in levels}, data.index
    index = next((x for x in map(row_index, columns.values()) if x is not None), None)
    if library(data) != "xarray":
        columns = {name: aligned(x, index, f"the column {name!r}") for name, x in columns.items()}
    return columns, index
