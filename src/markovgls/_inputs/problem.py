"""The entry to the checking layer: every public function's data come through `prepare`."""

from __future__ import annotations

import operator
from dataclasses import dataclass, fields
from typing import Any, NoReturn

import numpy as np

from .._convert.clock import Clock
from .._convert.containers import (
    check_same_index,
    column_names,
    is_pandas,
    row_index,
)
from .._convert.options import check_choice, check_threads
from .._convert.spans import like, magnitude
from .._convert.units import has_equal_steps, units_of
from .._covariance.base import Covariance
from .._covariance.covariates import FITTED
from .._covariance.noise import Noise
from .._covariance.point_checks import warn_of_short_steps
from .._covariance.points import Points
from .._covariance.stored import Stored
from .._covariance.terms import Kind
from .._runtime.errors import NoRowsError
from .._runtime.records import replace
from .._runtime.threads import interruptible
from .._runtime.types import Array
from . import rows
from .arguments import (
    as_covariance,
    as_response,
    design_rows,
    errors_in_order,
    response_rows,
)
from .diffuse import Span, start_columns
from .labels import Labels
from .stages import (
    ABSENT,
    Arguments,
    Earlier,
    Table,
    arrange,
    line_up,
    read_rows,
    warn_of_row_numbers,
    warn_of_shared_gaps,
)

_SMALL = 2**15  # so few numbers are simply copied, which frees a result from its inputs
_SLOW_GROUPS = 2e6  # rows whose arrangement by group needs a way to interrupt it
_NOTHING, _SIZE = np.empty((0, 0)), operator.attrgetter("size")


