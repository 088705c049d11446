"""Numbers and labels from any container, with missing values kept visible."""

from __future__ import annotations

import numbers
import sys
from typing import Any

import numpy as np

from .._runtime.types import Array

_FLOAT = np.dtype(np.float64)


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_pandas(value: Any, *classes: str) -> bool:
    if value is None or type(value) is np.ndarray:
        return False
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, c) for c in classes))


def is_missing(item: Any) -> bool:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return bool(np.ndim(item) == 0 and item != item)


def first_row(flags: Array) -> int:
    """The first row in which anything is true."""
    return int(flags.reshape(len(flags), -1).any(axis=1).argmax())


def unwrap(value: Any, name: str) -> tuple[Array, Array | None]:
    """A plain array, and the mask that came with it."""
    if isinstance(value, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(value)
        return np.asarray(value.data), mask if mask.any() else None
    if library(value) == "scipy":
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")
    if isinstance(value, (list, tuple)) and any(np.ma.isMaskedArray(item) for item in value):
        return unwrap(np.ma.stack(value), name)
    try:
        return np.asarray(value), None
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length") from error


def _from_pandas(value: Any) -> Any:
    """Nullable and Arrow numbers become floats with NaN, without a detour through objects."""
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    if all(dtype.kind in "biuf" for dtype in dtypes) and not all(d == _FLOAT for d in dtypes):
        return value.to_numpy(dtype=float, na_value=np.nan)
    return value


def _from_objects(array: Array, name: str) -> Array:
    result = np.empty(array.shape)
    for place, item in np.ndenumerate(array):
        if is_missing(item):
            result[place] = np.nan
        elif isinstance(item, (numbers.Real, np.bool_)) or type(item).__name__ == "Decimal":
            result[place] = item
        else:
            where = f" in row {place[0]}" if place else ""
            raise TypeError(
                f"{name} must hold real numbers, but has {item!r}{where}; convert or remove it"
            )
    return result


def as_floats(value: Any, name: str) -> Array:
    """Aligned, native float64 with NaN for whatever is missing. Clean input is not copied."""
    if type(value) is np.ndarray and value.dtype == _FLOAT and value.flags.aligned:
        return value
    if value is None:
        raise TypeError(f"{name} is None; pass an array of numbers")
    if is_pandas(value, "Series", "DataFrame", "Index"):
        value = _from_pandas(value)
    array, mask = unwrap(value, name)
    if array.dtype.kind == "O":
        array = _from_objects(array if mask is None else np.where(mask, np.nan, array), name)
    elif array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass its real and imaginary parts separately")
    elif array.dtype.kind not in "biuf":
        what = "dates or durations" if array.dtype.kind in "mM" else "text"
        raise TypeError(f"{name} must hold real numbers, but holds {what}; convert it first")
    array = np.require(array, _FLOAT, "A")
    return array if mask is None else np.where(mask, np.nan, array)


def as_finite(value: Any, name: str) -> Array:
    array = as_floats(value, name)
    bad = ~np.isfinite(array)
    if bad.any():
        where = f" in row {first_row(bad)}" if array.ndim else ""
        raise ValueError(f"{name} has a missing or infinite value{where}; remove or replace it")
    return array


def as_labels(value: Any, name: str) -> tuple[Array, Array]:
    """Codes (floats, NaN if missing) in order of first appearance, and their labels."""
    if is_pandas(value, "Series", "Index", "Categorical"):
        codes, labels = sys.modules["pandas"].factorize(value)
        return np.where(codes < 0, np.nan, codes), np.asarray(labels)
    if isinstance(value, (list, tuple)) and any(isinstance(item, str) for item in value):
        value = np.array(value, dtype=object)  # or a NaN among them would become the text "nan"
    array, mask = unwrap(value, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array, mask = array[:, 0], None if mask is None else mask[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have one label a row, but has shape {array.shape}")
    if array.dtype.kind == "O":
        missing = np.array([type(i) is not str and is_missing(i) for i in array], dtype=bool)
    else:
        missing = array != array
    if mask is not None:
        missing |= mask
    present = array[~missing] if missing.any() else array
    if array.dtype.kind == "O":
        number: dict[Any, int] = {}
        found = np.array([number.setdefault(label, len(number)) for label in present])
        labels = np.fromiter(number, object, len(number))
    elif len(present) and (present[1:] >= present[:-1]).all():
        starts = np.flatnonzero(np.concatenate([[True], present[1:] != present[:-1]]))
        labels = present[starts]
        found = np.repeat(np.arange(float(len(starts))), np.diff(starts, append=len(present)))
    else:
        labels, first, inverse = np.unique(present, return_index=True, return_inverse=True)
        order = np.argsort(first)
        labels, found = labels[order], np.argsort(order)[inverse]
    if len(present) == len(array):
        return found.astype(float, copy=False), labels
    codes = np.full(len(array), np.nan)
    codes[~missing] = found
    return codes, labels


def column_names(value: Any) -> list[Any] | None:
    """The labels of a table's columns, or a named column's own name."""
    if isinstance(value, np.ndarray):
        return None
    if library(value) in ("pandas", "polars") or is_pandas(value, "Series", "DataFrame"):
        if hasattr(value, "columns"):
            return list(value.columns)
        name = getattr(value, "name", None)
        return None if name in (None, "") else [name]
    return None


def check_same_index(first_name: str, first: Any, name: str, index: Any) -> None:
    if len(index) == len(first) and not index.equals(first):
        pairs = enumerate(zip(index, first, strict=True))
        row = next((i for i, (a, b) in pairs if is_missing(a) or is_missing(b) or a != b), 0)
        raise ValueError(
            f"the indexes of {first_name} and {name} differ, first in row {row}; align them, "
            "or pass .to_numpy() to match rows by position"
        )


def shared_index(**values: Any) -> Any:
    """The pandas index of those values that have one; they must all have the same."""
    found = [(k, v.index) for k, v in values.items() if is_pandas(v, "Series", "DataFrame")]
    for other in found[1:]:
        check_same_index(*found[0], *other)
    return found[0][1] if found else None


def own_index(value: Any) -> Any:
    """The index along the rows of an xarray, if it has one."""
    return value.indexes.get(value.dims[0]) if library(value) == "xarray" else None


def check_symmetric(matrix: Array, name: str) -> None:
    """To within single-precision rounding; missing entries are left for later."""
    size = np.sqrt(np.abs(np.diagonal(matrix)))
    for start in range(0, len(matrix), 256):
        rows = slice(start, start + 256)
        with np.errstate(invalid="ignore"):
            uneven = np.abs(matrix[rows] - matrix[:, rows].T) > 2e-7 * size[rows, None] * size
        if uneven.any():
            i, j = np.argwhere(uneven)[0] + (start, 0)
            raise ValueError(
                f"{name} is not symmetric: row {i}, column {j} is {matrix[i, j]:.6g} but its "
                f"mirror is {matrix[j, i]:.6g}; pass (K + K.T) / 2 if that is only rounding"
            )
