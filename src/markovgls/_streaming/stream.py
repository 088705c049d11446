"""A fit that takes its rows in pieces, in constant memory."""

from __future__ import annotations

import copy
import os
import threading
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._convert.clock import PLAIN, Clock
from .._convert.containers import in_order, is_pandas
from .._convert.options import check_choice, check_count, check_threads
from .._convert.units import as_text
from .._covariance.base import Covariance
from .._covariance.covariates import Need
from .._covariance.noise import Noise
from .._covariance.stored import Stored
from .._inputs.labels import Labels
from .._inputs.problem import Problem, prepare
from .._inputs.stages import Earlier
from .._linalg.partial import Partial
from .._results.entry import announced
from .._results.fit import Fit
from .._results.fitting import scale_root
from .._results.result import Result
from .._runtime.errors import NoRowsError
from .._runtime.float_errors import guarded
from .._runtime.pickling import checked_state
from .._runtime.types import Array, Columnar, Missing, TimesLike
from .._solve.gls import Outcome
from .._solve.reduced import solve_partial
from . import checkpoint
from .pieces import WORST_ERROR, MarkovPieces, StatePieces
from .raw_rows import FIRST_OF_X, LOW, NUMBER, TIME, pack, unpack
from .sameness import is_same

_NOMINAL_M = 8  # what an exact stream reports as its m
_LOST_DIGITS = (
    "digits were lost in merging pieces that are short beside the range of so smooth a covariance; "
    "use longer pieces, or feed one stream"
)


def _is_known_in_advance(need: Need) -> bool:
    """Whether a covariate can be read from each chunk alone."""
    kind = need[0]
    return kind == "number" or (kind == "levels" and bool(need[2]))


