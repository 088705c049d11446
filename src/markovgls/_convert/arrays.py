"""Numbers and labels from any container, with missing values kept visible."""

from __future__ import annotations

import datetime
import numbers
import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._runtime.threads import interruptible, run
from .._runtime.types import Array
from .containers import is_pandas, table_names, unwrap

_FLOAT = np.dtype(np.float64)
_PIECE = 2**18  # numbers that are worth a thread of their own
_SLOW_SORT = 10**6  # labels, beyond which a sort takes long enough to need Ctrl-C
_ROWS_AT_ONCE = 256  # of a matrix that is compared with its transpose, to bound the memory
_SINGLE_ROUNDING = 2e-7  # about two units in the last place of a float32


def is_missing(item: Any) -> bool:
    if type(item) is str:
        return False
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return bool(np.ndim(item) == 0 and item != item)


def first_row(flags: Array) -> int:
    """The first row in which anything is true."""
    return int(flags.reshape(len(flags), -1).any(axis=1).argmax())


def _from_pandas(value: Any) -> Any:
    """Nullable and Arrow numbers become floats with NaN, without a detour through objects."""
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    if all(dtype == _FLOAT for dtype in dtypes):
        return value.to_numpy()
    if all(dtype.kind in "biuf" for dtype in dtypes):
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
    elif (names := table_names(value)) is not None:
        columns = [as_floats(value[key], f"{name} (column {key!r})") for key in names]
        if len({column.shape for column in columns}) != 1 or columns[0].ndim > 1:
            raise ValueError(f"the columns of {name} must be equally long, with one number a row")
        return np.column_stack(columns)
    array, mask = unwrap(value, name)
    if array.dtype.kind == "O":
        array = _from_objects(array if mask is None else np.where(mask, np.nan, array), name)
    elif array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass its real and imaginary parts separately")
    elif array.dtype.kind not in "biuf":
        what = "dates or durations" if array.dtype.kind in "mM" else "text"
        raise TypeError(f"{name} must hold real numbers, but holds {what}; convert it first")
    if not (array.dtype == _FLOAT and array.flags.aligned):
        array = array.astype(_FLOAT)
    return array if mask is None else np.where(mask, np.nan, array)


def label_key(label: Any) -> Any:
    """One form for labels that mean the same, whichever container they came through."""
    if isinstance(label, (datetime.date, datetime.timedelta)) and hasattr(label, "to_numpy"):
        label = label.to_numpy()
    elif isinstance(label, datetime.datetime) and label.tzinfo is not None:
        label = label.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(label, (datetime.date, np.datetime64)):
        return np.datetime64(label).astype("M8[us]")
    if isinstance(label, (datetime.timedelta, np.timedelta64)):
        return np.timedelta64(label).astype("m8[us]")
    label = label.item() if isinstance(label, np.generic) else label
    return label.decode() if isinstance(label, bytes) else label


def as_finite(value: Any, name: str, threads: int | None = 1) -> Array:
    array = as_floats(value, name)
    if array.size >= 2 * _PIECE:
        pieces = [(x,) for x in np.array_split(array, array.size // _PIECE)]
        is_finite = all(run(lambda piece: np.isfinite(piece).all(), pieces, threads))
    else:
        is_finite = bool(np.isfinite(array).all())
    if not is_finite:
        bad = ~np.isfinite(array)
        where = f" in row {first_row(bad)}" if array.ndim else ""
        raise ValueError(f"{name} has a missing or infinite value{where}; remove or replace it")
    return array


def run_edges(labels: Array) -> Array:
    """Return where each run of equal labels starts, and then where the last one ends."""
    inner = (labels[1:] != labels[:-1]).nonzero()[0] + 1
    return np.concatenate([[0], inner, [len(labels)]])


def _runs(labels: Array) -> tuple[Array, Array] | None:
    """Return the codes and the distinct labels, or None unless they are sorted already."""
    if not (len(labels) and (labels[1:] >= labels[:-1]).all()):
        return None
    edges = run_edges(labels)
    return np.arange(len(edges) - 1.0).repeat(edges[1:] - edges[:-1]), labels[edges[:-1]]


def as_labels(value: Any, name: str) -> tuple[Array, Array]:
    """Codes (floats, NaN if missing) in order of first appearance, and their labels."""
    if is_pandas(value, "Series", "Index", "Categorical"):
        is_integer = isinstance(value.dtype, np.dtype) and value.dtype.kind in "iu"
        if is_integer and (runs := _runs(value.to_numpy())):
            return runs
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
        code_of: dict[Hashable, int] = {}
        codes = np.array([code_of.setdefault(label, len(code_of)) for label in present])
        labels = np.fromiter(code_of, object, len(code_of))
    elif runs := _runs(present):
        codes, labels = runs
    else:
        labels, first, inverse = interruptible(
            lambda: np.unique(present, return_index=True, return_inverse=True),
            slow=len(present) > _SLOW_SORT,
        )
        order = np.argsort(first)
        labels, codes = labels[order], np.argsort(order)[inverse]
    if len(present) == len(array):
        return codes.astype(float, copy=False), labels
    with_gaps = np.full(len(array), np.nan)
    with_gaps[~missing] = codes
    return with_gaps, labels


def check_symmetric(matrix: Array, name: str) -> None:
    """Refuse an asymmetry beyond single-precision rounding. Missing entries are left for later."""
    size = np.sqrt(np.abs(np.diagonal(matrix)))
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        with np.errstate(invalid="ignore"):
            allowed = _SINGLE_ROUNDING * size[rows, None] * size
            uneven = np.abs(matrix[rows] - matrix[:, rows].T) > allowed
        if uneven.any():
            i, j = np.argwhere(uneven)[0] + (start, 0)
            raise ValueError(
                f"{name} is not symmetric: row {i}, column {j} is {matrix[i, j]:.6g} but its "
                f"mirror is {matrix[j, i]:.6g}; pass (K + K.T) / 2 if that is only rounding"
            )
