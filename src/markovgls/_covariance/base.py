"""The base class of covariances, and their sums and products."""

from __future__ import annotations

import functools
import math
import numbers
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._convert.arrays import as_finite, as_floats, check_symmetric
from .._convert.clock import ELAPSED, MONTHS, OPEN, PLAIN, Clock
from .._convert.options import check_positive
from .._convert.spans import DAY, as_span, in_months, is_duration, magnitude
from .._convert.times import Times
from .._convert.units import unit_of
from .._runtime.cached import cached_property
from .._runtime.float_errors import guarded
from .._runtime.records import replace
from .._runtime.types import Array, Columnar, TimesLike
from .._state.blocks import Recipe
from .coordinates import Coordinates, Sample
from .covariates import Need, attach, read_covariates
from .domains import Domain, Role
from .noise import Noise
from .point_checks import check_points
from .points import Points
from .terms import Expansion, Kind, Terms, multiply, scaled

_SHORTEST_SPAN = 1e-300  # whose inverse is finite
_MARGIN = 4.0  # by which a fit that a search keeps is finer than it has to be


class Parameter(NamedTuple):
    leaf: int  # which leaf of the tree, from the left
    key: str  # its name there
    value: Any
    domain: Domain


class Request(NamedTuple):
    """What a covariance is told when it is asked for its hidden state."""

    points: Points
    tolerance: float  # the relative error that fitted exponentials may give K
    gain: Callable[[], Any]  # that error, for each set, if the unit shape's matrix is off by one
    free: Array  # which parameters need a slope, and may move by a thousandth
    varying: Array  # those, and the ones that differ between the sets
    endless: bool = False  # other points will follow, and must find the same states
    even_step: float = 0.0  # if not zero, all steps are this long, and only A, h and P h are read
    has_margin: bool = False  # a fit should hold some way off too, since a search will keep it

    def allowed(self, gains: Array) -> float:
        """Return the misfit that keeps the tolerance at the greatest of some gains."""
        margin = _MARGIN if self.has_margin else 1.0
        return float(self.tolerance / (margin * gains.max() + 1e-300))


@functools.lru_cache(maxsize=256)
def _prefixes(classes: tuple[type, ...]) -> list[str]:
    """Return what the names of each leaf's parameters begin with, such as "matern2."."""
    titles = [own.__name__.lower().strip("_") for own in classes]
    return [
        f"{title}{titles[: i + 1].count(title) if titles.count(title) > 1 else ''}."
        for i, title in enumerate(titles)
    ]


