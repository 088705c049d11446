"""The rows at which to predict, checked against those of the fit."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._convert.arrays import as_finite, label_key
from .._convert.containers import in_order, is_pandas, shared_index, table_names
from .._convert.times import Times
from .._covariance.continuous import White
from .._covariance.covariates import FITTED, attach
from .._covariance.points import Points
from .._runtime.records import replace
from .._runtime.types import Array
from . import rows
from .arguments import design_rows, response_rows
from .curves import Curve
from .diffuse import start_columns
from .formulas import Transform, pick
from .labels import Labels
from .problem import Problem
from .stages import Arguments, Earlier, Table, line_up, read_rows
from .tables import as_table


class NewRows(NamedTuple):
    points: Points  # in the caller's order
    X: Array
    labels: Labels
    offset: Any = 0.0  # of a curve: what its mean (n, 1) has beyond the linear one


def _kinds(labels: Iterable[object]) -> set[type]:
    """Return the types among some labels, with all numbers as one."""
    return {float if isinstance(label, numbers.Real) else type(label) for label in labels}


def _group_codes(table: Table, known: Array | None) -> Array | None:
    """Return the fit's own code for each row's group, and new codes for unseen ones."""
    if known is None:
        if table.group_labels is not None:
            raise ValueError("the fit had no groups; leave groups out")
        return None
    if table.group_labels is None:
        raise ValueError("the fit had groups; pass groups= to say which each new row belongs to")
    codes, new_labels = table.columns["groups"], table.group_labels
    rows.refuse_bad_values({"groups": codes})
    code_of = {label_key(label): code for code, label in enumerate(known)}
    labels = [label_key(label) for label in new_labels]
    old_kinds, new_kinds = _kinds(code_of), _kinds(labels)
    spelled_alike = {str(x) for x in labels} & {str(x) for x in code_of}
    # Labels such as 1 and "1", or a date and its text, are surely meant as the same group.
    if not old_kinds & new_kinds and (spelled_alike or np.datetime64 in old_kinds | new_kinds):
        raise TypeError(
            f"groups holds labels like {labels[0]!r}, but the fit had {known[0]!r}; use one kind"
        )
    return np.array([code_of.setdefault(x, len(code_of)) for x in labels], float)[codes.astype(int)]


def _from_table(transform: Transform, labels: Labels, given: Arguments) -> Arguments:
    """Return the arguments that a table stands for after a formula. It may be the design itself."""
    table = given.X
    if is_pandas(table, "Series") and not is_pandas(table.index, "RangeIndex"):
        table = table.to_frame().T.infer_objects()
    if table_names(table) is None:
        return given
    columns, index = as_table(table)
    is_design = table_names(table) == labels.x_names and not set(transform.units) <= set(columns)
    t = pick(columns, transform.t if given.t is None else given.t, "t_new")
    groups = pick(columns, transform.groups if given.groups is None else given.groups, "groups")
    X = table if is_design else transform.design(columns, index)
    covariates = columns if given.covariates is None else given.covariates
    return given._replace(
        X=X if labels.x_names else None, t=t, groups=groups, covariates=covariates
    )


def design_of(R: Any, transform: Transform | None, labels: Labels) -> Any:
    """Return the design of a table of a formula's variables; other contrasts stay as they are."""
    if transform is None or (names := table_names(R)) is None:
        return R
    variables, coefficients = {*transform.units, *transform.lost}, set(labels.x_names or ())
    if set(names) <= coefficients and (set(names) != variables or set(names) == coefficients):
        return R
    return transform.design(*as_table(R)) if variables & set(names) or not variables else R


def _new_design(problem: Problem, design: Array | None, count: int) -> Array:
    labels = problem.labels
    p = problem.X.shape[1] - labels.diffuse
    if labels.own and labels.components:  # each component has its own copy of the columns
        p //= labels.components
    if design is None and not p:
        return np.empty((count, labels.components, 0) if labels.components else (count, 0))
    if design is None:
        raise TypeError(f"X_new is None, but the fit had a design; give its {p} columns")
    if count == 1 and design.shape == (p, 1):
        design = design.T
    if design.shape[-1] != p or (design.ndim == 3) != bool(labels.components and not labels.own):
        raise ValueError(f"X_new has shape {design.shape}; give it the {p} columns and axes of X")
    return design