@dataclass(eq=False)
class Problem:
    """Checked data in internal order. X and y may still hold NaN: see `refuse_bad_data`."""

    given: Any  # the covariance as the user gave it
    cov: Covariance  # bound to the points
    noise: Noise
    X: Array  # (n, p)
    y: Array  # (n, k)
    labels: Labels
    owned: bool  # shares no memory with the caller
    views: tuple[Any, ...] = ()

    @property
    def points(self) -> Points:
        return self.noise.points

    def refuse_bad_data(self) -> NoReturn:
        """Called when a result is not finite. That is when a scan of X and y is worth its time."""
        both = ("y", self.y), ("X", self.X[:, self.labels.diffuse :])
        names = {} if self.labels.components else self.labels.column_names
        rows.refuse_bad_values(
            {name: x for name, x in both if x.size}, self.points.rows, names=names
        )
        raise ValueError("the whitened data overflow; rescale y, X or the covariance")

    def with_cov(self, given: Covariance) -> Problem:
        bound = given._bound(self.points.clock, self.points.dim)
        return replace(self.with_bound(bound), given=given)

    @property
    def scales(self) -> dict[str, float]:
        """Of each parameter that was given with a unit: its number here, over its `magnitude`."""
        if self.points.clock.unit is None or not isinstance(self.given, Covariance):
            return {}
        bound = self.given._bound(self.points.clock, self.points.dim).parameters
        given = self.given.parameters.items()
        return {name: bound[name] / magnitude(x) for name, x in given if not isinstance(x, float)}

    def as_given(self, numbers: dict[str, Any]) -> dict[str, Any]:
        """Return numbers for parameters, or arrays of them, in the types that the user gave."""
        if self.given is self.cov:  # whose parameters are plain numbers
            return numbers
        given, scales = self.given._parameters, self.scales
        return {
            name: like(given[name].value, x / scales.get(name, 1)) for name, x in numbers.items()
        }

    def with_values(self, values: Array, cov: Covariance | None = None) -> Problem:
        """Return it at other values of a bound covariance, by default its own; `given` stays."""
        cov = cov or self.cov
        changes = dict(zip(cov._parameters, values.tolist(), strict=True))
        return self.with_bound(cov.with_parameters(changes))

    def with_bound(self, cov: Covariance) -> Problem:
        if cov is self.cov:
            return self
        noise = Noise(cov._expansion, self.points, self.noise.yerr, cov=cov)
        return replace(self, cov=cov, noise=noise)

    def with_threads(self, threads: int) -> Problem:
        points = replace(self.points, threads=threads)
        return replace(
            self, noise=Noise(self.noise.original, points, self.noise.yerr, cov=self.cov)
        )

    def with_columns(self, y: Array, yerr: Array | None) -> Problem:
        """Return it with responses that have their own gaps (NaN) and `yerr`, in internal order.

        A gap becomes a row whose error is infinite.
        """
        if (gaps := np.isnan(y)).any():
            yerr = np.where(gaps, np.inf, 0 if yerr is None else yerr)
        errors = None if yerr is None else np.asfortranarray(yerr)
        noise = Noise(self.noise.original, self.points, errors, cov=self.cov)
        return replace(self, noise=noise, y=np.asfortranarray(y))

    def column(self, number: int) -> Problem:
        """Return one of those responses as a problem of its own, on the rows that it has."""
        y, yerr = self.y[:, number, None], self.noise.yerr
        seen = ~np.isnan(y[:, 0])
        errors = None if yerr is None or not yerr[seen, number].any() else yerr[:, number].copy()
        noise = Noise(self.noise.original, self.points, errors, cov=self.cov)
        whole = replace(self, noise=noise, y=y.copy())
        return whole if seen.all() else whole.take(seen).without_unused_starts()

    def without_unused_starts(self) -> Problem:
        """Return it without the columns of a diffuse start that its rows cannot tell apart."""
        used, diffuse = np.ones(self.X.shape[1], dtype=bool), self.labels.diffuse
        if diffuse:
            used[:diffuse] = Span.of(self.X[:, :diffuse]).is_kept
        if used.all():
            return self
        labels = self.labels._replace(diffuse=self.labels.diffuse - int((~used).sum()))
        return replace(self, X=self.X[:, used], labels=labels)

    def with_mean(self, mean: Array) -> Problem:
        """For a covariance that reads the fitted mean (n, 1)."""
        covariates = dict(self.points.covariates or {}) | {FITTED: mean[:, 0]}
        points = replace(self.points, covariates=covariates)
        bound, noise = self.given._at(points, self.noise.yerr, self.labels.total)
        return replace(self, cov=bound, noise=noise)

    def with_response(self, y: Any) -> Problem:
        """For a design that is owned."""
        labels, array = self.labels, as_response(y, self.labels.components)
        rows.common_length({"X": np.empty((labels.total, 0)), "y": array}, None)
        index, units = labels.index, (labels.units or {}).get("y")
        if units is not None and not has_equal_steps(units_of(y), units):
            raise ValueError(f"y is in {units_of(y)}, but yerr was in {units}; convert one of them")
        names, of_errors = column_names(y) or [], labels.y_names or []
        if labels.components and names != of_errors and set(names) & set(of_errors):
            raise ValueError(f"y has the columns {names}, but yerr had {of_errors}; reorder them")
        own = row_index(y)
        for theirs in (index, labels.coordinate):
            numbered = [is_pandas(x, "RangeIndex") for x in (own, theirs)]
            alike = is_pandas(y, "Series", "DataFrame") == (theirs is index)
            if own is not None and theirs is not None and (alike or not any(numbered)):
                check_same_index("X", theirs, "y", own)
        index = y.index if is_pandas(y, "Series", "DataFrame") else index
        pandas = labels.pandas or is_pandas(y, "Series", "DataFrame")
        labels = labels._replace(
            flat=array.ndim == 1, y_names=column_names(y), index=index, pandas=pandas
        )
        small = array.size <= _SMALL
        response = response_rows(array.copy() if small else array, self.points)
        owned = small or self.points.rows is not None
        views = (y.copy(deep=False),) if not owned and is_pandas(y, "Series", "DataFrame") else ()
        return replace(self, y=response, labels=labels, owned=owned, views=views)

    def take(self, index: Any) -> Problem:
        points, yerr = self.points.take(index), self.noise.yerr
        if not points.n:
            raise NoRowsError
        noise = Noise(
            self.noise.original, points, None if yerr is None else yerr[index], cov=self.cov
        )
        return replace(self, noise=noise, X=self.X[index], y=self.y[index])

    def copy(self) -> Problem:
        if self.owned:
            return self
        return replace(
            self,
            noise=self.noise.copy(),
            X=self.X.copy("K"),
            y=self.y.copy("K"),
            owned=True,
            views=(),
        )

    def state(self) -> dict[str, Any]:
        """For pickles: plain arrays under names that later releases must keep reading."""
        points = {field.name: getattr(self.points, field.name) for field in fields(Points)}
        points["clock"] = self.points.clock.state()
        return {
            "cov": self.given,
            "X": self.X,
            "y": self.y,
            "yerr": self.noise.yerr,
            "points": points,
            "labels": self.labels.state(),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> Problem:
        stored, labels = dict(state["points"]), Labels.from_state(state["labels"])
        unit = (labels.units or {}).get("t")
        clock = Clock.from_state(stored.pop("clock", ""), stored.pop("dated", ""), unit)
        points = Points(**stored, clock=clock)
        given, cov, _ = as_covariance(state["cov"])
        bound = cov._bound(points.clock, points.dim)
        noise = Noise(bound._expansion, points, state["yerr"], cov=bound)
        return Problem(given, bound, noise, state["X"], state["y"], labels, True)


def _labels(table: Table, cov: Covariance, *, n: int, index: Any) -> Labels:
    (y, X, t, yerr, *_), columns, components = table.arguments, table.columns, cov._components
    is_flat = "y" not in columns or columns["y"].ndim == 1
    if table.is_unlabelled and not components:
        return Labels(n, is_flat)
    seen = {
        name: levels for (name, _), (_, levels) in table.covariates.items() if levels is not None
    }
    return Labels(
        n,
        flat=is_flat,
        components=components,
        own=bool(components) and "X" in columns and columns["X"].ndim == 2,
        pandas=index is not None and any(is_pandas(v, "Series", "DataFrame") for v in (y, X)),
        index=index,
        x_names=column_names(X),
        y_names=column_names(yerr if y is ABSENT and components else y),
        groups=table.group_labels,
        t_names=column_names(t),
        units=table.units or None,
        coordinate=row_index(X) if y is ABSENT and index is None else None,
        seen=seen or None,
    )


def _points(table: Table, n: int, *, ordering: str, threads: int | None) -> Points:
    times = table.times
    return Points(
        n,
        table.columns.get("t"),
        times.low if times else None,
        table.clock,
        table.columns.get("groups"),
        ordering=check_choice(ordering, "ordering", "maxmin", "given"),
        threads=check_threads(threads),
    )


def _bound_problem(
    table: Table, given: Any, cov: Covariance, *, points: Points, labels: Labels, owned: bool
) -> Problem:
    """Return the problem on arranged points, with the covariance bound to them."""
    columns, components = table.columns, labels.components
    X = design_rows(columns["X"], points, components) if "X" in columns else _NOTHING
    y = response_rows(columns["y"], points) if "y" in columns else _NOTHING
    errors = errors_in_order(columns, points)
    if cov._needs:
        given, points = cov._with_columns(points, table.covariates)
        cov = given
    bound, noise = cov._at(points, errors, labels.total)
    if cov._needs and "X" in columns and (start := start_columns(bound, points, points)).size:
        X, labels = np.hstack([start, X]), labels._replace(diffuse=start.shape[1])
    if owned or points.rows is not None:
        return Problem(given, bound, noise, X, y, labels, True)
    # While a second pandas object shares the data, an edit of the caller's goes to a copy.
    frames = (x for x in table.arguments[:4] if is_pandas(x, "Series", "DataFrame"))
    return Problem(
        given, bound, noise, X, y, labels, False, tuple(x.copy(deep=False) for x in frames)
    )


def prepare(
    y: Any,
    X: Any,
    cov: Any,
    t: Any,
    *,
    yerr: Any = None,
    groups: Any = None,
    covariates: Any = None,
    missing: str = "raise",
    threads: int | None = None,
    ordering: str = "maxmin",
    sort: bool = True,
    iterating: bool = False,
    earlier: Earlier | None = None,
    absent: Array | None = None,
) -> Problem:
    """Take a call's data through the `stages`. `y` and `X` may be ABSENT.

    Only a caller that is `iterating` may have a covariance that reads the fitted mean. Rows that
    are `absent` count as missing.
    """
    drop = check_choice(missing, "missing", "raise", "drop") == "drop"
    given, covariance, variances = as_covariance(cov)
    if FITTED in covariance._needs and not iterating:
        raise ValueError(
            "ScalePower without a column follows the fitted mean, which only fit, "
            "from_formula and curve_fit find; name a column of covariates instead"
        )
    table = read_rows(Arguments(y, X, t, yerr, groups, covariates), covariance, earlier)
    columns, components = table.columns, covariance._components
    if variances is not None:
        columns["cov"] = variances
    if absent is not None:
        columns["x"] = np.where(absent, np.nan, 0)
    size = covariance._size if isinstance(covariance, Stored) else None
    n, index = line_up(table, stored=None if cov is covariance else cov, size=size)
    if X is None:
        columns["X"] = np.empty((n, components, 0) if components else (n, 0))
    if owned := sum(map(_SIZE, columns.values())) <= _SMALL:
        for name, column in columns.items():
            columns[name] = column.copy()

    if t is None and variances is None and size is None:
        own_index = row_index(y) if index is None else index
        warn_of_row_numbers(own_index, columns.get("groups"), covariance)
    if drop and not components and "y" in columns and columns["y"].ndim == 2:
        warn_of_shared_gaps(columns["y"])
    labels = _labels(table, covariance, n=n, index=index)
    unsorted = _points(table, n, ordering=ordering, threads=threads)
    if n > _SLOW_GROUPS and groups is not None:
        points = interruptible(
            lambda: arrange(unsorted, columns, labels, drop=drop, sort=sort), True
        )
    else:
        points = arrange(unsorted, columns, labels, drop=drop, sort=sort)
    problem = _bound_problem(table, given, covariance, points=points, labels=labels, owned=owned)
    if Kind.LATTICE in problem.noise.original.kinds and not earlier:
        warn_of_short_steps(problem.noise.original, problem.points)
    return problem