@guarded
class Covariance:
    """The base class of all covariances; not for subclassing.

    Covariances are immutable and picklable, and compose with ``a + b``, ``a * b`` and ``2.0 * a``.
    """

    __array_ufunc__ = None  # so that a NumPy number times a covariance comes to __rmul__

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("covariances are immutable; use with_parameters to get a changed copy")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("covariances are immutable")

    def __add__(self, other: Covariance) -> Covariance:
        return Sum(self, other) if isinstance(other, Covariance) else NotImplemented

    def __radd__(self, other: int) -> Covariance:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, other: Covariance | float) -> Covariance:
        if isinstance(other, Covariance):
            return Product(self, other)
        if isinstance(other, numbers.Real):
            return self._scaled(check_positive(other, "the factor of a covariance", zero=True))
        return NotImplemented

    def __rmul__(self, other: float) -> Covariance:
        return self.__mul__(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Covariance) or type(other) is not type(self):
            return False
        return len(self._arguments()) == len(other._arguments()) and all(
            np.array_equal(a, b) if isinstance(a, np.ndarray) else type(a) is type(b) and a == b
            for a, b in zip(self._arguments(), other._arguments(), strict=True)
        )

    def __hash__(self) -> int:
        return hash((type(self), *(a for a in self._arguments() if isinstance(a, float))))

    def matrix(self, t: TimesLike, *, covariates: Columnar | None = None) -> Array:
        """The dense covariance matrix K at the times (n,) or positions (n, k) `t`.

        For a vector field, entry ``[i * d + a, j * d + b]`` relates component a at ``t[i]`` to
        component b at ``t[j]``.

        Parameters
        ----------
        t : (n,) times or (n, k) positions
        covariates : table, optional
            Needed if the covariance names columns.

        Returns
        -------
        (n, n) array, or (n d, n d) for a vector field
        """
        times, clock = self._read_times(t, "t")
        if not len(as_finite(times.high, "t")):
            raise ValueError("t has no rows; pass at least one")
        points = Points(len(times.high), times.high, times.low, clock)
        columns = read_covariates(self._needs, covariates)
        for name, (values, _) in columns.items():
            if len(as_finite(values, f"the column {name[0]!r}")) != points.n:
                raise ValueError(f"t has {points.n} rows but covariates has {len(values)}")
        if self._components:
            points = points.with_components(np.ones((points.n, self._components), dtype=bool))
        cov, points = self._with_columns(points, columns)
        return cov._at(points, None, len(times.high))[1].matrix()

    def _with_columns(self, points: Points, columns: dict[Any, Any]) -> tuple[Covariance, Points]:
        """Knowing its levels, and the points with what it needs of the columns."""
        levels = {
            name: tuple(labels[i] for i in np.unique(values[points.row_numbers]).astype(int))
            for (name, _), (values, labels) in columns.items()
            if labels is not None
        }
        cov = self._rebuilt(leaf._with_levels(levels) for leaf in self._leaves())
        return cov, attach(cov._bound(points.clock, points.dim)._needs, points, columns)

    def _at(self, points: Points, yerr: Array | None, total: int) -> tuple[Covariance, Noise]:
        """Bound to points, which are some of `total` rows, and checked against them."""
        bound = self._bound(points.clock, points.dim)
        expansion = bound._expansion
        if Kind.SAME_SITE in expansion.kinds and points.site is None:
            points = replace(points, site=np.arange(points.n))
        check_points(expansion, points)
        if not expansion.compiled:
            for leaf in bound._leaves():
                leaf._check_rows(points, total)
        noise = Noise(expansion, points, yerr, cov=bound)
        if Kind.PAIR_FUNCTION in expansion.kinds and any(x._foreign for x in bound._leaves()):
            spread = np.linspace(0, points.n, 8, dtype=int)
            sample = np.unique(np.r_[0:8, spread].clip(0, points.n - 1))
            check_symmetric(noise.pairs(sample[:, None], sample), "the covariance function")
        return bound, noise

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that can be estimated, by names such as ``"matern.length"``."""
        return {name: parameter.value for name, parameter in self._parameters.items()}

    def with_parameters(self, values: Mapping[str, Any]) -> Covariance:
        """A copy in which the named `parameters` have new values.

        Parameters
        ----------
        values : dict of name to float or timedelta

        Returns
        -------
        Covariance
        """
        changes: list[dict[str, Any]] = [{} for _ in self._leaves()]
        for name, value in values.items():
            parameter = self._parameter(name)
            changes[parameter.leaf][parameter.key] = value
        leaves = zip(self._leaves(), changes, strict=True)
        return self._rebuilt(leaf._changed(change) if change else leaf for leaf, change in leaves)

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        prefixes = _prefixes(tuple(map(type, leaves := self._leaves())))
        return {
            prefix + key: Parameter(number, key, value, domain)
            for number, (leaf, prefix) in enumerate(zip(leaves, prefixes, strict=True))
            for key, (value, domain) in leaf._values().items()
        }

    @cached_property
    def _correlated(self) -> frozenset[int]:
        """The leaves that are not white noise."""
        return frozenset(i for i, leaf in enumerate(self._leaves()) if not leaf._white)

    @cached_property
    def _for_clock(self) -> tuple[str, list[Any]]:
        """How its steps ask for dates to be counted, and the times at which its terms start."""
        steps: list[Any] = [getattr(leaf, "step", None) for leaf in self._leaves()]
        starts = [x for leaf in self._leaves() if (x := getattr(leaf, "start", None)) is not None]
        if any(map(in_months, steps)):
            return MONTHS, starts
        has_days = any(is_duration(step) and magnitude(step) % DAY == 0 for step in steps)
        return OPEN if has_days else ELAPSED, starts

    def _read_times(self, t: Any, name: str) -> tuple[Times, Clock]:
        return Clock.choose(t, name, *self._for_clock)

    @cached_property
    def _longest_cycle(self) -> float:
        """The longest period or season of a bound covariance, or zero."""
        return max(leaf._cycle() for leaf in self._leaves())

    @cached_property
    def _unknown_starts(self) -> int:
        """The starting values that its differences leave open, in each group."""
        return sum(leaf._diffuse for leaf in self._leaves())

    @cached_property
    def _needs(self) -> list[Need]:
        """The per-row values that it reads beside the times."""
        return list(dict.fromkeys(need for leaf in self._leaves() for need in leaf._own_needs()))

    @cached_property
    def _models(self) -> dict[Any, Any]:
        """Its state models, where they do not depend on the points."""
        return {}

    @cached_property
    def _vector(self) -> Array:
        """The parameters of a bound covariance, as one set (1, parameters)."""
        return np.array([[x for leaf in self._leaves() for x, _ in leaf._values().values()]], float)

    @cached_property
    def _columns(self) -> list[tuple[slice, int]]:
        """Where each leaf's parameters are in that vector, and its variance or -1."""
        columns, start = [], 0
        for leaf in self._leaves():
            keys = leaf._values()
            stop = start + len(keys) - ("variance" in keys)
            columns.append((slice(start, stop), stop if "variance" in keys else -1))
            start += len(keys)
        return columns

    def _parameter(self, name: str) -> Parameter:
        if name not in self._parameters:
            raise ValueError(
                f"the covariance has no parameter {name!r}; choose from {list(self._parameters)}"
            )
        return self._parameters[name]

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self._terms())

    @cached_property
    def _for_plain_series(self) -> Covariance | None:
        twin = self._rebuilt(leaf._in_numbers(PLAIN, 1) for leaf in self._leaves())
        return None if twin is self else twin

    def _bound(self, clock: Clock, dim: int) -> Covariance:
        """Checked against the times, with its spans and starts in the numbers of their clock."""
        if not clock.kind and clock.unit is None and dim == 1:
            return self._for_plain_series or self
        return self._rebuilt(leaf._in_numbers(clock, dim) for leaf in self._leaves())

    @property
    def _components(self) -> int | None:
        """The d of a vector field."""
        return None

    def _differenced(self) -> tuple[list[int], Covariance]:
        """Return the lags of the differences that make it stationary, and the model of those."""
        return [], self

    def _arguments(self) -> tuple[Any, ...]:
        """The public constructor's arguments, from which pickles and `repr` are made."""
        raise NotImplementedError

    def _terms(self) -> Terms:
        raise NotImplementedError

    def _derivative(self, leaf: int, key: str) -> Terms:
        raise NotImplementedError

    def _scaled(self, factor: float) -> Covariance:
        raise NotImplementedError

    def _leaves(self) -> list[Leaf]:
        raise NotImplementedError

    def _rebuilt(self, leaves: Iterator[Leaf]) -> Covariance:
        raise NotImplementedError


