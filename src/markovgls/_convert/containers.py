"""What other libraries' containers hold beside their numbers: masks, labels and columns.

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
    """Return the package of the value's type, or of its nearest base in a known library."""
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


def is_plain(value: Any) -> bool:
    """Whether it can have no mask, unit or label."""
    kind = type(value)
    return value is None or (kind in _PLAIN and not (kind is np.ndarray and value.dtype.names))


def _as_list(names: Any) -> list[Any]:
    return names.tolist() if is_pandas(names, "Index") else list(names)


def table_names(value: Any) -> list[Any] | None:
    """The columns of a table of any kind, a dict included; None for anything else."""
    if isinstance(value, np.ndarray):
        return list(value.dtype.names) if value.dtype.names else None
    if is_plain(value):
        return None
    source = library(value)
    if source == "xarray":
        return [*(value.data_vars or value.coords)] if hasattr(value, "data_vars") else None
    if isinstance(value, Mapping):
        return list(value)
    attribute = {"astropy": "colnames", "pyarrow": "column_names"}.get(source, "columns")
    return None if not hasattr(type(value), attribute) else _as_list(getattr(value, attribute))


def row_labels(table: Any) -> dict[Any, Any]:
    """Return what labels a table's rows, by name: the levels of an index, or coordinates."""
    if is_pandas(table, "DataFrame"):
        return {x: table.index.get_level_values(x) for x in table.index.names if x is not None}
    return dict(table.coords) if library(table) == "xarray" else {}


def column_of(table: Any, name: Any, what: str) -> Any:
    names = table_names(table)
    if names is None:
        raise TypeError(f"{what} must be a table or a dict of columns, not {type(table).__name__}")
    if name in names:
        return table[name]
    if name in (labels := row_labels(table)):
        return labels[name]
    raise ValueError(f"{what}={name!r} is not a column; choose from {names}")


def column_names(value: Any) -> list[Any] | None:
    """The labels of a table's columns, or a named column's own name."""
    if is_plain(value):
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
    if wanted is None or is_plain(value):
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


def errors_in_order_of(yerr: Any, y: Any) -> Any:
    """Errors whose columns are named after those of y are matched by name; others by position."""
    of_y, of_errors = column_names(y) or (), column_names(yerr) or ()
    if len(of_errors) > 1 and set(of_errors) & set(of_y):
        return in_order(yerr, list(of_y), "yerr")
    return yerr


def row_index(value: Any) -> Any:
    """The labels along the rows of a pandas or xarray object, if it has any."""
    if is_plain(value):
        return None
    if is_pandas(value, "Series", "DataFrame"):
        return value.index
    if library(value) == "xarray" and getattr(value, "ndim", 0) > 0:
        return value.indexes.get(value.dims[0])
    if library(value) == "xarray" and hasattr(value, "data_vars") and len(value.sizes) == 1:
        return value.indexes.get(*value.sizes)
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
    indexes = []
    for name, value in values.items():
        if value is not None and type(value) is not np.ndarray:
            parts = value.items() if isinstance(value, dict) else [("", value)]
            indexes += [
                (f"{name}[{key!r}]" if key != "" else name, index, library(part) == "pandas")
                for key, part in parts
                if (index := row_index(part)) is not None
            ]
    if not indexes:
        return None
    for i, (name, index, of_pandas) in enumerate(indexes):
        for earlier_name, earlier, earlier_of_pandas in indexes[:i]:
            # Beside an xarray's coordinate, pandas' row numbers are no labels.
            is_mixed = of_pandas != earlier_of_pandas
            if not (is_mixed and is_pandas(index if of_pandas else earlier, "RangeIndex")):
                check_same_index(earlier_name, earlier, name, index)
    return next((index for _, index, of_pandas in indexes if of_pandas), None)


def rows_first(value: Any, along: Any) -> Any:
    """Transpose an xarray to start with the first dimension of `along`; leave anything else."""
    if library(value) == "xarray" == library(along) and getattr(along, "ndim", 0) > 0:
        return value.transpose(along.dims[0], ...) if along.dims[0] in value.dims else value
    return value


def levels_of(column: Any) -> tuple[list[Any], bool] | None:
    """Return the levels that a categorical column declares, and whether they are ordered."""
    dtype: Any = getattr(column, "dtype", None)
    source = library(column)
    if source == "pandas" and hasattr(dtype, "categories"):
        return dtype.categories.to_list(), bool(dtype.ordered)
    if source == "polars" and str(dtype).startswith("Enum"):
        return dtype.categories.to_list(), True
    if source == "pyarrow" and str(column.type).startswith("dictionary"):
        whole = column.combine_chunks() if hasattr(column, "combine_chunks") else column
        return whole.dictionary.drop_null().unique().to_pylist(), column.type.ordered
    return None


def _is_quantity(value: Any) -> bool:
    source = library(value)
    return source == "pint" or (source == "astropy" and getattr(value, "unit", None) is not None)


def _has_integers(column: Any) -> bool:
    """Whether a column of polars or Arrow has a type of integers."""
    kind = getattr(column, "dtype", None) or getattr(column, "type", "")
    return str(kind).lower().startswith(("int", "uint"))


def _with_mask(bare: Any, mask: Any, name: str) -> tuple[Array, Array | None]:
    array = unwrap(np.asarray(bare), name)[0]
    return array, np.broadcast_to(np.asarray(mask, bool), array.shape) if np.any(mask) else None


def unwrap(value: Any, name: str) -> tuple[Array, Array | None]:
    """A plain array, and the mask that came with it."""
    source = library(value)
    if source == "xarray" and hasattr(value, "ndim"):
        is_wrapped = library(value.data) in ("pint", "dask", "astropy")
        return unwrap(value.data if is_wrapped else value.values, name)
    if source in ("dask", "pint"):
        return unwrap(value.compute() if source == "dask" else value.magnitude, name)
    if isinstance(value, np.ma.MaskedArray):
        return _with_mask(np.ma.getdata(value), np.ma.getmaskarray(value), name)
    if source == "astropy" and getattr(value, "mask", None) is not None:
        bare = value.unmasked if hasattr(value, "unmasked") else value.data
        return _with_mask(bare, value.mask, name)
    if source == "astropy" and hasattr(value, "uncertainty"):  # an NDData
        return unwrap(value.data, name)
    if source == "pyarrow" and str(getattr(value, "type", "")).startswith("dictionary"):
        return unwrap(value.cast(value.type.value_type), name)
    if source == "scipy":
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")
    if source in ("polars", "pyarrow") and _has_integers(value):
        # They would round integers with nulls to floats.
        mask = np.asarray(value.is_null())
        return np.asarray(value.fill_null(0)), mask if mask.any() else None
    if isinstance(value, (list, tuple)) and not all(map(is_plain, value)):
        if any(map(_is_quantity, value)):
            raise TypeError(f"{name} is a list of quantities; make one quantity of it first")
        if any(np.ma.isMaskedArray(item) or hasattr(item, "unmasked") for item in value):
            parts = [unwrap(item, name) for item in value]
            rows = [np.ma.array(row, mask=False if mask is None else mask) for row, mask in parts]
            return unwrap(np.ma.stack(rows), name)
    try:
        is_native = source == "pandas" and isinstance(getattr(value, "dtype", None), np.dtype)
        array = value.to_numpy() if is_native else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length") from error
    return array.astype(object) if array.dtype.kind == "T" else array, None
