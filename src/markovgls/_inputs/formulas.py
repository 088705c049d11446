"""A design from a formula, and the same design for new rows.

Formulaic alone says what a formula means. We only watch which names it reads.
"""

from __future__ import annotations

import functools
import importlib
import pickle
import types
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._convert.containers import column_of, is_pandas, library, row_index
from .._convert.units import for_pickle, unit_of
from .._runtime.errors import NoRowsError, optional_module
from .._runtime.types import Array
from .labels import as_index
from .tables import aligned, plain_column
from .variables import Recorded, evaluate, materializer

_DROP_REMEDY = "remove that row, or pass missing='drop'"


def _pandas() -> Any:
    return optional_module("pandas", "formula")


def _series(values: Any, name: Any = None) -> Any:
    """Return the value of a factor, or a column, without formulaic's wrapper."""
    values = getattr(values, "__wrapped__", values)
    is_text = getattr(values, "dtype", None) == np.dtype(object)
    return _pandas().Series(values, dtype=object if is_text else None, name=name, copy=False)


def _longest(columns: Mapping[Any, Any]) -> int:
    sized = (x for x in columns.values() if hasattr(x, "__len__") and getattr(x, "ndim", 1) > 0)
    return max((len(x) for x in sized if type(x) is not str), default=1)


def _of_length(values: Any, n: int, name: Any) -> Any:
    """Return a plain column as a Series. One value stands for all the rows."""
    values = values if np.ndim(values) else np.full(n, values)
    if len(values) != n:
        raise ValueError(f"the column {name!r} has {len(values)} rows, not {n}; they must match")
    return _series(values, name)


def _refuse_missing(evaluator: Any, row: int, remedy: str) -> NoReturn:
    """Name the first column that has a gap in the row, or else the term."""
    find_nulls = optional_module("formulaic.utils.null_handling", "formula").find_nulls
    factors = {name: x for name, x in evaluator.factor_cache.items() if row in find_nulls(x.values)}
    columns = [name for name, x in evaluator.data.read.items() if _pandas().isna(x.iloc[row])]
    title = f"the column {columns[0]!r}" if columns else f"the term {min(factors, default='')}"
    raise ValueError(f"{title} has a missing value (NaN) in row {row}; {remedy}")


def _refuse_unseen(values: Any, known: Any, title: str) -> None:
    if len(unseen := values[~values.isin(known)].dropna()):
        raise ValueError(
            f"{title} has a level that the fit has not seen, {unseen.tolist()[0]!r}; "
            "leave out those rows"
        )


class Transform(NamedTuple):
    spec: Any  # formulaic's
    context: dict[str, Any]  # the caller's variables and functions that the right-hand side used
    units: dict[Any, Any]  # of the columns that it used
    categorical: list[Any]  # those that held labels
    lost: list[str]  # names that a new table must have as columns
    t: Any = None  # the names of those columns, if they were named
    groups: Any = None
    skipped: int = 0  # leading columns: an intercept that the differences of an ARIMA remove
    levels: dict[Any, tuple[list[Any], bool]] | None = None  # of categoricals, and if ordered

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
        units = {name: for_pickle(unit) for name, unit in self.units.items()}
        return self._replace(context=kept, lost=lost, units=units)._asdict() | {"modules": modules}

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
        places = self.spec.term_indices.items()
        kept = (
            (term, [i - self.skipped for i in own if i >= self.skipped]) for term, own in places
        )
        return {"Intercept" if str(term) == "1" else str(term): own for term, own in kept if own}

    @property
    def factors(self) -> dict[str, frozenset[str]]:
        """What each term is a product of."""
        own = {str(term): frozenset(map(str, term.factors)) - {"1"} for term in self.spec.terms}
        return {"Intercept" if name == "1" else name: x for name, x in own.items()}

    def _column(self, columns: dict[Any, Any], n: int, name: Any) -> Any:
        """Return a column of new rows in the unit, and with the levels, that the fit's had."""
        if name in self.lost and name not in columns:
            raise ValueError(
                f"the formula uses {name!r}, which held a value for each fitted row, or was "
                "lost when the result was pickled; add it to the table, or pass X_new as an array"
            )
        column = column_of(columns, name, "the formula's variable")
        values = plain_column(column, name, self.units.get(name, unit_of(column)))
        values = _of_length(values, n, name)
        if (levels := (self.levels or {}).get(name)) is not None:
            _refuse_unseen(values, levels[0], f"the column {name!r}")
            return _series(_pandas().Categorical(values.astype(object), *levels))
        if name in self.categorical:
            return values.astype(object)
        is_number = name in self.units and values.dtype.name == "category"
        return _series(np.asarray(values)) if is_number else values

    def design(self, columns: dict[Any, Any], index: Any) -> Any:
        wanted = dict.fromkeys([*self.units, *self.lost] if self.units else [*columns, *self.lost])
        n = _longest({name: columns[name] for name in wanted if name in columns} or columns)
        recorded = Recorded(wanted, functools.partial(self._column, columns, n))
        evaluator, dropped = materializer(recorded, self.context, lambda: n), set[int]()
        self._refuse_unseen_levels(evaluator)
        X = evaluate(evaluator, self.spec, dropped)
        if dropped:
            _refuse_missing(evaluator, min(dropped), "remove that row")
        return _frame(X, np.zeros(n, dtype=bool), index).iloc[:, self.skipped :]

    def _refuse_unseen_levels(self, evaluator: Any) -> None:
        """formulaic would only warn of them, and code them as the first level."""
        compute = optional_module("formulaic.utils.stateful_transforms", "formula").stateful_eval
        names, spec = evaluator.layered_context, self.spec
        for factor, (_, state) in spec.encoder_state.items():
            if "categories" in state and factor in names:
                _refuse_unseen(
                    _series(names[factor]), state["categories"], f"the column {factor!r}"
                )
            elif "categories" in state:
                values = compute(factor, names, {}, dict(spec.transform_state), spec)
                _refuse_unseen(_series(values), state["categories"], f"the term {factor}")