def _literal(value: Any) -> str:
    if unit_of(value) is not None:
        return str(value)
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if isinstance(value, tuple):
        return f"({', '.join(map(_literal, value))}{',' if len(value) == 1 else ''})"
    if isinstance(value, (np.timedelta64, np.datetime64)):
        return repr(value).replace("numpy.", "np.")
    if callable(value):
        return getattr(value, "__name__", repr(value))
    return "float('inf')" if value == math.inf else repr(value)


class Leaf(Covariance):
    """A covariance that is neither a sum nor a product."""

    _fields: tuple[str, ...]  # the constructor's arguments, in order
    _domains: ClassVar[dict[str, Domain]] = {}  # of those that can be estimated
    _spans: ClassVar[tuple[str, ...]] = ()  # those in units of time
    _most_axes: ClassVar[float] = math.inf  # it is positive definite in so many dimensions
    _diffuse = 0  # unknown starting values, which become columns of the design
    _white: ClassVar[bool] = False
    _time_invariant = False  # its state does not change with time
    _foreign = False  # it calls a function of the user, whose symmetry must be checked
    _carried: tuple[str, ...] = ()  # private attributes that its changed copies keep
    _is_refitted = False  # new values of its parameters need a new fit of exponentials
    variance: Any

    def __repr__(self) -> str:
        pairs = zip(self._fields, self._arguments(), strict=True)
        return f"{type(self).__name__}({', '.join(f'{k}={_literal(v)}' for k, v in pairs)})"

    def _arguments(self) -> tuple[Any, ...]:
        return tuple([getattr(self, field) for field in self._fields])

    def _replaced(self, **values: Any) -> Self:
        """Return a copy with other arguments of its constructor, or other `_carried` values."""
        carried = {name: values.pop(name, getattr(self, name)) for name in self._carried}
        copy = type(self)(**dict(zip(self._fields, self._arguments(), strict=True)) | values)
        vars(copy).update(carried)
        return copy

    def _values(self) -> dict[str, tuple[Any, Domain]]:
        """Each parameter's value and domain."""
        declared = {}
        for field, domain in self._domains.items():
            value = getattr(self, field)
            if isinstance(value, tuple):
                entries = ((i, v) for i, v in enumerate(value) if _is_used(v))
                declared.update({f"{field}[{i}]": (v, domain) for i, v in entries})
            else:
                declared[field] = (value, domain)
        return declared

    def _changed(self, changes: dict[str, Any]) -> Self:
        values: dict[str, Any] = {}
        for key, value in changes.items():
            field, index = split_key(key)
            old = getattr(self, field)
            if index:
                entries = list(values.get(field, old))
                entries[index[0]] = value
                value = tuple(entries)
            values[field] = value
        return self._replaced(**values)

    def _in_numbers(self, clock: Clock, dim: int) -> Leaf:
        name = type(self).__name__
        numbers: dict[str, Any] = {}
        for field in self._spans:
            value = getattr(self, field)
            if isinstance(value, tuple) and len(value) != dim:
                raise ValueError(
                    f"{field} of {name} has {len(value)} entries, but t has {dim} columns; give "
                    "one number, or one for each column"
                )
            if isinstance(value, tuple):
                spans = (clock.span(x, field, owner=name, axis=i) for i, x in enumerate(value))
                numbers[field] = tuple(spans)
            elif (number := clock.span(value, field, owner=name)) is not value:
                numbers[field] = number
            axes = sum(map(_is_used, value)) if isinstance(value, tuple) else dim
            if axes > self._most_axes:
                raise ValueError(
                    f"{name} is not a valid covariance in {axes} dimensions; use another, or give "
                    f"{field} for each axis, with infinity on those that it should ignore"
                )
        return self._replaced(**numbers) if numbers else self

    @property
    def _is_plain(self) -> bool:
        """Whether any positive numbers are valid parameters."""
        roles = {domain.role for domain in self._domains.values()}
        return bool(roles) and roles <= {Role.VARIANCE, Role.POSITIVE}

    @property
    def _is_timeless(self) -> bool:
        """Whether its matrix is the same at any times."""
        return self._time_invariant or self._white or getattr(self, "by", None) is not None

    def _for_search(self, sample: Sample, loose: set[str]) -> Leaf:
        """Return a leaf with the same matrix, in a form that suits a search.

        `loose` are the keys that are neither fixed nor bounded. Only those may change their names
        and meaning, which `_as_reported` undoes.
        """
        return self

    def _centred(self, sample: Sample) -> Leaf:
        """Return a leaf whose matrix differs by a constant factor, which `_log_excess` gives."""
        return self

    def _log_excess(self, values: Array) -> Any:
        """Return the logarithm of its matrix over that of the user's form, for sets of values."""
        return 0.0

    def _as_reported(self, values: Array) -> Array:
        """Return the user's parameters, for sets of its own. A complex step passes through."""
        return values

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        """Return coordinates for some of the `free` keys. The others get those of their role.

        Keys that are not `loose` have bounds, so each must have a coordinate to itself.
        """
        return []

    @property
    def _has_guesses(self) -> bool:
        return type(self)._guesses is not Leaf._guesses

    def _guesses(self, points: Points, residuals: Array) -> list[dict[str, float]]:
        """Return values that least-squares residuals suggest for some of its parameters."""
        return []

    def _cycle(self) -> float:
        """Return its period or season, which an approximation has to reach, or zero."""
        return 0.0

    def _degenerate(self, values: Array) -> dict[str, tuple[Array, float]]:
        """Return the keys that its state cannot follow at some sets of values.

        With each come those sets, and a distance at which the state follows it again.
        """
        return {}

    def _start_columns(self, points: Points) -> Array:
        """(n, `_diffuse`)."""
        raise NotImplementedError

    def _has_whole_start(self, points: Points) -> bool:
        """Whether each group begins with `_diffuse` adjacent steps, which determine its start."""
        raise NotImplementedError

    def _own_needs(self) -> list[Need]:
        return []

    def _with_levels(self, levels: dict[Any, tuple[Any, ...]]) -> Leaf:
        """With the levels that its column has in the data, if it has none of its own yet."""
        return self

    def _check_rows(self, points: Points, total: int) -> None:
        """Refuse rows at which it is not defined."""

    def _why_singular(self, points: Points, row: int, past: Array) -> str | None:
        """Return a cause and a remedy of its own for a row that the `past` rows determine."""
        return None

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        """Its hidden state at unit variance, if it has one, for sets of the other parameters."""
        return None

    def _peak(self, points: Points, values: Array) -> Any:
        """At unit variance, for each set: about the greatest variance of a row, or more."""
        return 1.0

    def _least(self, points: Points, values: Array) -> Any:
        """Likewise, at most the least variance of a row."""
        return self._floor(points, values)

    def _floor(self, points: Points, values: Array) -> Any:
        """Likewise, at most the least eigenvalue of its matrix."""
        return 0.0

    def _shape(self) -> Terms:
        """The terms at unit variance."""
        raise NotImplementedError

    def _shape_derivative(self, key: str) -> Terms:
        raise NotImplementedError

    def _terms(self) -> Terms:
        return scaled(self._shape(), self.variance)

    def _derivative(self, leaf: int, key: str) -> Terms:
        if key == "variance":
            return self._shape()
        return scaled(self._shape_derivative(key), self.variance)

    def _scaled(self, factor: float) -> Covariance:
        return self._replaced(variance=self.variance * factor)

    def _leaves(self) -> list[Leaf]:
        return [self]

    def _rebuilt(self, leaves: Iterator[Leaf]) -> Covariance:
        return next(leaves)


