"""A user's function for the mean: its parameters, its values and its Jacobian."""

from __future__ import annotations

import contextlib
import inspect
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .._convert.arrays import as_floats
from .._convert.containers import table_names
from .._convert.units import convert_columns, for_pickle, units_of
from .._runtime.errors import call_user
from .._runtime.records import replace
from .._runtime.types import Array

_EPSILON = float(np.finfo(float).eps)
_FIRST_STEP = 1e-5  # of a parameter's size, or of 1 if it starts at zero
_GOOD_ERROR = 1e-8  # of a column of the Jacobian, at which the search for its step ends
_USABLE_ERROR = 0.1  # below it, a step that does no better ends the search in that direction
_STEP_RATIO, _MOST_STEPS = 30.0, 12  # between the steps that are tried, and how many each way
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def argument_names(f: Callable[..., Any], count: int | None) -> list[str]:
    """Return the names of f's first `count` arguments after x; by default, all that it names."""
    try:
        parameters = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):  # a compiled function need not have a signature
        parameters = [inspect.Parameter("params", inspect.Parameter.VAR_POSITIONAL)]
    named = [p for p in parameters if p.kind in _POSITIONAL][1:]
    rest = [p.name for p in parameters if p.kind is inspect.Parameter.VAR_POSITIONAL]
    count = len(named) if count is None else count
    needed = sum(p.default is inspect.Parameter.empty for p in named)
    if count < max(needed, 1) or (count > len(named) and not rest):
        raise ValueError(
            f"p0 has {count} values, but f takes {[p.name for p in named]} after x; give a "
            "starting value for each"
        )
    return [p.name for p in named[:count]] + [f"{rest[0]}[{i}]" for i in range(count - len(named))]


def as_argument(x: Any) -> Any:
    """Return what f gets: floats for a list or an array of real numbers, and else x itself."""
    if type(x) in (list, tuple, np.ndarray, np.ma.MaskedArray) and table_names(x) is None:
        with contextlib.suppress(TypeError, ValueError):
            view = as_floats(x, "x").view()
            view.flags.writeable = False
            return view
    return x


def _pickled(f: object, jac: object) -> bytes:
    """Return the pickle of both, with None for what is lost. Differences can stand in for jac."""
    for pair in ((f, jac), (f, None)):
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            return pickle.dumps(pair)
    return pickle.dumps((None, None))


class _Difference(NamedTuple):
    error: float  # relative, from the function's bending or from rounding; inf if it failed
    step: float
    slopes: Array | None
    is_too_long: bool