def _have_same_units(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    return all(as_text(theirs.get(name, unit)) == as_text(unit) for name, unit in ours.items())


def _as_one_row(y: Any, X: Any) -> tuple[Any, Any]:
    """Return a number y and a 1-D X as a chunk of one row."""
    y = y.reshape(1) if hasattr(y, "reshape") else [y]
    if is_pandas(X, "Series"):
        X = X.to_frame().T
    return y, X if X is None or hasattr(X, "columns") else np.reshape(X, (1, -1))


class _State(NamedTuple):
    """The first m rows stay raw, since a piece that is merged in front would condition them."""

    head: Array
    tail: Array  # the last m rows
    partial: Array  # of all the rows after the head
    seen: int  # rows, dropped ones included
    p: int
    numbered: bool  # t is the row number
    labels: Labels
    clock: Clock
    needs: int = 0  # covariates, which end a raw row

    @property
    def k(self) -> int:
        return self.head.shape[1] - FIRST_OF_X - self.p - self.needs

    def shifted(self, offset: int) -> _State:
        """Return it as it stands after so many other rows."""
        shift = np.zeros(self.head.shape[1])
        shift[[NUMBER, TIME] if self.numbered else NUMBER] = offset
        return self._replace(head=self.head + shift, tail=self.tail + shift)

    def later_by(self, nanoseconds: float) -> _State:
        """Return it with its times on a clock that counts so much more."""
        head, tail = self.head.copy(), self.tail.copy()
        for rows in (head, tail):
            moved = rows[:, TIME] + nanoseconds
            rows[:, LOW] += (rows[:, TIME] - moved) + nanoseconds
            rows[:, TIME] = moved
        return self._replace(head=head, tail=tail)

    def stored(self) -> dict[str, Any]:
        return self._asdict() | {"labels": self.labels.state(), "clock": self.clock.state()}

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> _State:
        fields, labels = dict(stored), Labels.from_state(stored["labels"])
        unit = (labels.units or {}).get("t")
        clock = Clock.from_state(fields.pop("clock", ""), fields.pop("dated", ""), unit)
        return _State(**fields | {"labels": labels, "clock": clock})


@guarded
class Stream:
    """A fit of rows that arrive in time order, in chunks of any size, in constant memory.

    Parameters
    ----------
    cov : Covariance
        Of a scalar series.
    m : "exact" or int
        "exact" gives BLUE and true errors, for a covariance with a hidden state. An integer gives
        the m-connected estimate with ``cov_type="markov"`` errors: check it with `accuracy`.
    estimate : None or "scale"
    missing, threads
        As in `fit`.

    Examples
    --------
    >>> t = np.arange(100.0)
    >>> X, y, cov = mg.design.polynomial(t, 1), np.sin(t), mg.Matern(3.0, 1.5)
    >>> s = mg.Stream(cov, 4)
    >>> s.update(y[:30], X[:30], t[:30])
    >>> s.update(y[30:], X[30:], t[30:])
    >>> np.allclose(s.result().params, mg.fit(y, X, cov, t, m=4).params)
    True
    """

    def __init__(
        self,
        cov: Covariance,
        m: int | Literal["exact"],
        *,
        estimate: Literal["scale"] | None = None,
        missing: Missing = "raise",
        threads: int | None = None,
    ) -> None:
        if not isinstance(cov, Covariance) or any(isinstance(x, Stored) for x in cov._leaves()):
            raise TypeError(
                "a stream needs a covariance function; pass variances to update as yerr"
            )
        if cov._components is not None:
            raise ValueError("a stream takes a scalar series; use fit for a vector field")
        if not all(map(_is_known_in_advance, cov._needs)):
            raise ValueError(
                "a stream cannot know levels, a fitted mean or an unknown start in advance; give "
                "ScaleBy its factors and Unstructured its levels, or use fit"
            )
        self._cov, self._m = cov, m if isinstance(m, str) and m == "exact" else check_count(m, "m")
        self._pieces: Any = StatePieces() if isinstance(self._m, str) else MarkovPieces(self._m)
        self._estimate = check_choice(estimate, "estimate", None, "scale")
        self._missing = check_choice(missing, "missing", "raise", "drop")
        self._threads = check_threads(threads)
        self._state: _State | None = None
        self._dropped = 0  # rows that came, all missing, before the first that was kept
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        return f"<markovgls.Stream of {self.nobs} rows, m={self._m!r}>"

    @property
    def nobs(self) -> int:
        """The rows taken so far."""
        state = self._state
        if state is None:
            return 0
        return len(state.head) + int(Partial.leading(state.partial, state.p, state.k).nobs)

    def _unpacked(self, state: _State, rows: Array) -> tuple[Noise, Array, Array]:
        return unpack(rows, self._cov, p=state.p, clock=state.clock)

    def _check_adjacent(self, first: _State, second: _State) -> None:
        ours, theirs = first.labels, second.labels
        for name, a, b in (
            ("X", ours.x_names, theirs.x_names),
            ("y", ours.y_names, theirs.y_names),
        ):
            if a and b and a != b and max(len(a), len(b)) > 1:
                raise ValueError(
                    f"{name} has the columns {b}, but earlier rows had {a}; give every "
                    "piece the same, in one order"
                )
        if ours.units and theirs.units and not _have_same_units(ours.units, theirs.units):
            raise ValueError(
                f"these rows are in {theirs.units}, but earlier ones in {ours.units}; convert them"
            )
        if first.numbered != second.numbered:
            raise ValueError(
                "t is given for some rows and None for others; give it for all or none"
            )
        if (first.p, first.k) != (second.p, second.k):
            raise ValueError(
                f"X and y have {second.p} and {second.k} columns, but earlier rows had {first.p} "
                f"and {first.k}; give every chunk the same columns"
            )
        if (second.head[0] - first.tail[-1])[[TIME, LOW]].sum() < 0:
            raise ValueError(
                f"t in row {second.head[0, NUMBER]:.0f} of the stream is earlier than the row "
                "before it; pass the pieces in time order"
            )

    def _joined(self, pieces: Any, second: _State, whole: Problem | None) -> _State:
        """Return the state with the `second` after it.

        If the join loses digits and the second's `whole` problem is at hand, its rows are filtered
        again, straight on from the earlier ones.
        """
        first, kept = self._state, pieces.overlap
        offset = self._dropped if first is None else first.seen
        second = second.shifted(offset)
        if first is None:
            pieces.reduce(*self._unpacked(second, second.head), 0)  # to refuse a faulty head now
            return second._replace(seen=offset + second.seen)
        clock, shift = first.clock.joined(second.clock, "t")
        first = first._replace(clock=clock)
        if shift:
            second = second.later_by(shift)
        self._check_adjacent(first, second)
        head = np.vstack([first.head, second.head])[:kept]
        if len(head) > len(first.head):
            pieces.reduce(*self._unpacked(first, head), 0)

        def bridged(rows: Array) -> Array:
            """Return the piece of raw rows that follow the first's tail."""
            seam = self._unpacked(first, np.vstack([first.tail, rows]))
            return pieces.reduce(*seam, kept, first.partial)

        parts, error = [first.partial, bridged(second.head), second.partial], pieces.error
        partial, accurate = pieces.join(parts, first.p, first.k)
        if not accurate and whole is not None:
            rows = second._replace(head=pack(whole, slice(None))).shifted(offset).head
            pieces.error = error
            partial, _ = pieces.join([first.partial, bridged(rows)], first.p, first.k)
        tail = np.vstack([first.tail, second.tail])[-kept:]
        return first._replace(head=head, tail=tail, partial=partial, seen=first.seen + second.seen)

    def _extend(
        self, piece: _State | None, seen: int, pieces: Any = None, whole: Problem | None = None
    ) -> None:
        """Append a piece, or without one count `seen` dropped rows. A failure changes nothing."""
        with self._lock:
            if piece is not None:
                pieces = self._pieces.copy(pieces)
                self._state = self._joined(pieces, piece, whole)
                self._pieces, self._dropped = pieces, 0
            elif self._state is not None:
                self._state = self._state._replace(seen=self._state.seen + seen)
            else:
                self._dropped += seen

    def update(
        self,
        y: ArrayLike,
        X: ArrayLike | None,
        t: TimesLike | None = None,
        *,
        yerr: ArrayLike | None = None,
        covariates: Columnar | None = None,
    ) -> None:
        """Take the next rows, which are no earlier than those before.

        With ``t=None`` the row numbers run on from the last chunk. A chunk that is rejected
        leaves the stream as it was. A single row may be given as a number y and a 1-D X.

        Parameters
        ----------
        y, X, t, yerr, covariates
            As in `fit`, for these rows.
        """
        self._update(y, X, t, yerr, covariates)

    def _update(self, y: Any, X: Any, t: Any, yerr: Any, covariates: Any) -> None:
        state, earlier = self._state, None
        if state is not None:
            X = in_order(X, state.labels.x_names, "X")
            y = in_order(y, state.labels.y_names if state.k > 1 else None, "y")
            earlier = Earlier(state.labels, state.clock)
        if not hasattr(y, "__len__") or getattr(y, "ndim", 1) == 0:
            y, X = _as_one_row(y, X)
        if len(y) == 0 and (X is None or len(X) == 0):
            return
        numbered = t is None
        if numbered and not all(
            leaf._is_timeless or leaf._expansion.stationary
            for leaf in self._cov._bound(PLAIN, 1)._leaves()
        ):
            raise ValueError("this covariance depends on the time itself; pass t to the stream")
        try:
            problem = prepare(
                y,
                X,
                self._cov,
                t,
                yerr=yerr,
                missing=self._missing,
                threads=self._threads,
                covariates=covariates,
                earlier=earlier,
            )
        except NoRowsError:
            self._extend(None, len(y))
            return
        if problem.points.dim > 1:
            raise ValueError("a stream takes times, not positions; use fit for points in space")
        pieces, p = self._pieces.copy(), problem.X.shape[1]
        kept = pieces.overlap
        partial = pieces.reduce(problem.noise, problem.X, problem.y, kept)
        head, tail = pack(problem, slice(kept)), pack(problem, slice(-kept, None))
        if not (np.isfinite(partial).all() and np.isfinite(head).all()):
            problem.refuse_bad_data()
        labels = problem.labels._replace(index=None, total=0)
        seen = problem.labels.total
        clock, needs = problem.points.clock, len(self._cov._needs)
        piece = _State(head, tail, partial, seen, p, numbered, labels, clock, needs)
        self._extend(piece, seen, pieces, problem)

    def merge(self, later: Stream) -> Stream:
        """A new stream of these rows followed by those of the adjacent, `later` one.

        Merging is associative, so pieces can be reduced in a tree, but not commutative.

        Parameters
        ----------
        later : Stream

        Returns
        -------
        Stream
        """
        if not isinstance(later, Stream):
            raise TypeError(f"later must be a Stream, not {type(later).__name__}")
        has_same_options = (later._m, later._estimate) == (self._m, self._estimate)
        if not (has_same_options and is_same(later._cov, self._cov)):
            raise ValueError("streams can be merged only if cov, m and estimate are the same")
        return self._followed_by(later)

    def _followed_by(self, later: Stream) -> Stream:
        merged = copy.copy(self)
        merged._extend(later._state, later._dropped, later._pieces)
        return merged

    def result(self) -> Result:
        """The fit so far. It has no values a row, as none are kept.

        Returns
        -------
        Result
        """
        return announced(self._fit())

    def _fit(self) -> Fit:
        state = self._state
        if state is None:
            raise ValueError("the stream has no rows; call update first")
        pieces = self._pieces.copy()
        head = pieces.reduce(*self._unpacked(state, state.head), 0)
        whole = pieces.join([head, state.partial], state.p, state.k)[0]
        reduced = solve_partial(Partial.leading(whole, state.p, state.k), state.labels)
        if reduced is None:
            raise ValueError("the whitened data overflow; rescale y, X or the covariance")
        sigma = scale_root(reduced.residual_norms, reduced.count(True)) if self._estimate else None
        error = pieces.error
        if isinstance(self._m, int):
            m = min(self._m, reduced.nobs - 1)
            outcome = Outcome(reduced.root, m, "markov", "markov", None, 0)
        else:
            m, efficiency = min(_NOMINAL_M, reduced.nobs - 1), max(1 - error**2, 0)
            outcome = Outcome(reduced.root, m, "exact", "sandwich", efficiency, 0, "state", error)
        return Fit(
            reduced.params,
            outcome,
            state.labels,
            reduced.nobs,
            self._cov,
            self._estimate,
            sigma,
            reduced,
            None,
            cautions=(_LOST_DIGITS,) if error is not None and error > WORST_ERROR else (),
        )

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state, dropped, pieces = self._state, self._dropped, self._pieces
        rows = state and state.stored()
        return {
            "version": 3,
            "pieces": pieces.state(),
            "cov": self._cov,
            "m": self._m,
            "estimate": self._estimate,
            "missing": self._missing,
            "threads": self._threads,
            "dropped": dropped,
            "rows": rows,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = checked_state(state)
        options = {name: state[name] for name in ("estimate", "missing", "threads")}
        Stream.__init__(self, state["cov"], state["m"], **options)
        self._dropped = state["dropped"]
        if state.get("pieces"):
            self._pieces = StatePieces(**state["pieces"])
        if rows := state["rows"]:
            self._state = _State.from_stored(rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint atomically. The file is versioned and holds no pickle.

        Parameters
        ----------
        path : str or path
        """
        checkpoint.write(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str], cov: Covariance | None = None) -> Stream:
        """Resume from a checkpoint.

        A file cannot hold a user's function, so a covariance with one is passed again as `cov`.

        Parameters
        ----------
        path : str or path
        cov : Covariance, optional

        Returns
        -------
        Stream
        """
        stream = cls.__new__(cls)
        stream.__setstate__(checkpoint.read(path, cov))
        return stream