def _read_new_rows(problem: Problem, given: Arguments) -> tuple[Table, Times]:
    """Columns are matched by name, one position may be a vector, and t may be left out."""
    old, labels, X, t = problem.points, problem.labels, given.X, given.t
    if t is None and (X is None or not all(leaf._is_timeless for leaf in problem.cov._leaves())):
        raise TypeError("t_new is None; pass the new times, or row numbers if the fit had t=None")
    names = [*(labels.t_names or [0]), *(table_names(t) or ())]
    if old.dim > 1 and all(isinstance(name, str) for name in names):
        t = in_order(t, labels.t_names, "t_new")
    given = given._replace(X=in_order(X, labels.x_names, "X_new"), t=t)
    table = read_rows(given, problem.cov, Earlier(labels, old.clock, "_new"))
    times, design = table.times, table.columns.get("X_new")
    if times is None:
        last = np.repeat(old.times[-1:], len(table.columns["X_new"]), axis=0)
        times = Times(last, None, old.clock.kind)
    if old.dim > 1 and times.high.shape == (old.dim,):
        times = times._replace(high=times.high[None].astype(float))
    table.columns.update(X_new=_new_design(problem, design, len(times.high)), t_new=times.high)
    return table, times


def prepare_new(
    problem: Problem,
    given: Arguments,
    *,
    transform: Transform | None,
    curve: Curve | None,
    params: Array,
    only_mean: bool = False,
) -> NewRows:
    """Take the rows to predict at through the first `stages`, and bind them as the fit's were.

    For `only_mean`, the points are stand-ins of which only the number counts.
    """
    old, labels, needs = problem.points, problem.labels, problem.cov._needs
    x, offset = given.X, np.zeros(())
    if curve is not None:
        design, offset = curve.linearised(x)
        design = design if labels.components else design.reshape(len(design), -1)
        given = given._replace(X=design if design.shape[-1] else None)
    if transform is not None:
        named = transform._replace(t=None, groups=None) if only_mean else transform
        given = _from_table(named, labels, given)
    if only_mean:
        problem, needs = replace(problem, cov=White(1.0)), []
    table, times = _read_new_rows(problem, given)
    group = None if only_mean else _group_codes(table, labels.groups)
    n, index = line_up(table)
    for name, column in table.columns.items():
        as_finite(column, name, old.threads)
    unset: dict[str, Any] = dict.fromkeys(("component", "site", "rows", "covariates"))
    points = replace(old, n=n, t=times.high, low=times.low, group=group, **unset)
    if points.dim != old.dim:
        raise ValueError(f"t_new has {points.dim} columns, but t had {old.dim}; give the same")
    if labels.components:
        points = points.with_components(np.ones((n, labels.components), dtype=bool))
    design = design_rows(table.columns["X_new"], points, labels.components)
    if curve is not None:
        if len(offset) != n:
            raise ValueError(f"f gives {len(offset)} rows for the new x, but t_new has {n}")
        offset, given = response_rows(offset, points), given._replace(X=x)
        index = shared_index(x=x, t_new=given.t) if is_pandas(x, "Series", "DataFrame") else index
    if needs:
        points = attach(needs, points, table.covariates, old, labels.seen)
        if FITTED in needs and points.covariates:
            points.covariates[FITTED] = (design @ params[labels.diffuse :] + offset)[:, 0]
        design = np.hstack([start_columns(problem.cov, points, old), design])
    elif labels.diffuse:
        design = np.hstack([np.zeros((len(design), labels.diffuse)), design])
    if index is None and is_pandas(given.t, "Index"):
        index = given.t
    pandas = is_pandas(given.X, "Series", "DataFrame") or (given.X is None and labels.pandas)
    return NewRows(points, design, labels._replace(total=n, index=index, pandas=pandas), offset)
