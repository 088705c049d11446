"""What formulaic may read of a table and of the caller's names, and a record of what it read."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._runtime.errors import optional_module


class Recorded(Mapping[Any, Any]):
    """Values that are prepared when they are first read."""

    def __init__(self, source: Mapping[Any, Any], prepare: Callable[[Any], Any]) -> None:
        self._source, self._prepare = source, prepare
        self.read: dict[Any, Any] = {}
        self.failure: Exception | None = None  # which formulaic would wrap in its own

    def __contains__(self, name: object) -> bool:
        return name in self._source

    def __iter__(self) -> Iterator[Any]:
        return iter(self._source)

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, name: Any) -> Any:
        if name not in self.read:
            if name not in self._source:
                raise KeyError(name)
            try:
                self.read[name] = self._prepare(name)
            except (TypeError, ValueError) as error:
                self.failure = error
                raise
        return self.read[name]


def _without_unused_levels(factor: Any, dropped: Sequence[int]) -> Any:
    """A categorical would get a column for each of its levels, whether a row has it or not."""
    values = factor.values.__wrapped__
    if getattr(getattr(values, "dtype", None), "name", "") != "category":
        return factor
    values = optional_module("pandas", "formula").Series(values, copy=True)
    values.iloc[list(dropped)] = None
    wrap = optional_module("formulaic", "formula").FactorValues
    return factor.replace(values=wrap(values.cat.remove_unused_categories(), factor.metadata))


@functools.cache
def _materializer_class() -> Any:
    base: Any = optional_module("formulaic.materializers", "formula").PandasMaterializer

    class Materializer(base):
        """It reads `Recorded` columns in place of a whole frame."""

        INTERFACE_EXPLICIT_OVERRIDES = False
        count_rows: Callable[[], int]

        def _init(self) -> None:
            pass

        @property
        def nrows(self) -> int:
            return self.count_rows()

        def _combine_columns(self, cols: Any, spec: Any, drop_rows: Sequence[int]) -> Any:
            if not cols:
                return np.empty((self.nrows - len(drop_rows), 0))
            return super()._combine_columns(cols, spec, drop_rows)

        def _encode_evaled_factor(
            self, factor: Any, spec: Any, drop_rows: Sequence[int], reduced_rank: bool = False
        ) -> Any:
            factor = _without_unused_levels(factor, drop_rows)
            return super()._encode_evaled_factor(factor, spec, drop_rows, reduced_rank)

    return Materializer


def materializer(
    columns: Recorded, context: Mapping[str, Any], count_rows: Callable[[], int]
) -> Any:
    """Return formulaic's evaluator of terms. The rows are counted once their columns are read."""
    evaluator = _materializer_class()(columns, context=context)
    evaluator.context, evaluator.count_rows = context, count_rows
    return evaluator


def evaluate(evaluator: Any, spec: Any, dropped: set[int]) -> Any:
    """Return the matrix of one side on the rows that are left, and add its gaps to `dropped`."""
    try:
        spec = spec.update(output="numpy", na_action="drop")
        return evaluator.get_model_matrix(spec, drop_rows=dropped)
    except optional_module("formulaic.errors", "formula").FactorEvaluationError:
        for layer in (evaluator.data, evaluator.context):
            if (failure := getattr(layer, "failure", None)) is not None:
                raise failure from None
        raise
