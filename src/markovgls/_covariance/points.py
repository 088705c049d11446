"""Where the rows lie, in the form that the kernels read."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._convert.arrays import run_edges
from .._convert.clock import PLAIN, Clock
from .._runtime.cached import cached_property
from .._runtime.dispatch import kernels
from .._runtime.records import replace
from .._runtime.threads import run, split
from .._runtime.types import Array

T = TypeVar("T")


class Layout(NamedTuple):
    """The columns of `Points.columns`: `dim` coordinates, then the index of each other, or -1."""

    axes: int
    dim: int
    low: int = -1
    group: int = -1
    component: int = -1
    site: int = -1


class Grid(NamedTuple):
    """A step that most neighbouring times are apart, to within rounding."""

    step: float
    tolerance: float
    complete: bool  # no gaps and no groups


_PLAIN, _EXTRAS = Layout(1, 1), Layout._fields[2:]
_PROBED_STEPS = 256  # at least, among which a usual one is looked for
_PER_ROW = ("low", "group", "component", "site", "rows")


@dataclass(eq=False)
class Points:
    """Times or positions. Series are sorted by group, then time. They are never changed."""

    n: int
    t: Array | None = None  # (n,) or (n, dim); None is the row number
    low: Array | None = None  # the exact time is t + low
    clock: Clock = PLAIN  # which has made numbers of the times
    group: Array | None = None
    component: Array | None = None  # of a vector field
    site: Array | None = None  # equal for rows that share their white noise
    rows: Array | None = None  # the caller's row numbers, if they differ
    ordering: str = "maxmin"  # of positions in space
    threads: int | None = None
    covariates: dict[Any, Array] | None = None  # the other columns that the covariance reads

    @property
    def dim(self) -> int:
        return 1 if self.t is None or self.t.ndim == 1 else self.t.shape[1]

    @cached_property
    def times(self) -> Array:
        return np.arange(self.n, dtype=float) if self.t is None else self.t

    @cached_property
    def row_numbers(self) -> Array:
        return np.arange(self.n) if self.rows is None else self.rows

    def caller_row(self, i: int) -> int:
        return int(i if self.rows is None else self.rows[i])

    @cached_property
    def _extras(self) -> dict[str, Array]:
        return {name: x for name in _EXTRAS if (x := getattr(self, name)) is not None}

    @property
    def layout(self) -> Layout:
        if self.dim == 1 and not self._extras:
            return _PLAIN
        places = {name: self.dim + i for i, name in enumerate(self._extras)}
        return Layout(self.dim + len(places), self.dim, **places)

    @cached_property
    def columns(self) -> Array:
        """(n, axes) floats; a view of the caller's times where possible."""
        coordinates = self.times.reshape(self.n, self.dim)
        if not self._extras:
            return coordinates
        return np.vstack([coordinates.T, *self._extras.values()]).T

    def take(self, index: Any) -> Points:
        parts = {name: getattr(self, name) for name in _PER_ROW}
        parts |= {"t": self.times, "rows": self.row_numbers}
        taken = {name: part[index] for name, part in parts.items() if part is not None}
        covariates = self.covariates and {key: x[index] for key, x in self.covariates.items()}
        return replace(self, n=len(taken["t"]), covariates=covariates, **taken)

    def with_components(self, present: Array) -> Points:
        """One row for each component that is `present` (sites, d) at each site."""
        site, component = np.nonzero(present)
        return replace(self.take(site), component=component, site=site)

    def joined(self, other: Points) -> Points:
        """These points, then the others."""
        parts = {"t": np.concatenate([self.times, other.times])}
        parts["rows"] = np.concatenate([self.row_numbers, other.row_numbers])
        for name in _PER_ROW[:-1]:
            ours, theirs = getattr(self, name), getattr(other, name)
            if ours is not None or theirs is not None:
                ours = np.zeros(self.n) if ours is None else ours
                parts[name] = np.concatenate(
                    [ours, np.zeros(other.n) if theirs is None else theirs]
                )
        theirs_too = other.covariates or {}
        covariates = {k: np.append(x, theirs_too[k]) for k, x in (self.covariates or {}).items()}
        return replace(self, n=self.n + other.n, covariates=covariates or None, **parts)  # type: ignore[arg-type]

    def time_order(self) -> Array:
        keys = [key for key in (self.low, self.times, self.group) if key is not None]
        return np.lexsort(keys) if len(keys) > 1 else np.argsort(keys[0], kind="stable")

    def lags(self, i: Any, j: Any) -> Array:
        """t[i] - t[j], differenced before it is rounded."""
        lags = self.times[i] - self.times[j]
        return lags if self.low is None else lags + (self.low[i] - self.low[j])

    @cached_property
    def steps(self) -> Array:
        """Between neighbours in a series; infinite between groups."""
        steps = self.lags(slice(1, None), slice(-1))
        if self.group is not None:
            steps[self.group[1:] != self.group[:-1]] = np.inf
        return steps

    @cached_property
    def group_edges(self) -> Array:
        if self.group is None:
            return np.array([0, self.n])
        return run_edges(self.group)

    @cached_property
    def elapsed(self) -> Array:
        """Time or position relative to the group's first point."""
        if self.group is None:
            return self.lags(slice(None), 0)
        return self.lags(slice(None), np.repeat(self.group_edges[:-1], np.diff(self.group_edges)))

    @cached_property
    def step_range(self) -> tuple[float, float]:
        """The least and greatest of `steps`; without groups, NaN if a time is not finite."""
        if self.n < 2 or (self.t is None and self.group is None):
            return 1.0, 1.0
        if self.low is not None or self.group is not None:
            return float(self.steps.min()), float(self.steps.max())
        if self.n < 2**19:
            return kernels.step_range(0, self.n - 1, self.times)
        ranges = split(0, self.n - 1, 2**19)
        extremes = np.array(
            run(lambda a, b: kernels.step_range(a, b, self.times), ranges, self.threads)
        )
        return float(extremes[:, 0].min()), float(extremes[:, 1].max())

    @cached_property
    def grid(self) -> Grid | None:
        """Steps may differ by the rounding of the times, and never by more than 1e-8 of a step."""
        if not self.is_series or self.n < 3:
            return None
        if self.t is None:
            return Grid(1.0, 1e-8, self.group is None)
        least, greatest = self.step_range
        if not 0 < least < math.inf:
            return None
        ends = (self.t[0], self.t[-1]) if self.group is None else (self.t.min(), self.t.max())
        rounding = 0.0 if self.low is not None else math.ulp(max(abs(ends[0]), abs(ends[1])))
        tolerance = min(4 * max(rounding, math.ulp(least)), 1e-8 * least)
        if greatest - least <= tolerance:
            return Grid(float(self.lags(-1, 0)) / (self.n - 1), tolerance, True)
        stride = max(self.n // _PROBED_STEPS, 1)
        sample = self.lags(slice(1, None, stride), slice(0, -1, stride))
        regular = sample[np.abs(sample - least) <= tolerance]
        if len(regular) < max(len(sample) / 8, 2):
            return None
        return Grid(float(regular.sum()) / len(regular), tolerance, False)

    @cached_property
    def even_step(self) -> float:
        """The step, if it is the same to within rounding between all the rows of each group."""
        if (grid := self.grid) is None:
            return 0.0
        if grid.complete:
            return grid.step
        within = self.steps[np.isfinite(self.steps)]
        return grid.step if np.abs(within - grid.step).max() <= grid.tolerance else 0.0

    @cached_property
    def lattice(self) -> tuple[float, Array] | None:
        """The step and each point's index in its group, if all lie on one grid."""
        if self.grid is None:
            return None
        if self.grid.complete:
            index = np.arange(self.n)
        else:
            counts = np.rint(np.where(np.isfinite(self.steps), self.steps, 0) / self.grid.step)
            if counts.sum() > 2**52:
                return None
            index = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
            index -= np.repeat(index[self.group_edges[:-1]], np.diff(self.group_edges))
        last = int(index.argmax())
        step = float(self.elapsed[last] / index[last])
        allowed = max(self.grid.tolerance, min(4 * math.ulp(self.elapsed[last]), 1e-7 * step))
        return (step, index) if np.abs(self.elapsed - index * step).max() <= allowed else None

    @cached_property
    def least_step(self) -> float:
        """The shortest step that is not zero."""
        least = self.step_range[0]
        return least if least > 0 else float(self.steps.min(where=self.steps > 0, initial=math.inf))

    @cached_property
    def _memos(self) -> dict[Any, tuple[Any, Any]]:
        return {}

    def memo(self, name: Any, find: Callable[[], T], version: Any = None) -> T:
        """`find()`, which is kept under that name until another version of it is asked for."""
        kept = self._memos.get(name)
        if kept is None or kept[0] != version:
            kept = self._memos[name] = version, find()
        return kept[1]

    def gaps(self, step: float) -> Array:
        """The distinct numbers of steps from one row to the next, and zero."""
        return self.memo(("gaps", step), lambda: self._gaps(step))

    def _gaps(self, step: float) -> Array:
        least, most = (round(x / step, 0) for x in self.step_range)
        counts: list[Any] = [[0.0, least, most]]
        for start, stop in split(0, self.n - 1 if most > least + 1 else 0, 2**16):
            lags = self.lags(slice(start + 1, stop + 1), slice(start, stop))
            if self.group is not None:
                lags *= self.group[start + 1 : stop + 1] == self.group[start:stop]
            counts.append(np.unique(np.rint(lags / step)).tolist())
        return np.array(sorted({x for part in counts for x in part if math.isfinite(x)}))

    @cached_property
    def crowding(self) -> tuple[Array, Array]:
        """Rising widths of time, and at least as many rows as any stretch of each holds."""
        key = self.times
        if self.group is not None:
            key = np.cumsum(np.minimum(np.append(0, self.steps), 2 * self.longest_lag(0, None) + 1))
        strides = [8 << i for i in range(40) if 8 << i < self.n]
        widths = [np.diff(key[::stride]).min() for stride in strides]
        return np.append(widths, math.inf), np.append(2.0 * np.array(strides), self.n)

    def longest_lag(self, axis: int, m: int | None) -> float:
        """Within a group: between rows at most m apart, or between any two."""
        if self.dim > 1:
            return float(np.ptp(self.times[:, axis]))
        if self.t is None:
            return float(self.n - 1 if m is None else m)
        if self.group is not None or m is None or m >= self.n:
            if self.group is None and self.step_range[0] >= 0:
                return float(self.lags(-1, 0))
            return float(np.ptp(self.elapsed))
        return float(self.lags(slice(m, None), slice(self.n - m)).max())

    def within(self, reach: float, starts: Array, stops: Array) -> tuple[Array, Array]:
        """Widen ranges of a series to all rows of the same group that are within `reach`."""
        if self.group is None and self.low is None:
            key = self.times
        else:
            reach = min(reach, self.longest_lag(0, None)) * (1 + 1e-6) or 1e-300
            key = np.concatenate([[0], np.cumsum(np.minimum(self.steps, 2 * reach))])
        low = np.searchsorted(key, key[starts] - reach, side="left")
        return low, np.searchsorted(key, key[stops - 1] + reach, side="right")

    @property
    def sites(self) -> tuple[Points, Array]:
        """The distinct times or places of a vector field, and which of them each row is at."""
        if self.component is None or self.site is None:
            return self, np.arange(self.n)  # kept, it would be a cycle that holds the rows
        return self._sites

    @cached_property
    def _sites(self) -> tuple[Points, Array]:
        assert self.site is not None
        new = np.concatenate([[True], self.site[1:] != self.site[:-1]])
        return replace(self.take(new), component=None), np.cumsum(new) - 1

    @property
    def site_count(self) -> int:
        return self.n if self.component is None else self.sites[0].n

    @property
    def is_series(self) -> bool:
        """Of one number at each time."""
        return self.dim == 1 and self.component is None

    @cached_property
    def longest_group(self) -> int:
        """In sites."""
        points = self if self.component is None else self.sites[0]
        return points.n if self.group is None else int(np.diff(points.group_edges).max())
