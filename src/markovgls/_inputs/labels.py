"""The way back: from internal arrays to the caller's order, shapes and labels."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from .._convert.units import for_pickle
from .._covariance.points import Points
from .._runtime.types import Array, Labelled


def read_only(array: Array) -> Array:
    view = array.view()
    view.setflags(write=False)
    return view


@functools.lru_cache(maxsize=64)
def _index_of(names: tuple[str, ...]) -> Any:
    import pandas

    return pandas.Index(names)


def as_index(labels: Any) -> Any:
    """Return what pandas takes as an index. One of text is far quicker to copy than to build."""
    is_text = type(labels) is list and labels and all(type(label) is str for label in labels)
    return _index_of(tuple(labels)).copy(deep=True) if is_text else labels


def to_caller_order(values: Array, points: Points) -> Array:
    if points.rows is None:
        return values
    if points.component is None:
        return values[np.argsort(points.rows, kind="stable")]
    return values[np.lexsort((points.component, points.rows))]


class Labels(NamedTuple):
    total: int  # rows before any were dropped
    flat: bool = True  # y was one-dimensional
    components: int | None = None  # of a vector field
    own: bool = False  # each component has its own coefficients
    pandas: bool = False
    index: Any = None
    x_names: list[Any] | None = None
    y_names: list[Any] | None = None
    groups: Array | None = None  # the label of each group code
    diffuse: int = 0  # leading columns of the internal design that stand for a diffuse start
    t_names: list[Any] | None = None
    units: dict[Any, Any] | None = None  # of y, X and covariates, where they came with any
    seen: dict[Any, list[Any]] | None = None  # the label of each code, for labelled covariates
    coordinate: Any = None  # along the rows of a design that is an xarray

    def state(self) -> dict[str, Any]:
        """Return plain values to store, under names that later releases must keep reading."""
        units = self.units and {key: for_pickle(unit) for key, unit in self.units.items()}
        fields = self._replace(units=units)._asdict()
        return {"hidden" if name == "diffuse" else name: x for name, x in fields.items()}

    @staticmethod
    def from_state(state: dict[str, Any]) -> Labels:
        return Labels(**{"diffuse" if name == "hidden" else name: x for name, x in state.items()})

    @property
    def column_names(self) -> dict[str, list[Any] | None]:
        return {"y": self.y_names, "X": self.x_names, "t": self.t_names}

    def coefficient_names(self, count: int) -> list[Any]:
        """One name for each column of the internal design."""
        if not self.own:
            return self.x_names or [f"x{i}" for i in range(count)]
        assert self.components
        columns = self._replace(own=False).coefficient_names(count // self.components)
        return [f"{x}:{y}" for x in columns for y in self.response_names(self.components)]

    def response_names(self, count: int) -> list[Any]:
        return self.y_names or (["y"] if self.flat else [f"y{i}" for i in range(count)])

    def wrap(self, values: Array, index: Any, columns: Any = None) -> Labelled:
        if not self.pandas:
            return read_only(values)
        import pandas

        if values.ndim == 1:
            return pandas.Series(values, as_index(index), copy=True)
        columns = as_index(columns or self.y_names)
        return pandas.DataFrame(values, as_index(index), columns, copy=True)

    def by_coefficient(self, values: Array) -> Labelled:
        """From (p, k)."""
        if self.own:
            values = values.reshape(-1, self.components or 1)
        elif self.flat or self.components:
            values = values[:, 0]
        names = self._replace(own=False).coefficient_names(len(values)) if self.pandas else None
        return self.wrap(values, names)

    def by_coefficient_rows(self, values: Array, columns: Any = None) -> Labelled:
        """From (k, p, c). Labelled, several responses are stacked under a two-level index."""
        single = self.flat or self.components
        if not self.pandas:
            return values[0] if single else values
        import pandas

        names = self.coefficient_names(values.shape[1])
        responses = self.response_names(len(values))
        index = names if single else pandas.MultiIndex.from_product([responses, names])
        return self.wrap(values.reshape(-1, values.shape[2]), index, columns or names)

    def by_response(self, values: Array) -> Labelled:
        """From (k,)."""
        return float(values[0]) if self.flat or self.components else self.wrap(values, self.y_names)

    def by_row(self, values: Array, points: Points) -> Labelled:
        """From (n, k) in the order of `points`. Missing components of a vector field are NaN."""
        if self.components:
            table = np.full((self.total, self.components), np.nan)
            table[points.row_numbers, points.component] = values[:, 0]
            return self.wrap(table, self.index)
        values = to_caller_order(values, points)
        index = self.index
        if self.pandas and points.n < self.total:
            kept = np.sort(points.row_numbers)
            index = kept if index is None else index[kept]
        return self.wrap(values[:, 0] if self.flat else values, index)