@functools.lru_cache(maxsize=4096)
def split_key(key: str) -> tuple[str, tuple[int, ...]]:
    """``"ar[1]"`` is ``("ar", (1,))``."""
    field, _, index = key.rstrip("]").partition("[")
    return field, tuple(int(i) for i in index.split(",") if i.isdecimal())


def _is_used(span: object) -> bool:
    """Whether the span of an axis is not the infinity that ignores it."""
    return not isinstance(span, float) or math.isfinite(span)


def check_span(value: Any, name: str) -> Any:
    """A positive number, duration or quantity, or one for each axis (infinity ignores an axis)."""
    if type(value) is float and _SHORTEST_SPAN <= value < math.inf:
        return value
    value = as_span(value, name)
    if is_duration(value) or (unit_of(value) is not None and not np.ndim(value)):
        if not 0 < magnitude(value, name) < math.inf:
            raise ValueError(f"{name} must be positive, not {value}")
        return value
    if isinstance(value, str) or not (isinstance(value, (tuple, list)) or np.ndim(value)):
        number = check_positive(value, name)
        if number < _SHORTEST_SPAN:
            raise ValueError(f"{name}={value} is too small to invert; rescale t")
        return number
    is_ignored = [not is_duration(x) and np.all(as_floats(x, name) == math.inf) for x in value]
    pairs = zip(value, is_ignored, strict=True)
    spans = tuple(math.inf if ignored else check_span(x, name) for x, ignored in pairs)
    if any(isinstance(x, tuple) for x in spans) or all(is_ignored):
        raise ValueError(f"{name} for each axis must be numbers, at least one of them finite")
    return spans