def _frame(matrix: Any, is_dropped: Array, index: Any, *, may_be_series: bool = False) -> Any:
    """Return formulaic's matrix on all the rows, with NaN in those that it has dropped."""
    names = list(matrix.model_spec.column_names)
    values = np.asarray(matrix.__wrapped__)
    if is_dropped.any():
        values, kept = np.full((len(is_dropped), len(names)), np.nan), values
        values[~is_dropped] = kept
    if may_be_series and len(names) == 1:
        return _pandas().Series(values[:, 0], index, name=names[0], copy=False)
    return _pandas().DataFrame(values, index, as_index(names), copy=False)


@functools.lru_cache(maxsize=64)
def _sides(formula: str, names: tuple[Any, ...]) -> tuple[Any, Any]:
    """Return the terms of y and of X. A dot stands for the other `names`."""
    formulaic = optional_module("formulaic", "formula")
    sides = formulaic.Formula.from_spec(
        formula, context={"__formulaic_variables_available__": names}
    )
    parts = [getattr(sides, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(part, formulaic.SimpleFormula) for part in parts):
        raise ValueError(
            f"the formula {formula!r} must have a response and one set of terms; write it as "
            "'y ~ x', and give random effects in the covariance"
        )
    return parts[0], parts[1]


class _Reader:
    """Evaluates the sides of a formula on a table, or on some `rows` of it."""

    def __init__(self, columns: dict[Any, Any], index: Any, context: Mapping[str, Any]) -> None:
        self.columns, self.index, self.context = columns, index, context
        self.rows: Array | None = None
        self._total = 0

    @property
    def total(self) -> int:
        """The length of the first column that was read. Those that are not read may have any."""
        self._total = self._total or _longest(self.columns)
        return self._total

    def is_per_row(self, name: str) -> bool:
        value = self.context[name]
        has_length = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
        return has_length and not isinstance(value, (type, str, dict)) and len(value) == self.total

    def _on_rows(self, values: Any) -> Any:
        if self.rows is None:
            return values
        if is_pandas(values, "Series", "DataFrame"):
            return values.iloc[self.rows].reset_index(drop=True)
        return np.asarray(values)[self.rows]

    def _column(self, name: Any) -> Any:
        values = plain_column(self.columns[name], name, unit_of(self.columns[name]))
        self._total = self._total or (len(values) if np.ndim(values) else 0)
        return self._on_rows(_of_length(values, self.total, name))

    def _variable(self, name: str) -> Any:
        value = self.context[name]
        if not self.is_per_row(name):
            return value
        if (
            row_index(value) is not None
            or np.ma.isMaskedArray(value)
            or library(value) == "astropy"
        ):
            index = _pandas().RangeIndex(self.total) if self.index is None else self.index
            value = aligned(value, index, repr(name))
            if is_pandas(value, "DataFrame"):
                return self._on_rows(value.reset_index(drop=True))
            value = _series(plain_column(value, name, unit_of(value)))
        return self._on_rows(value)

    def side(self, terms: Any, dropped: set[int]) -> tuple[Any, Any]:
        """Return a matrix and its evaluator, and add the rows that it lacks to `dropped`."""
        evaluator = materializer(
            Recorded(self.columns, self._column),
            Recorded(self.context, self._variable),
            lambda: self.total if self.rows is None else len(self.rows),
        )
        spec = optional_module("formulaic", "formula").ModelSpec(formula=terms)
        return evaluate(evaluator, spec, dropped), evaluator


def _evaluated(reader: _Reader, sides: tuple[Any, Any], absent: Array, drop: bool) -> list[Any]:
    """Return for y and for X the matrix, the rows that it lacks, and its evaluator."""
    evaluated, dropped = [], set(np.flatnonzero(absent).tolist())
    for terms in sides:
        reader.rows, before = None, set(dropped)
        matrix, evaluator = reader.side(terms, dropped)
        is_dropped = np.zeros(reader.total, dtype=bool)
        if len(dropped) >= reader.total and evaluator.data.read:
            # A transform such as center spreads one NaN to every row, so it gets complete rows.
            is_dropped = np.any([x.isna() for x in evaluator.data.read.values()], axis=0)
            if is_dropped.any() and not drop:
                _refuse_missing(evaluator, int(is_dropped.argmax()), _DROP_REMEDY)
            is_dropped[list(before)] = True
            if is_dropped.all():
                raise NoRowsError
            reader.rows, more = np.flatnonzero(~is_dropped), set[int]()
            matrix, evaluator = reader.side(terms, more)
            dropped = {*np.flatnonzero(is_dropped).tolist(), *reader.rows[list(more)].tolist()}
        if dropped and not drop:
            _refuse_missing(evaluator, min(dropped), _DROP_REMEDY)
        is_dropped[list(dropped)] = True
        evaluated.append((matrix, is_dropped, evaluator))
    return evaluated


def build(
    formula: str,
    columns: dict[Any, Any],
    index: Any,
    context: Mapping[str, Any],
    *,
    absent: Array,
    drop: bool,
    is_differenced: bool,
) -> tuple[Any, Any, Transform]:
    """Return y and X on all the rows, with NaN where they are missing, so that t keeps its gaps.

    Rows that are `absent` for want of something else lend the design no level.
    """
    reader, sides = _Reader(columns, index, context), _sides(formula, tuple(columns))
    (y, y_lacks, _), (X, X_lacks, evaluator) = _evaluated(reader, sides, absent, drop)
    if any(kind.value == "categorical" for kind, _ in y.model_spec.encoder_state.values()):
        raise TypeError(f"the response {str(sides[0])!r} holds labels; give numbers")
    read, variables = evaluator.data.read, evaluator.context.read
    lost = [name for name in variables if reader.is_per_row(name)]
    levels = {name: x.dtype for name, x in read.items() if x.dtype.name == "category"}
    transform = Transform(
        X.model_spec,
        {name: value for name, value in variables.items() if name not in lost},
        {name: unit_of(columns[name]) for name in read},
        [name for name, x in read.items() if x.dtype == object or name in levels],
        lost,
        levels={name: (list(x.categories), bool(x.ordered)) for name, x in levels.items()},
    )
    y, X = _frame(y, y_lacks, index, may_be_series=True), _frame(X, X_lacks, index)
    if is_differenced and transform.spec.terms and str(transform.spec.terms[0]) == "1":
        X, transform = X.iloc[:, 1:], transform._replace(skipped=1)
    return y, X if X.shape[1] else None, transform


def pick(columns: dict[Any, Any], value: Any, name: str) -> Any:
    """A column's name, or a list of names, stands for those columns."""
    if isinstance(value, str):
        return column_of(columns, value, name)
    if name == "groups" and isinstance(value, list) and len(value) == 1 and value[0] in columns:
        return columns[value[0]]
    if name != "groups" and isinstance(value, list) and value and isinstance(value[0], str):
        return {key: column_of(columns, key, name) for key in value}
    return value