@dataclass(frozen=True, eq=False)
class Curve:
    """The function at one point of its parameters."""

    f: Any  # None if it was lost in a pickle
    jac: Any
    names: list[str]
    values: Array
    low: Array
    high: Array
    is_fixed: Array
    is_at_bound: Array  # those that a bound holds
    steps: Array  # of the last differences
    unit: Any = None  # of y

    @property
    def is_free(self) -> Array:
        return ~(self.is_fixed | self.is_at_bound)

    def at(self, values: Array) -> Curve:
        return replace(self, values=values)

    def state(self) -> dict[str, Any]:
        """Return what to pickle. If f cannot be, the copy still serves but for new rows."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        functions = _pickled(state.pop("f"), state.pop("jac"))
        return state | {"functions": functions, "unit": for_pickle(self.unit)}

    @staticmethod
    def from_state(state: dict[str, Any]) -> Curve:
        state = dict(state)
        try:
            f, jac = pickle.loads(state.pop("functions"))
        except (AttributeError, ImportError):
            f = jac = None
        return Curve(f, jac, **state)

    def __call__(self, x: Any, values: Array | None = None) -> Array:
        if self.f is None:
            raise ValueError(
                "f was lost when this result was pickled; define it at the top of a module that "
                "can be imported, and fit again"
            )
        with np.errstate(all="ignore"):
            mean = call_user(self.f, x, *(self.values if values is None else values))
        numbers = np.array(as_floats(mean, "the value of f"))  # f may write to its buffer again
        return convert_columns(numbers, units_of(mean), self.unit, "the value of f")

    def _moved(self, x: Any, i: int, value: float) -> Array:
        values = self.values.copy()
        values[i] = value
        return self(x, values)

    def of_shape(self, x: Any, shape: tuple[int, ...]) -> Array:
        if (mean := self(x)).shape != shape:
            raise ValueError(f"f must return the shape of y, {shape}, but returned {mean.shape}")
        return mean

    def _difference(self, x: Any, mean: Array, i: int, step: float, rows: Any) -> _Difference:
        """Return a central difference, or one of the same order beside a bound or a NaN."""
        value = float(self.values[i])
        step = (value + max(step, 4 * math.ulp(value))) - value
        for shift in (0, 1, -1):
            places = [value + step * (shift + j) for j in (-1, 0, 1)]
            if places[0] < self.low[i] or places[2] > self.high[i]:
                continue
            down, middle, up = (
                mean if j == 1 - shift else self._moved(x, i, place)
                for j, place in enumerate(places)
            )
            change, bend = up - down, (up - middle) + (down - middle)
            size, bent, level = (np.abs(a[rows]).max() for a in (change, bend, mean))
            if math.isfinite(size + bent):
                rounding = _EPSILON * level
                error = max((bent / size) ** 2, rounding / size) if size else 1.0
                slopes = (change / 2 - shift * bend if shift else change / 2) / step
                return _Difference(error, step, slopes, bent * bent > rounding * size)
        return _Difference(math.inf, step, None, True)

    def _column(self, x: Any, mean: Array, i: int, rows: Any) -> _Difference:
        """Return the best difference in one parameter, whose size says little of a good step."""
        best = self._difference(x, mean, i, self.steps[i], rows)
        first = 1 / _STEP_RATIO if best.is_too_long else _STEP_RATIO
        for ratio in (first, 1 / first):
            step = best.step
            for _ in range(_MOST_STEPS):
                if best.error <= _GOOD_ERROR:
                    return best
                other = self._difference(x, mean, i, step := step * ratio, rows)
                if other.error < best.error:
                    best = other
                elif best.error < _USABLE_ERROR:
                    break
        return best

    def jacobian(self, x: Any, mean: Array, rows: Any = ...) -> tuple[Array, Curve, float]:
        """Return the Jacobian, the curve with the steps that it took, and its relative error.

        Fixed parameters have no column. Only the `rows` of the mean need to be finite.
        """
        wanted = np.flatnonzero(~self.is_fixed)
        if self.jac is not None:
            with np.errstate(all="ignore"):
                whole = as_floats(call_user(self.jac, x, *self.values), "the value of jac")
            if whole.shape != (shape := (*mean.shape, len(self.values))):
                raise ValueError(f"jac must return shape {shape}, but returned {whole.shape}")
            return whole[..., wanted], self, 0.0
        columns, steps, error = np.empty((len(wanted), *mean.shape)), self.steps.copy(), 0.0
        with np.errstate(all="ignore"):
            for column, i in zip(columns, wanted.tolist(), strict=True):
                best = self._column(x, mean, i, rows)
                column[:] = np.nan if best.slopes is None else best.slopes
                steps[i], error = best.step, max(error, best.error)
        return np.moveaxis(columns, 0, -1), replace(self, steps=steps), error

    def linearised(self, x: Any) -> tuple[Array, Array]:
        """Return the design at new rows, and what the mean there has beyond the linear one."""
        mean = np.atleast_1d(self(x := as_argument(x)))
        if not np.isfinite(mean).all():
            row = np.argwhere(~np.isfinite(mean))[0, 0]
            raise ValueError(f"f is not finite in row {row} of the new x; leave that row out")
        design = self.jacobian(x, mean)[0][..., self.is_free[~self.is_fixed]]
        return design, mean - design @ self.values[self.is_free]


def first_steps(values: Array) -> Array:
    return _FIRST_STEP * np.where(values == 0, 1.0, np.abs(values))