def scales_of(span: Any) -> tuple[float, ...]:
    return tuple(1 / v for v in span) if isinstance(span, tuple) else (1 / span,)


class _Pair(Covariance):
    left: Covariance
    right: Covariance
    _all_leaves: list[Leaf]

    def __init__(self, left: Covariance, right: Covariance) -> None:
        sizes = {left._components, right._components} - {None}
        leaves = left._leaves() + right._leaves()
        if len([leaf for leaf in leaves if leaf._diffuse]) > (1 if isinstance(self, Sum) else 0):
            raise ValueError(
                "an ARIMA with differences can only be added to covariances without any, since its "
                "start is unknown; drop the product, or merge the two into one ARIMA"
            )
        if len(sizes) > 1:
            raise ValueError(f"cannot combine fields with different numbers of components {sizes}")
        self._set(left=left, right=right, _all_leaves=leaves)

    @cached_property
    def _components(self) -> int | None:
        return self.left._components or self.right._components

    def _arguments(self) -> tuple[Any, ...]:
        return self.left, self.right

    def _leaves(self) -> list[Leaf]:
        return self._all_leaves

    def _rebuilt(self, leaves: Iterator[Leaf]) -> Covariance:
        """With the same leaves it is itself, and so keeps what has been worked out for it."""
        left, right = self.left._rebuilt(leaves), self.right._rebuilt(leaves)
        return self if left is self.left and right is self.right else type(self)(left, right)

    def _operands(self, leaf: int) -> tuple[Covariance, int, Covariance]:
        """The operand that holds a leaf, the leaf's number there, and the other operand."""
        count = len(self.left._leaves())
        return (
            (self.left, leaf, self.right) if leaf < count else (self.right, leaf - count, self.left)
        )


