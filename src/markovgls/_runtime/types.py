"""Short names for the types of arguments and results."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike


class Offset(Protocol):
    """A pandas offset, such as ``DateOffset(months=1)``."""

    @property
    def kwds(self) -> Mapping[str, Any]: ...


class Columnar(Protocol):
    """A table of pandas, polars, Arrow or astropy, or a dict of columns."""

    def __getitem__(self, name: Any, /) -> Any: ...


Array: TypeAlias = np.ndarray[Any, Any]
Labelled: TypeAlias = Any  # an array; with pandas input a Series or DataFrame, and a float if 0-d
Duration: TypeAlias = datetime.timedelta | np.timedelta64
Span: TypeAlias = float | Duration | Offset | Sequence[float]  # in units of t, or one for each axis
Instant: TypeAlias = float | datetime.date | np.datetime64 | Duration
TimesLike: TypeAlias = ArrayLike | Sequence[Instant]
Order: TypeAlias = int | Literal["auto", "exact"]
Missing: TypeAlias = Literal["raise", "drop"]
Ordering: TypeAlias = Literal["maxmin", "given"]
CovType: TypeAlias = Literal["sandwich", "markov", "cluster"]
Seed: TypeAlias = "np.random.Generator | int | None"
Bounds: TypeAlias = tuple[float | Duration | None, float | Duration | None]
Fixed: TypeAlias = Iterable[str] | str  # the names of parameters
BoundsByName: TypeAlias = Mapping[str, Bounds] | None
