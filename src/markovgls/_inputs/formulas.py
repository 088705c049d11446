"""A design from a formula, and the same design for new rows."""

from __future__ import annotations

import functools
import importlib
import pickle
import re
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._convert.containers import column_of, is_pandas, library, row_index, unit_of
from .._runtime.errors import optional_module
from .._runtime.types import Array
from .tables import aligned, plain_column


class Transform(NamedTuple):
    spec: Any  # formulaic's
    context: dict[str, Any]  # the caller's variables and functions that the right-hand side used
    units: dict[Any, str | None]  # of the columns that it used
    categorical: list[Any]
    lost: list[str]  # names that a new table must have as columns
    t: Any = None  # the names of those columns, if they were named
    groups: Any = None
    skipped: int = 0  # leading columns: an intercept that the differences of an ARIMA remove

    def state(self) -> dict[str, Any]:
        """For pickles. What cannot be pickled is left behind, and missed only by `predict`."""
        kept, modules, lost = {}, {}, list(self.lost)
        for name, value in self.context.items():
            if isinstance(value, types.ModuleType):
                modules[name] = value.__name__
                continue
            try:
                pickle.dumps(value)
                kept[name] = value
            except (pickle.PicklingError, AttributeError, TypeError):
                lost.append(name)
        return self._replace(context=kept, lost=lost)._asdict() | {"modules": modules}

    @staticmethod
    def from_state(state: Any) -> Transform:
        if not isinstance(state, dict):  # the first format kept the spec alone
            return Transform(state, {}, {}, [], [])
        state = dict(state)
        modules = {name: importlib.import_module(x) for name, x in state.pop("modules").items()}
        return Transform(**state | {"context": state["context"] | modules})

    @property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term."""
        found = self.spec.term_indices.items()
        kept = ((term, [i - self.skipped for i in own if i >= self.skipped]) for term, own in found)
        return {"Intercept" if str(term) == "1" else str(term): own for term, own in kept if own}

    def design(self, columns: dict[Any, Any], index: Any) -> Any:
        pandas = optional_module("pandas", "formula")
        if missing := [name for name in self.lost if name not in columns]:
            raise ValueError(
                f"the formula uses {missing[0]!r}, which held a value for each fitted row, or was "
                "lost when the result was pickled; add it to the table, or pass X_new as an array"
            )
        wanted = [*self.units, *self.lost] if self.units else _used(str(self.spec.formula), columns)
        plain = {}
        for name in wanted:
            column = column_of(columns, name, "the formula's variable")
            plain[name] = plain_column(column, name, self.units.get(name, unit_of(column)))
        frame = _frame(plain, columns)
        refuse_missing(frame, "remove that row")
        for name in self.categorical:
            frame[name] = pandas.Categorical(frame[name].astype(object))
        self._refuse_unseen_levels(frame)
        X = pandas.DataFrame(self.spec.get_model_matrix(frame, context=self.context))
        X = X.iloc[:, self.skipped :]
        return X if index is None else X.set_axis(index)

    def _refuse_unseen_levels(self, frame: Any) -> None:
        """formulaic would only warn of them, and code them as the first level."""
        transforms = optional_module("formulaic.transforms", "formula").TRANSFORMS
        evaluate = optional_module("formulaic.utils.stateful_transforms", "formula").stateful_eval
        names = transforms | self.context | dict(frame.items())
        for factor, (_, state) in self.spec.encoder_state.items():
            if "categories" not in state:
                continue
            title = f"the column {factor!r}" if factor in frame else f"the term {factor}"
            values = frame.get(factor)
            if values is None:
                values = evaluate(factor, names, {}, dict(self.spec.transform_state), self.spec)
            levels = optional_module("pandas", "formula").Series(
                getattr(values, "__wrapped__", values)
            )
            if len(unseen := levels[~levels.isin(state["categories"])].dropna()):
                raise ValueError(
                    f"{title} has a level that the fit has not seen, {unseen.tolist()[0]!r}; "
                    "leave out those rows"
                )


def _used(text: str, names: Any) -> list[Any]:
    return [x for x in names if re.search(rf"(?<![\w.]){re.escape(str(x))}(?!\w)", text)]


def _frame(plain: dict[Any, Any], columns: dict[Any, Any]) -> Any:
    lengths = [len(x) for x in (plain or columns).values() if np.ndim(x)]
    frame = optional_module("pandas", "formula").DataFrame(
        plain, index=range(max(lengths, default=1))
    )
    texts = [name for name, x in plain.items() if getattr(x, "dtype", None) == np.dtype(object)]
    return frame.astype(dict.fromkeys(texts, object)) if texts else frame


@functools.lru_cache(maxsize=64)
def _parsed(formula: str) -> Any:
    return optional_module("formulaic", "formula").Formula(formula)


def refuse_missing(frame: Any, remedy: str) -> None:
    gaps = frame.isna().to_numpy()
    if gaps.any():
        row, column = np.argwhere(gaps)[0]
        raise ValueError(
            f"the column {frame.columns[column]!r} has a missing value (NaN) in row {row}; {remedy}"
        )


def build(
    formula: str,
    columns: dict[Any, Any],
    index: Any,
    context: Mapping[str, Any],
    *,
    absent: Any,
    drop: bool,
    is_differenced: bool,
) -> tuple[Any, Any, Transform]:
    """y and X on all the rows, with NaN where they are missing, so that t keeps its gaps.

    Rows that are `absent` for want of something else lend the design no level.
    """
    formulaic, pandas = (optional_module(name, "formula") for name in ("formulaic", "pandas"))
    everything = re.search(r"[~+]\s*\.(?!\w)", formula)
    used = list(columns) if everything else _used(formula, columns)
    frame = _frame({x: plain_column(columns[x], x, unit_of(columns[x])) for x in used}, columns)
    names = {
        name: context[name]
        for name in re.findall(r"(?<![\w.])[^\W\d]\w*", formula)
        if name not in columns and name in context
    }
    per_row = [
        name
        for name, x in names.items()
        if not isinstance(x, (type, str, dict)) and hasattr(x, "__len__") and len(x) == len(frame)
    ]
    for name in per_row:
        if (
            row_index(names[name]) is not None
            or np.ma.isMaskedArray(names[name])
            or library(names[name]) == "astropy"
        ):
            value = aligned(names[name], index if index is not None else frame.index, repr(name))
            names[name] = (
                value.reset_index(drop=True)
                if is_pandas(value, "DataFrame")
                else pandas.Series(plain_column(value, name, unit_of(value)))
            )
    incomplete = frame.isna().to_numpy(bool).any(axis=1)
    if incomplete.any() and not drop:
        refuse_missing(frame, "remove that row, or pass missing='drop'")
    gone: Array = incomplete | (absent if np.size(absent) == len(frame) else False)
    categorical = [x for x in used if frame[x].dtype.name in ("object", "category")]
    for name in used if gone.any() and not gone.all() else ():
        if name in categorical or re.search(rf"C\(\s*{re.escape(str(name))}\b", formula):
            frame[name] = frame[name].where(~gone, frame[name].iloc[gone.argmin()])
    for name in (name for name in categorical if frame[name].dtype == "category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    terms = formula if everything else _parsed(formula)  # a dot depends on the table
    y, X = formulaic.model_matrix(terms, frame, context=names)
    if not len(y):  # a transform such as center spreads one NaN to every row
        y, X = formulaic.model_matrix(terms, frame[~incomplete], context=names)
    if any(kind.value == "categorical" for kind, _ in y.model_spec.encoder_state.values()):
        raise TypeError(
            f"the response {formula.partition('~')[0].strip()!r} holds labels; give numbers"
        )
    spec, right = X.model_spec.update(na_action="raise"), str(X.model_spec.formula)
    y, X = y.__wrapped__, X.__wrapped__
    if len(y) < len(frame):
        y, X = y.reindex(frame.index), X.reindex(frame.index)
    if incomplete.any():
        y.loc[incomplete] = np.nan
    if index is not None:
        y, X = y.set_axis(index), X.set_axis(index)
    kept = {name: names[name] for name in _used(right, names) if name not in per_row}
    units = {name: unit_of(columns[name]) for name in _used(right, used)}
    transform = Transform(spec, kept, units, _used(right, categorical), _used(right, per_row))
    if is_differenced and spec.terms and str(spec.terms[0]) == "1":
        X, transform = X.iloc[:, 1:], transform._replace(skipped=1)
    return y.iloc[:, 0] if y.shape[1] == 1 else y, X if X.shape[1] else None, transform


def pick(columns: dict[Any, Any], value: Any, name: str) -> Any:
    """A column's name, or a list of names, stands for those columns."""
    if isinstance(value, str):
        return column_of(columns, value, name)
    if name == "groups" and isinstance(value, list) and len(value) == 1 and value[0] in columns:
        return columns[value[0]]
    if name != "groups" and isinstance(value, list) and value and isinstance(value[0], str):
        return {key: column_of(columns, key, name) for key in value}
    return value