class Sum(_Pair):
    def __init__(self, left: Covariance, right: Covariance) -> None:
        if (left._components is None) != (right._components is None):
            raise TypeError(
                "cannot add a scalar covariance to a vector field; multiply it by a Coupling "
                "first, such as Coupling(numpy.eye(d)) for independent components"
            )
        super().__init__(left, right)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.add, self._arguments()

    def __repr__(self) -> str:
        right = f"({self.right!r})" if isinstance(self.right, Sum) else repr(self.right)
        return f"{self.left!r} + {right}"

    def _terms(self) -> Terms:
        return self.left._terms() + self.right._terms()

    def _derivative(self, leaf: int, key: str) -> Terms:
        operand, number, _ = self._operands(leaf)
        return operand._derivative(number, key)

    def _scaled(self, factor: float) -> Covariance:
        return Sum(self.left._scaled(factor), self.right._scaled(factor))


class Product(_Pair):
    def __reduce__(self) -> tuple[Any, ...]:
        return operator.mul, self._arguments()

    def __repr__(self) -> str:
        left = f"({self.left!r})" if isinstance(self.left, Sum) else repr(self.left)
        right = f"({self.right!r})" if isinstance(self.right, _Pair) else repr(self.right)
        return f"{left} * {right}"

    def _terms(self) -> Terms:
        return multiply(self.left._terms(), self.right._terms())

    def _derivative(self, leaf: int, key: str) -> Terms:
        operand, number, other = self._operands(leaf)
        return multiply(operand._derivative(number, key), other._terms())

    def _scaled(self, factor: float) -> Covariance:
        return Product(self.left._scaled(factor), self.right)
